"""What a run and a push hold, and what their card says."""

import json

import pytest
import transformers
from helpers import QUICK, SMALL_STEPS, train, weights
from huggingface_hub import ModelCard
from mock_hub import online
from tiny_backbones import FAMILIES

import vlphys
from vlphys.modeling.card import model_card
from vlphys.modeling.loading import load_model


def words(*flags):
    return [str(flag) for flag in flags]


@pytest.fixture
def encoders(hub, tmp_path):
    FAMILIES["vit"](tmp_path / "pair")
    hub.add_folder("facebook/dinov2-small", tmp_path / "pair/vision")
    hub.add_folder("sentence-transformers/all-MiniLM-L6-v2", tmp_path / "pair/text")
    return tmp_path / "pair"


def test_a_run_leaves_out_frozen_text_weights_and_gets_them_back(hub, encoders, dataset, video, tmp_path):
    full, lora = tmp_path / "full", tmp_path / "lora"
    flags = words("--data", dataset, *SMALL_STEPS, "--max_steps", 2, "--save_steps", 1, "--trained_text_blocks", 1)
    script = f"""
import torch, transformers, vlphys
from vlphys.modeling.loading import load_objective
class Keep(transformers.TrainerCallback):
    def on_train_end(self, *arguments, model, **options):
        Keep.weights = model.state_dict()
quick = dict(data={str(dataset)!r}, max_steps=2, per_device_train_batch_size=2, trained_text_blocks=1)
vlphys.train(output_dir={str(full)!r}, save_steps=1, callbacks=[Keep()], **quick)
torch.testing.assert_close(load_objective({str(full)!r}).state_dict(), Keep.weights, atol=0, rtol=0)
vlphys.train(output_dir={str(tmp_path / "resumed")!r}, resume_from_checkpoint={str(full / "checkpoint-1")!r})
torch.testing.assert_close(load_objective({str(tmp_path / "resumed")!r}).state_dict(), Keep.weights, atol=0, rtol=0)
push = ["--push_to_hub", "--hub_model_id", "ada/pulse"]
assert cli("train", "vlphys", *{flags}, "--peft", "lora", "--output_dir", {str(lora)!r}, *push) == 0
assert cli("predict", {str(video)!r}, "--model", {str(lora / "checkpoint-1")!r}) == 0
continued = vlphys.build_model(init_from="ada/pulse")
torch.testing.assert_close(continued.state_dict(), vlphys.load_adapter("ada/pulse").merge_and_unload().state_dict())
assert cli("push", {str(full)!r}, "ada/pulse") == 0
"""
    online(script, tmp_path / "home")
    text = [name for name in weights(full) if name.startswith("text.tower.")]
    assert text
    assert all(".layer.1." in name for name in text)
    assert all(name.startswith("network.") for name in weights(lora))
    assert not any(name.startswith("adapter/") for name in hub.files("ada/pulse"))
    card = ModelCard.load(lora / "README.md")
    assert (card.data.license, card.data.base_model_relation) == ("apache-2.0", "adapter")
    assert "LoRA of rank 16" in card.text
    for folder in (full, lora):  # without the Hub
        assert transformers.AutoModel.from_pretrained(folder).settings.backbone is None
    with pytest.raises(vlphys.VlphysError, match="to train on, it needs its text encoder"):
        vlphys.build_model(init_from=full)


def test_a_trial_says_so_and_goes_on_without_the_hub(caplog, monkeypatch):
    monkeypatch.setattr("vlphys.training.run.run", lambda plan: plan.settings.backbone)
    assert vlphys.train().folder == "tiny"
    assert "this trial goes on with the tiny backbone" in caplog.text


def test_what_is_no_encoder_is_refused_by_name_before_its_weights_come(hub, encoders, tmp_path):
    configs = {
        "lab/ocr": ("backbone", {"model_type": "vision-encoder-decoder"}),
        "lab/resnet": ("backbone", {"architecture": "resnet18"}),
        "lab/t5": ("text_backbone", {"model_type": "t5"}),
        "lab/gpt": ("text_backbone", {"model_type": "gpt2"}),
    }
    for name, (_, config) in configs.items():
        hub.add_commit(name, "main", {"config.json": json.dumps(config).encode(), "model.safetensors": b"large"})
    script = f"""
import vlphys
for name, (setting, _) in {configs}.items():
    try:
        vlphys.build_model(**{{setting: name}})
    except vlphys.VlphysError as error:
        print(error)
"""
    assert [line.partition(":")[0] for line in online(script, tmp_path).stdout.splitlines()] == list(configs)
    assert [name for name in hub.fetched if name.endswith(".safetensors")] == []


def test_an_edited_card_is_kept_and_the_trainers_options_reach_it(hub, dataset, tmp_path):
    folder = train(tmp_path / "run", "--data", dataset, *QUICK)
    with (folder / "README.md").open("a") as card:
        card.write("\nFilmed in our own lab.\n")
    script = f"""
import transformers, vlphys
for name in ("ada/first", "ada/second"):
    assert cli("push", {str(folder)!r}, name) == 0
arguments = transformers.TrainingArguments({str(tmp_path / "own")!r}, hub_model_id="ada/own")
trainer = vlphys.PulseTrainer(vlphys.build_model(), arguments)
trainer.push_to_hub(tags=["lab"], license="cc-by-4.0", blocking=False).result()
"""
    online(script, tmp_path)
    card = hub.files("ada/second")["README.md"].decode()
    assert "Filmed in our own lab." in card
    assert "--model ada/second" in card
    assert "subject1" not in card
    own = ModelCard(hub.files("ada/own")["README.md"].decode()).data
    assert (own.tags[-1], own.license) == ("lab", "cc-by-4.0")


def test_terms_and_credits_pass_down(dataset, tmp_path):
    flags = ["--data", dataset, *SMALL_STEPS, "--max_steps", 1, "--test_share", 0]
    first = train(tmp_path / "first", "--init_from", "bundled", *flags)
    card = ModelCard(model_card(load_model(train(tmp_path / "second", "--init_from", first, *flags)).config))
    assert card.data.license == "other"
    assert card.data.base_model == ["facebook/dinov2-small", "sentence-transformers/all-MiniLM-L6-v2"]
    for fact in ("For research use", "facebook/dinov2-small: apache-2.0", "Oquab"):
        assert fact in card.text
