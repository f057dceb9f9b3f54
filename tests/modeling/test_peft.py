import json
import shutil

import peft
import pytest
import torch
from helpers import SMALL_STEPS, assert_same_weights, build, cli, error_line, pulse_batch, python, train, weights
from safetensors.torch import save_file
from tiny_backbones import FAMILIES

import vlphys
from vlphys.modeling.loading import load_model
from vlphys.training import fitting

CONFIGS = {
    "ia3": peft.IA3Config(target_modules=["k_proj", "key", "fc2"], feedforward_modules=["fc2"]),
    "norms": peft.LNTuningConfig(target_modules=["layernorm_before"]),
    "loha": peft.LoHaConfig(r=2),
}
KINDS = ["lora", "vpt", "coop", "bottleneck", *CONFIGS]


@pytest.fixture(scope="module")
def backbone(once):
    return once("peft-backbone", FAMILIES["vit"])


@pytest.fixture(scope="module")
def adapted(once, dataset, backbone):
    """Trains each kind once. What the model in memory held at the start and at the end goes into `memory.pt`."""

    def make(kind, folder, seed):
        if kind in CONFIGS:
            CONFIGS[kind].save_pretrained(folder.with_name(f"{kind}-config"))
        choice = folder.with_name(f"{kind}-config") / "adapter_config.json" if kind in CONFIGS else kind
        start_training, memory = fitting.PulseTrainer.train, {}

        def spy(trainer, *arguments):
            model = trainer.model
            memory["start"] = {name: p.clone() for name, p in model.named_parameters()}
            result = start_training(trainer, *arguments)
            memory["end"], memory["trainable"] = (
                dict(model.named_parameters()),
                {n for n, p in model.named_parameters() if p.requires_grad},
            )
            memory["clips"] = pulse_batch(model)["clips"][:, :224]
            memory["waveform"] = model.eval().network(memory["clips"]).waveform
            return result

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(fitting.PulseTrainer, "train", spy)
            train(
                folder,
                "--backbone",
                backbone,
                "--peft",
                choice,
                "--data",
                dataset,
                *SMALL_STEPS,
                "--max_steps",
                4,
                "--save_steps",
                2,
                "--seed",
                seed,
            )
        torch.save(memory, folder / "memory.pt")

    return lambda kind, seed=0: once(f"peft-{kind}-{seed}", lambda folder: make(kind, folder, seed))


@pytest.mark.parametrize("kind", KINDS)
def test_frozen_weights_stay_and_the_heads_are_saved_with_the_adapter(kind, adapted):
    folder = adapted(kind)
    memory = torch.load(folder / "memory.pt")
    moved = {name for name, start in memory["start"].items() if not torch.equal(start, memory["end"][name])}
    assert moved <= memory["trainable"]
    assert any(".vision." in name or ".tower." in name for name in moved)
    assert not any(".base_layer." in name or ".lfa." in name for name in memory["trainable"])
    saved = weights(folder / "adapter", "adapter_model.safetensors")
    for part in ("pulse_head", "rank_head", "reconstruction", "vision_to_joint", "text_to_joint"):
        assert any(part in name for name in moved)
        assert any(part in name for name in saved)
    metrics = json.loads((folder / "metrics.json").read_text())
    assert 0 < metrics["trainable_parameters"] < metrics["parameters"]
    assert not (folder / "adapter/base").exists()


def test_a_fresh_process_reproduces_the_predictions(adapted):
    script = """
import sys, torch, vlphys
from transformers import AutoModel
for folder in sys.argv[1:]:
    memory = torch.load(folder + "/memory.pt")
    for network in (vlphys.load_adapter(folder).network, AutoModel.from_pretrained(folder)):
        torch.testing.assert_close(network(memory["clips"]).waveform, memory["waveform"], atol=1e-4, rtol=1e-4)
        print("same")
"""
    assert python("-c", script, *map(adapted, KINDS)).stdout.split() == ["same"] * 2 * len(KINDS)


@pytest.mark.parametrize("kind", ["lora", "vpt"])
def test_adapters_swap_and_merge(kind, adapted, video):
    first, second = adapted(kind), adapted(kind, seed=1)
    model = vlphys.load_adapter(first)
    model.load_adapter(str(second / "adapter"), "second")
    for name, folder in (("second", second), ("default", first), ("second", second)):
        model.set_adapter(name)
        memory = torch.load(folder / "memory.pt")
        torch.testing.assert_close(model.network(memory["clips"]).waveform, memory["waveform"])
    expected = pytest.approx(vlphys.pipeline(second / "adapter")(video).waveform.ppg, abs=1e-3)
    assert vlphys.pipeline(model)(video).waveform.ppg == expected
    assert vlphys.pipeline(model.merge_and_unload())(video).waveform.ppg == expected


@pytest.mark.parametrize("kind", ["lora", "bottleneck"])
def test_an_adapter_run_resumes(kind, adapted, backbone, dataset, tmp_path):
    flags = ["--backbone", backbone, "--peft", kind, "--data", dataset, *SMALL_STEPS, "--max_steps", 4, "--seed", 0]
    resumed = train(tmp_path / "run", *flags, "--resume_from_checkpoint", adapted(kind) / "checkpoint-2")
    assert_same_weights(weights(resumed), weights(adapted(kind)))


def test_an_adapter_on_an_earlier_run_carries_its_base(run, dataset, tmp_path, capsys):
    folder = train(
        tmp_path / "run", "--init_from", run, "--peft", "lora", "--data", dataset, *SMALL_STEPS, "--max_steps", 2
    )
    assert "Trainable weights" in capsys.readouterr().err
    assert_same_weights(weights(folder / "adapter/base"), weights(run))
    assert_same_weights(load_model(folder / "adapter").state_dict(), load_model(folder).state_dict())
    shutil.rmtree(folder / "adapter/base")
    with pytest.raises(vlphys.VlphysError, match="base/ folder is missing"):
        vlphys.load_adapter(folder)


def test_an_adapter_with_missing_weights_is_refused(adapted, video, tmp_path, capsys):
    folder = shutil.copytree(adapted("lora") / "adapter", tmp_path / "adapter")
    saved = weights(folder, "adapter_model.safetensors")
    del saved[next(key for key in saved if "lora_A" in key)]
    save_file(saved, folder / "adapter_model.safetensors")
    assert cli("predict", video, "--model", folder) == 1
    assert "missing weights" in error_line(capsys)


@pytest.mark.parametrize(
    ("config", "problem"),
    [
        (peft.LoraConfig(target_modules=["nothing"]), "does not fit"),
        (peft.PromptTuningConfig(task_type="SEQ_CLS"), "coop"),
    ],
)
def test_a_config_that_cannot_work_is_refused(config, problem, tmp_path):
    config.save_pretrained(tmp_path)
    with pytest.raises(vlphys.VlphysError, match=problem):
        build("--peft", tmp_path).with_adapter()
