"""Records a release: what it stores, with the outputs, as COMMIT.zip, and its public surface as COMMIT.json.

Run it with that release first on the path, and never again afterwards:

    git archive COMMIT --prefix=release/ | tar -x && PYTHONPATH=release python tests/released/make.py COMMIT
"""

import argparse
import contextlib
import csv
import importlib
import inspect
import io
import json
import os
import pkgutil
import shutil
import sys
import tempfile
import zipfile
from dataclasses import asdict, fields
from pathlib import Path

import numpy as np
import onnxruntime
import timm
import torch
import transformers as hf
import transformers.pipelines  # vlphys joins it, which must be over before `defined` looks
from transformers import AutoProcessor

import vlphys
from vlphys.cli.main import build_parser, main

ROOT_MARK = "<root>"  # stands for the folder in which the files were made
SHORT = "--simulated 4 --per_device_train_batch_size 2 --workers 1 --disable_tqdm true --use_cpu"
NARROW = {
    "vlphys": "--backbone backbone --tvr_width 8",
    "lfa": "--width 4 --hidden 2",
    "lfa_rea": "--width 2 --lfa_width 4 --lfa_hidden 2 --no_warm_lfa",
    "slf_rpm": "--width 1 --projection_width 4",
    "mixer": "--head_width 4",
}


def defined(name):
    """An inner name, wherever this release has it; None if it lacks it."""
    for module in pkgutil.walk_packages(vlphys.__path__, "vlphys."):
        is_program = module.name.endswith(("__main__", ".demo"))
        if not is_program and hasattr(found := importlib.import_module(module.name), name):
            return getattr(found, name)
    return None


def command(line):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(line.split()) == 0, line
    return printed.getvalue()


def convert_backbone():
    """From a miniature with the key names of ALBEF."""
    words = defined("tiny_text")(["the frequency on the right side is times that of left"]).tokenizer
    words.save_pretrained("words")
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    fusion = hf.BertLayer(hf.BertConfig(**sizes, is_decoder=True, add_cross_attention=True))
    text = hf.BertConfig(**sizes, vocab_size=len(words), max_position_embeddings=96)
    parts = {
        "visual_encoder.": timm.create_model("vit_base_patch16_224", embed_dim=8, depth=1, num_heads=1, num_classes=0),
        "text_encoder.bert.": hf.BertModel(text, add_pooling_layer=False),
        "text_encoder.bert.encoder.layer.1.": fusion,
        "vision_proj.": torch.nn.Linear(8, 4),
        "text_proj.": torch.nn.Linear(8, 4),
    }
    state = {prefix + key: value for prefix, part in parts.items() for key, value in part.state_dict().items()}
    torch.save({"model": state}, "albef.pth")
    command("convert albef albef.pth backbone --tokenizer words")


def train_all():
    for method in defined("METHODS"):
        command(f"train {method} {NARROW.get(method, '--width 2')} {SHORT} --max_steps 1 --output_dir runs/{method}")
        Path("models", method).mkdir(parents=True)
        for name in ("config.json", "model.safetensors") if method != "vlphys" else ():
            shutil.copy(Path("runs", method, name), Path("models", method))
    Path("models/vlphys").rmdir()
    own = f"train vlphys {NARROW['vlphys']} {SHORT} --learning_rate 0.01 --max_steps 3"
    command(f"{own} --save_steps 2 --output_dir models/vlphys")
    shutil.rmtree("models/vlphys/checkpoint-3")
    command(f"{own} --peft lora --peft_size 2 --save_strategy no --output_dir models/lora")
    command("export models/vlphys export.onnx")


def outputs():
    """Each model's output for a clip of noise, which the tests draw from the same seed."""
    found = {}
    for folder in Path("models").iterdir():
        model = hf.AutoModel.from_pretrained(folder).eval()
        crop = model.processor.crop
        shape = (1, model.processor.clip_frames, *getattr(crop, "shape", (crop.height, crop.size, 3)))
        clip = torch.from_numpy(np.random.default_rng(0).uniform(0.4, 0.6, shape).astype(np.float32))
        with torch.no_grad():
            output = model(clip, torch.tensor([[1.5]]))[0][0, 0, :, 0, 0] if folder.name == "lfa" else model(clip)[0]
        found[folder.name] = output.numpy()
        if folder.name == "vlphys":
            found["export"] = onnxruntime.InferenceSession("export.onnx").run(None, {"clips": clip.numpy()})[0]
    return found


