"""Shrink a run of `vlphys_bundled.py` into the folder that the package ships: `python recipes/bundle.py RUN FOLDER`.

The text encoder gives way to the embeddings of its prompts, and the weights are rounded to half precision.
"""

import sys
from pathlib import Path
from typing import Any

from safetensors.torch import save_file

from vlphys.backbones.prompt_cache import StoredPromptTower
from vlphys.modeling.export import export_onnx
from vlphys.modeling.loading import load_model, load_objective
from vlphys.vl.prompts import light_prompt, write_prompt

CREDITS = (
    "The vision encoder is the first two blocks of DINOv2 ViT-S/14 (Oquab et al., 2023; Apache-2.0). The prompts were "
    "embedded by all-MiniLM-L6-v2 (Apache-2.0). The video is from UBFC-rPPG (Bobbia et al., 2019), whose terms limit "
    "this model to research. The model `simulated` is free of any dataset's terms."
)

if __name__ == "__main__":
    objective: Any = load_objective(sys.argv[1])
    folder = Path(sys.argv[2])
    sentences = [write_prompt(objective.settings.template, [step / 20]) for step in range(1, 41)]
    objective.text.tower = StoredPromptTower.of(objective.text.tower, [*sentences, light_prompt()])
    objective.config.text_source, objective.pretrained_digests = None, {}
    objective.config.text_spec = objective.text.tower.spec
    objective.config.record |= {"hub_id": "bundled", "credits": CREDITS}
    objective.save_pretrained(folder)
    halved = {name: w if "encoder.pooled" in name else w.half() for name, w in objective.state_dict().items()}
    save_file(halved, folder / "model.safetensors", {"format": "pt"})
    export_onnx(load_model(folder), folder / "model.onnx")
