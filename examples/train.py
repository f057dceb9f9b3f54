"""Fine-tune VL-phys with a LoRA adapter on unlabelled video: `python examples/train.py VIDEOS OUTPUT`."""

import argparse

from peft import LoraConfig
from transformers import TrainingArguments

import vlphys

parser = argparse.ArgumentParser()
parser.add_argument("videos")
parser.add_argument("output")
parser.add_argument("--backbone", default="tiny")
parser.add_argument("--steps", type=int, default=300)
options = parser.parse_args()

data = vlphys.load_dataset(options.videos)

trainer = vlphys.PulseTrainer(
    model=vlphys.build_model("vlphys", backbone=options.backbone),
    args=TrainingArguments(options.output, max_steps=options.steps, learning_rate=1e-4, per_device_train_batch_size=4),
    train_dataset=data["train"],
    peft_config=LoraConfig(r=8),
)
trainer.train()
trainer.save_model()

scores = vlphys.evaluate(options.output, data["test"])
print(f"Heart-rate error on people it has not seen: {scores['mae_bpm']:.2f} bpm")
