"""VL-phys: a vision and a text encoder, fine-tuned on frequency-augmented spatio-temporal maps.

Four files explain the default, in this order:

- `step.py`: one training step, from clips to losses.
- `losses.py`: the paper's equations 1 to 4.
- `model.py`: the network that predicts, from a map to a waveform.
- `text.py`: the prompts' embeddings, and the reconstruction that they guide.

The step's inputs are made by `augmentation.py`, `lfa.py`, `maps.py` and `prompts.py`. Its settings are in `config.py`
and `presets.py`. `paper.py` has the step as it was published, and `variants.py` what the other flags change.
"""

from ..modeling.registry import register_method
from .lfa_training import LFAModel, LFAObjective
from .model import VLPhysModel
from .objective import VLPhysObjective

register_method("vlphys", VLPhysModel, VLPhysObjective)
register_method("lfa", LFAModel, LFAObjective)
