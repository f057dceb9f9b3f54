"""Vision and text encoders from transformers, timm and open_clip, behind one interface."""

# Importing transformers registers the methods, which import this package's modules: none may be half-loaded then.
import transformers  # noqa: F401
