"""Opt-in. With VLPHYS_HUB_TESTS set, the default encoders are downloaded from the Hub by name."""

import json
import os

import pytest
from helpers import ROOT, python, read

pytestmark = pytest.mark.skipif(not os.environ.get("VLPHYS_HUB_TESTS"), reason="set VLPHYS_HUB_TESTS=1 to download")
ONLINE = {"HF_HUB_OFFLINE": "0", "HF_ENDPOINT": os.environ["VLPHYS_REAL_ENDPOINT"]}


def test_the_first_command_fine_tunes_the_pretrained_encoders(tmp_path):
    flags = ["--max_steps", 60, "--output_dir", tmp_path / "run"]
    printed = python(ROOT / "recipes/vlphys_ubfc.py", *flags, env=os.environ | ONLINE).stderr
    record = read(tmp_path / "run/config.json")["record"]
    assert record["hub_bases"] == ["facebook/dinov2-small", "sentence-transformers/all-MiniLM-L6-v2"]
    assert record["learned"]
    assert "will take about" in printed
    assert (tmp_path / "run/model.safetensors").stat().st_size < 40e6  # MiniLM alone has 90 MB


def test_the_real_encoders_give_their_own_librarys_features():
    script = """
import torch, transformers, vlphys
model = vlphys.build_model(backbone="facebook/dinov2-small", vision_blocks=0).eval()
vision, text, pixels = model.network.vision, model.text_tower, torch.rand(2, 3, 42, 224)
mean, std = (torch.tensor(vision.spec[name]).view(3, 1, 1) for name in ("mean", "std"))
expected = transformers.AutoModel.from_pretrained("facebook/dinov2-small")((pixels - mean) / std).last_hidden_state
torch.testing.assert_close(vision(pixels).tokens, expected[:, 1:], atol=1e-4, rtol=1e-4)
ids, mask = text.tokenize(["twice as fast", "half as fast as on the left"])
expected = transformers.AutoModel.from_pretrained("sentence-transformers/all-MiniLM-L6-v2")(ids, mask).last_hidden_state
torch.testing.assert_close(text(ids, mask).tokens, expected)
print("same")
"""
    assert python("-c", script, env=os.environ | ONLINE).stdout.split() == ["same"]


def test_the_four_losses_improve_a_new_persons_waveform(real_data, tmp_path):
    script = f"""
import json, vlphys
data, scores = {str(real_data / "ubfc")!r}, []
for steps in (0, 100):
    flags = dict(max_steps=steps, per_device_train_batch_size=4, save_strategy="no", output_dir=str(steps))
    run = vlphys.train(data=data, preset="four_losses", **flags)
    scores.append(vlphys.evaluate(run, vlphys.load_dataset(data)["test"].select([0]), corruptions="background"))
print(json.dumps([found["corruptions_mean"]["window_r"] for found in scores] + [run.metrics["learned"]]))
"""
    before, after, learned = json.loads(
        python("-c", script, env=os.environ | ONLINE, cwd=tmp_path).stdout.splitlines()[-1]
    )
    assert after > before + 0.02
    assert learned