def measure():
    """Fills a cache and a study's folder. Gives the fields of the commands' results."""
    defined("generate_dataset")(Path("data"), subjects=1, duration_s=8)
    os.utime(video := Path("data/subject1/vid.mp4"), (0, 0))
    scores = command("evaluate --model pos --data data --split all --cache_dir cache --workers 1 --json")
    Path("scores.json").write_text(scores)
    facts = {"identity": defined("Source")(video).identity(), "bytes": video.stat().st_size}
    Path("video.json").write_text(json.dumps(facts | {"made_in": Path.cwd().parts}))  # which the cache's key holds
    found = {
        "evaluate": json.loads(scores),
        "predict": json.loads(command(f"predict {video} --json --waveform pulse.csv")),
        "vitals": json.loads(command("vitals pulse.csv --json")),
        "metrics": json.loads(Path("models/vlphys/metrics.json").read_text()),
    }
    for kind in {"--table", "--windows", "--beats"} & set(flags_by_command()["predict"].split()):
        command(f"predict {video} {kind} table.csv")
        found[kind] = next(csv.reader(io.StringIO(Path("table.csv").read_text(encoding="utf-8-sig"))))
        Path("table.csv").unlink()
    if defined("STUDY_FORMAT"):
        command(f"predict {video} --output_dir study")
        Path("study/vid.png").write_bytes(b"")
    return {kind: " ".join(names) for kind, names in sorted(found.items())}


def flags_by_command():
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {name: " ".join(parser._option_string_actions) for name, parser in commands.choices.items()}


def signatures():
    """The arguments of each public function, class and method; "" for any other member."""

    def arguments(thing):
        try:
            return " ".join(inspect.signature(thing).parameters)
        except (TypeError, ValueError):
            return ""

    public = {name: getattr(vlphys, name) for name in vlphys.__all__}
    public |= {name: found for name in ("Pipeline", "PulseStream") if (found := defined(name))}
    found = {name: arguments(thing) for name, thing in public.items()}
    for name, thing in public.items():
        for member in vars(thing) if inspect.isclass(thing) else ():
            if not member.startswith("_") or member == "__call__":
                value = getattr(thing, member)
                found[f"{name}.{member}"] = arguments(value) if inspect.isroutine(value) else ""
    return found


def surface(result_fields):
    settings = {name: m.model_class.config_class.settings_class for name, m in defined("METHODS").items()}
    return {
        "signatures": signatures(),
        "commands": flags_by_command(),
        "run flags": " ".join(field.name for field in fields(defined("RunArguments"))),
        "settings": {name: " ".join(field.name for field in fields(kind)) for name, kind in settings.items()},
        "fields": result_fields,
    } | ({} if hasattr(settings["vlphys"], "of") else {"defaults": {n: asdict(k()) for n, k in settings.items()}})


def pack(target):
    kept = ["backbone", "models", "export.onnx", "outputs.npz", "scores.json", "video.json", "cache", "study"]
    kept += ["processor", "protocol.toml"]
    with zipfile.ZipFile(target, "w", zipfile.ZIP_LZMA) as archive:
        for path in sorted(Path().rglob("*")):
            if path.is_file() and path.parts[0] in kept and (path.suffix != ".png" or path.parts[0] == "study"):
                content = path.read_bytes()
                if path.suffix in (".json", ".md"):
                    content = content.replace(bytes(Path.cwd()), ROOT_MARK.encode())
                archive.writestr(path.as_posix(), content)


if __name__ == "__main__":
    target = Path(__file__).resolve().with_name(sys.argv[1])
    os.chdir(tempfile.mkdtemp())
    torch.manual_seed(0)
    convert_backbone()
    train_all()
    np.savez("outputs.npz", **outputs())
    if defined("PROCESSOR_FORMAT"):
        AutoProcessor.from_pretrained("models/vlphys").save_pretrained("processor")
    if papers := defined("PAPERS"):
        shutil.copy(papers / "lstc.toml", "protocol.toml")
    target.with_suffix(".json").write_text(json.dumps(surface(measure()), indent=1) + "\n")
    pack(target.with_suffix(".zip"))
