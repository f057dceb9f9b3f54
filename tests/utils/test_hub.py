import json
import re
import socket

from helpers import QUICK, cli, error_line
from huggingface_hub import ModelCard
from mock_hub import TOKEN, online
from tiny_backbones import FAMILIES

import vlphys
from vlphys.modeling.card import model_card
from vlphys.modeling.loading import load_model


def test_push_then_predict_by_hub_id(hub, run, dataset, video, tmp_path):
    FAMILIES["clip"](tmp_path / "clip")
    hub.add_commit("lab/clip", "main", {file.name: file.read_bytes() for file in (tmp_path / "clip").iterdir()})
    flags = [
        *map(
            str,
            ["--data", dataset, *QUICK, "--backbone", "lab/clip", "--peft", "lora", "--output_dir", tmp_path / "pulse"],
        )
    ]
    script = f"""
import vlphys
from transformers import AutoModel
assert cli("train", "vlphys", *{flags}, "--push_to_hub") == 0
AutoModel.from_pretrained({str(run)!r}).push_to_hub("ada/pulse", revision="other")
for revision in ("main", "other"):
    assert cli("predict", {str(video)!r}, "--model", "ada/pulse", "--revision", revision, "--json") == 0
assert AutoModel.from_pretrained("ada/pulse", revision="other").settings.backbone == "tiny"
assert AutoModel.from_pretrained("ada/pulse").settings.backbone == "lab/clip"
assert vlphys.load_adapter("ada/pulse").peft_config["default"].peft_type == "LORA"
assert cli("predict", {str(video)!r}, "--model", "ada/pulse@nothing") == 1
"""
    result = online(script, tmp_path / "home")
    predictions = [json.loads(line) for line in result.stdout.splitlines() if line.startswith('{"video"')]
    local = [vlphys.pipeline(folder)(video).to_dict() for folder in (tmp_path / "pulse", run)]
    assert [found | {"model": ""} for found in predictions] == [found | {"model": ""} for found in local]
    pushed = hub.files("ada/pulse")
    assert {name for name in pushed if not name.startswith("tokenizer/")} == {
        *("README.md", "config.json", "model.safetensors"),
        *("adapter/config.json", "adapter/adapter_config.json", "adapter/adapter_model.safetensors"),
    }
    card = ModelCard(pushed["README.md"].decode())
    assert card.data.base_model == ["lab/clip"]
    texts = b"".join(content for name, content in pushed.items() if name.endswith((".json", ".md")))
    assert str(tmp_path.parent).encode() not in texts
    assert not re.search(rb"subject\d", texts)
    for fact in (
        "not diagnosis",
        "--model ada/pulse",
        "Terms of the data",
        "Test subjects",
        "20 s, 5 s apart",
        "Limits",
    ):
        assert fact in card.text
    assert not any(TOKEN.encode() in file.read_bytes() for file in (tmp_path / "pulse").glob("*.json"))


def test_a_failed_push_loses_nothing_and_a_dead_hub_is_named(hub, dataset, tmp_path):
    hub.refuses_commits = True
    flags = [*map(str, ["--data", dataset, *QUICK, "--output_dir", tmp_path / "run", "--push_to_hub"])]
    script = f"""
assert cli("train", "vlphys", *{flags}, "--hub_token", "wrong") == 1
assert cli("train", "vlphys", *{flags}) == 1
"""
    refused_token, failed_push = [
        line for line in online(script, tmp_path).stderr.splitlines() if "vlphys: error" in line
    ]
    assert "did not accept the token" in refused_token
    assert f"vlphys push {tmp_path / 'run'} ada/run" in failed_push
    assert "storage quota exceeded" in failed_push

    hub.refuses_commits = False
    online(f"assert cli('push', {str(tmp_path / 'run')!r}, 'ada/run') == 0", tmp_path)
    assert hub.files("ada/run")["model.safetensors"] == (tmp_path / "run/model.safetensors").read_bytes()


