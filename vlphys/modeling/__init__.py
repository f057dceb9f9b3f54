"""What all methods share: base classes, settings, the registry, loading, adapters, the card and export."""

# Importing transformers registers the methods, which import this package's modules: none may be half-loaded then.
import transformers  # noqa: F401
