"""What a GPU would show, found without one: sharding, half precision, stray devices and missing operators."""

import re
import runpy
import socket
from pathlib import Path

import pytest
import torch
import torchgen
from helpers import ROOT, assert_same_weights, build, pulse_batch, python, read, weights
from torch.utils._python_dispatch import TorchDispatchMode

import vlphys
from vlphys.cli.train import parse_plan
from vlphys.modeling.registry import METHODS

SET_UPS = [(name, "--stage finetune" if name == "slf_rpm" else "") for name in METHODS]
SET_UPS += [
    ("vlphys", "--head column"),
    ("vlphys", "--head mixing"),
    ("lfa", "--view context"),
    ("vlphys", "--preset paper --map_height 32"),
    ("slf_rpm", "--stage pretrain"),
]
FSDP_ON_CPU = """
import runpy, sys
from accelerate import DistributedType, FullyShardedDataParallelPlugin
from accelerate.state import AcceleratorState

def as_fsdp(self, *arguments, start=AcceleratorState.__init__, **options):
    start(self, *arguments, **options)
    if self.distributed_type == DistributedType.MULTI_CPU:
        self.distributed_type = DistributedType.FSDP
        self.fsdp_plugin = options.get("fsdp_plugin") or FullyShardedDataParallelPlugin()
        self.fsdp_plugin.set_mixed_precision(self.mixed_precision)

AcceleratorState.__init__ = as_fsdp
import torch, transformers, vlphys

class Sharded(transformers.TrainerCallback):
    def on_step_end(self, *arguments, model, **options):
        assert any(hasattr(parameter, "to_local") for parameter in model.parameters())
        assert AcceleratorState().fsdp_plugin.mixed_precision_policy.param_dtype is torch.bfloat16

flags = dict(data=sys.argv[1], backbone="tiny", max_steps=2, save_steps=1, per_device_train_batch_size=2, use_cpu=True)
first = vlphys.train("vlphys", output_dir="first", callbacks=[Sharded()], **flags)
vlphys.train("vlphys", output_dir="second", resume_from_checkpoint="first/checkpoint-1", **flags)
vlphys.train("vlphys", output_dir="third", init_from="bundled", **flags | {"backbone": "facebook/dinov2-small"})
"""


def test_the_fsdp_recipe_trains_saves_and_resumes(dataset, video, tmp_path):
    (tmp_path / "sharded.py").write_text(FSDP_ON_CPU)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = ["--config_file", ROOT / "recipes/accelerate/fsdp.yaml", "--num_processes", 2]
    launch += ["--main_process_ip", "127.0.0.1", "--main_process_port", port]
    python("-m", "accelerate.commands.launch", *launch, "sharded.py", dataset, cwd=tmp_path)
    assert_same_weights(weights(tmp_path / "first"), weights(tmp_path / "second"))
    assert read(tmp_path / "first/metrics.json")["processes"] == 2
    for name in ("first", "third"):
        assert vlphys.pipeline(tmp_path / name)(video).heart_rate_bpm == pytest.approx(81, abs=1.5)


@pytest.mark.parametrize("flags", ["", "--head column"])
def test_half_precision_stays_finite_with_a_constant_region(flags):
    objective = build(*flags.split()).train()
    batch = pulse_batch(objective)
    batch["clips"][:, :, 0, 0, :3] = 0
    with torch.autocast("cpu", torch.float16):
        loss = objective(**batch)["loss"]
    loss.backward()
    assert loss.isfinite()
    assert all(p.grad.isfinite().all() for p in objective.parameters() if p.grad is not None)


@pytest.mark.parametrize(("method", "flags"), [set_up for set_up in SET_UPS if set_up[0] != "gideon_stent"])
def test_no_tensor_is_made_on_the_wrong_device(method, flags):
    objective = build(*flags.split(), *["--no_text"] * (method == "vlphys"), method=method).train()
    batch = {name: values.to("meta") for name, values in pulse_batch(objective).items()}
    assert objective.to("meta")(**batch)["loss"].is_meta


def test_every_operator_has_a_kernel_on_apples_gpus():
    class Recording(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, arguments=(), options=None):
            used.add(operator.__name__.partition(".")[0])
            return operator(*arguments, **options or {})

    used, entries = set(), {}
    for method, flags in SET_UPS:
        objective = build(*flags.split(), method=method).train()
        batch = pulse_batch(objective)
        with Recording():
            objective(**batch)["loss"].backward()
    listing = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    for entry in listing.read_text().split("\n- func: ")[1:]:
        name = re.match(r"\w+", entry)[0]
        entries[name] = entries.get(name, "") + re.sub(r"#.*", "", entry)
    for_cuda_alone = {
        name for name, text in entries.items() if re.search(r"\bCUDA\b", text) and not re.search("MPS|Composite", text)
    }
    assert "_adaptive_avg_pool3d" in for_cuda_alone or "logspace" in for_cuda_alone
    assert {name for name in used & for_cuda_alone if not re.search("mkldnn|_for_cpu", name)} == set()


def test_running_out_of_memory_names_the_flags_that_help(dataset, tmp_path, monkeypatch):
    def too_large(*arguments, **options):
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(vlphys.PulseTrainer, "compute_loss", too_large)
    with pytest.raises(vlphys.VlphysError, match="--gradient_accumulation_steps"):
        vlphys.train(data=dataset, backbone="tiny", max_steps=1, output_dir=tmp_path / "run")


def test_the_vipl_recipe_asks_for_200_epochs_and_no_number_of_steps(monkeypatch):
    recipe = {}
    monkeypatch.setattr(vlphys, "run_recipe", lambda method, **flags: recipe.update(flags), raising=False)
    runpy.run_path(str(ROOT / "recipes/vlphys_vipl_hr.py"), run_name="__main__")
    training = parse_plan("vlphys", ["--data", "somewhere"], recipe).training
    assert (training.num_train_epochs, training.max_steps) == (200, -1)


def test_a_setting_that_shapes_a_weight_works_with_init_from_or_is_named():
    model = vlphys.build_model("vlphys", init_from="bundled", clip_frames=128)
    assert model(**pulse_batch(model))["loss"].isfinite()
    with pytest.raises(vlphys.VlphysError, match="--head_width 8"):
        vlphys.build_model("vlphys", init_from="simulated", head_width=8)