def test_a_hub_that_never_answers_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr("vlphys.utils.hub.PROBE_TIMEOUT_S", 0.3)
    monkeypatch.setattr("vlphys.utils.hub.RETRY_WAITS_S", (0,))
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setattr("huggingface_hub.constants.ENDPOINT", f"http://127.0.0.1:{silent.getsockname()[1]}")
        assert "cannot be reached" in online("cli('predict', 'a.mp4', '--model', 'a/b')", tmp_path).stderr


def test_a_missing_token_is_reported_before_training(tmp_path, capsys):
    assert cli("train", "vlphys", "--push_to_hub", "--output_dir", tmp_path / "run") == 1
    assert "needs a token" in error_line(capsys)
    assert not (tmp_path / "run").exists()


def test_names_stay_text_in_the_card(run):
    config = load_model(run).config
    config.record["split"]["test"] = ["<script>alert(1)</script>", "[a](b)|c"]
    assert "&lt;script&gt;" in model_card(config)
    assert r"\[a\](b)\|c" in model_card(config)


def test_passing_faults_are_retried_and_refusals_give_the_servers_reason(hub, tmp_path):
    hub.faults = {
        "lab/busy": [(429, "slow down", {"Retry-After": "0"})],
        "lab/gateway": [(502, "bad gateway")],
        "lab/slow": [6],
        "lab/gated": [(403, "you are not on the list", {"X-Error-Code": "GatedRepo"})],
        "lab/token": [(401, "Invalid credentials in Authorization header")],
    }
    for repository in hub.faults:
        hub.add_commit(repository, "main", {"config.json": b"{}", "model.safetensors": b""})
    both_formats = {"config.json": b"{}", "open_clip_model.safetensors": b"", "pytorch_model.bin": b"weights"}
    hub.add_commit("lab/both", "main", both_formats)
    scope = {"entity": {"type": "user", "name": "ada"}, "permissions": ["repo.content.read"]}
    hub.tokens["hf_reads"] = {"role": "fineGrained", "fineGrained": {"scoped": [scope]}}
    script = f"""
from vlphys import VlphysError
from vlphys.utils.hub import check_login, local_folder
names = {[*hub.faults, "lab/both"]}
calls = [lambda name=name: sorted(p.name for p in local_folder(name, "").iterdir()) for name in names]
for call in [*calls, lambda: check_login("hf_reads", "pulse")]:
    try:
        print(call())
    except VlphysError as error:
        print(error)
"""
    *fetched, gated, token, both, read_only = online(script, tmp_path).stdout.splitlines()
    assert fetched == ["['config.json', 'model.safetensors']"] * 3
    assert "pytorch_model.bin" in both
    assert "gated" in gated
    assert "not on the list" in gated
    assert "Invalid credentials" in token
    assert "read-only for ada/pulse" in read_only


def test_an_adapter_keeps_to_the_commit_of_its_base(hub, dataset, video, tmp_path):
    for name in ("first", "second"):
        FAMILIES["clip"](tmp_path / name)
    first, second = ({f.name: f.read_bytes() for f in (tmp_path / name).iterdir()} for name in ("first", "second"))
    hub.add_commit("lab/clip", "main", first)
    hub.add_commit("lab/clip", "next", second)
    flags = [*map(str, ["--data", dataset, *QUICK, "--backbone", "lab/clip", "--peft", "lora"])]
    online(f"assert cli('train', 'vlphys', *{flags}, '--output_dir', {str(tmp_path / 'run')!r}) == 0", tmp_path)
    hub.branches["lab/clip", "main"] = hub.branches["lab/clip", "next"]
    script = f"cli('predict', {str(video)!r}, '--json', '--model', {str(tmp_path / 'run/adapter')!r})"
    found = json.loads(online(script, tmp_path / "elsewhere").stdout)
    assert found | {"model": str(tmp_path / "run")} == vlphys.pipeline(tmp_path / "run")(video).to_dict()
