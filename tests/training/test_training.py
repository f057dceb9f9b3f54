import os
import shutil
import socket
import subprocess
import sys
import time

import pytest
import torch
from helpers import QUICK, ROOT, SMALL_STEPS, assert_same_weights, cli, error_line, python, read, train, weights
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from vlphys.data.readers import ubfc
from vlphys.data.synthetic.videos import generate_dataset
from vlphys.training import run_data

LOSSES = {
    f"{name}_loss"
    for name in ("vtc", "reconstruction", "fc", "fr", "equivariance", "agreement", "band", "self_training")
}
PICTURES = {"stmap", "cstmaps", "reconstruction", "regions", "losses"}


def test_a_run_learns_and_leaves_a_whole_folder(run):
    metrics, history = read(run / "metrics.json"), read(run / "trainer_state.json")["log_history"]
    assert metrics["learned"] is True
    assert metrics["prompt_accuracy"] > 0.5  # chance is 1 in 7
    assert list(metrics["recordings"]) == read(run / "split.json")["test"]
    assert history[0].keys() >= LOSSES
    assert metrics["learning"]["loss_at_end"] < metrics["learning"]["loss_at_start"]
    assert {path.stem for path in (run / "pictures").iterdir()} == PICTURES
    assert (run / "scores.png").is_file()
    assert "not diagnosis" in (run / "README.md").read_text()


def test_a_run_whose_waveform_ignores_the_video_says_so(dataset, tmp_path, capsys):
    run = train(tmp_path / "run", "--data", dataset, *QUICK, "--head", "g", "--max_steps", 10)
    assert read(run / "metrics.json")["learned"] is False
    assert "has not learned" in (run / "README.md").read_text()
    assert "--head tokens" in capsys.readouterr().err.split("this run has not learned")[1]


@pytest.mark.draws
def test_the_pictures_come_from_a_command_too(run, video, tmp_path):
    assert cli("pictures", run, video, "--output_dir", tmp_path) == 0
    assert {path.stem for path in tmp_path.glob("*.png")} == PICTURES


def test_with_no_data_it_says_so_and_takes_the_same_path(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run_data, "generate_dataset", lambda root: generate_dataset(root, 2, 8))
    (tmp_path / "runs" / "vlphys").mkdir(parents=True)
    assert cli("train", "vlphys", "--max_steps", 1, *SMALL_STEPS) == 0
    assert "No --data given" in capsys.readouterr().err
    assert read(tmp_path / "runs/vlphys-2/config.json")["settings"]["backbone"] == "tiny"
    assert read(tmp_path / "runs/vlphys-2/metrics.json")["windows"] == 1


def test_training_is_the_same_without_label_files(dataset, tmp_path):
    for video in dataset.glob("*/vid.mp4"):
        (tmp_path / "bare" / video.parent.name).mkdir(parents=True)
        (tmp_path / "bare" / video.parent.name / "vid.mp4").symlink_to(video)
    bare = train(tmp_path / "a", "--data", tmp_path / "bare", *QUICK)
    assert_same_weights(weights(bare), weights(train(tmp_path / "b", "--data", dataset, *QUICK)))
    assert read(bare / "metrics.json")["mae_bpm"] is None
    assert read(bare / "metrics.json")["unscored"]
    assert (
        cli(
            "train",
            "vlphys",
            "--data",
            tmp_path / "bare",
            *QUICK,
            "--labelled_fraction",
            1,
            "--output_dir",
            tmp_path / "c",
        )
        == 1
    )


@pytest.mark.parametrize(("fraction", "count"), [(0, 0), (0.34, 1), (1, 3)])
def test_only_the_labelled_fraction_and_the_test_labels_are_read(fraction, count, dataset, tmp_path, monkeypatch):
    opened, read_label = [], ubfc.read_label
    monkeypatch.setattr(
        ubfc, "read_label", lambda path, times: opened.append(path.parent.name) or read_label(path, times)
    )
    split = read(train(tmp_path / "run", "--data", dataset, *QUICK, "--labelled_fraction", fraction) / "split.json")
    assert set(opened) == {*split["labelled"], *split["test"]}
    assert len(split["labelled"]) == count


def test_a_damaged_recording_is_named_and_skipped_only_on_request(dataset, tmp_path, capsys):
    data = tmp_path / "data"
    shutil.copytree(dataset, data, copy_function=os.symlink)
    (data / "subject7").mkdir()
    (data / "subject7" / "vid.avi").write_text("broken")
    assert cli("train", "vlphys", "--data", data, *QUICK, "--output_dir", tmp_path / "run") == 1
    assert "subject7/vid.avi" in error_line(capsys)
    assert list(
        read(train(tmp_path / "run", "--data", data, *QUICK, "--skip_damaged") / "metrics.json")["skipped"]
    ) == ["subject7"]


def test_an_earlier_run_is_replaced_only_on_request(run, dataset, tmp_path, capsys):
    folder = shutil.copytree(run, tmp_path / "run")
    (folder / "notes.txt").write_text("mine")
    assert cli("train", "vlphys", "--data", dataset, *QUICK, "--output_dir", folder) == 1
    assert "--overwrite_output_dir" in error_line(capsys)
    assert (
        cli("train", "vlphys", "--data", tmp_path / "typo", *QUICK, "--output_dir", folder, "--overwrite_output_dir")
        == 1
    )
    assert_same_weights(weights(folder), weights(run))
    train(folder, "--data", dataset, *QUICK, "--overwrite_output_dir")
    assert [path.name for path in folder.glob("checkpoint-*")] == ["checkpoint-2"]
    assert (folder / "notes.txt").exists()


def test_resuming_with_other_settings_is_refused(run, dataset, capsys):
    flags = ["--data", dataset, *QUICK, "--output_dir", run, "--resume_from_checkpoint", "latest"]
    assert cli("train", "vlphys", *flags, "--num_negatives", 2) == 1
    assert "--num_negatives 3" in error_line(capsys)


def test_a_killed_run_resumes_to_the_same_weights(dataset, tmp_path):
    flags = ["--data", dataset, *QUICK, "--max_steps", 16, "--save_steps", 3, "--gradient_accumulation_steps", 2]
    command = [sys.executable, ROOT / "recipes/vlphys_ubfc.py", *flags, "--output_dir", tmp_path / "killed"]
    with subprocess.Popen(
        [str(part) for part in command], stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and not list(tmp_path.glob("killed/checkpoint-*/whole")):
            time.sleep(0.02)
        process.kill()
    assert not (tmp_path / "killed/config.json").exists()
    (tmp_path / "killed/checkpoint-15").mkdir()  # as a kill during saving leaves it
    resumed = train(tmp_path / "killed", *flags, "--resume_from_checkpoint", "latest")
    assert_same_weights(weights(resumed), weights(train(tmp_path / "unbroken", *flags)))


def test_weights_that_diverge_are_never_saved(dataset, tmp_path, capsys):
    flags = [
        "--data",
        dataset,
        *QUICK,
        "--learning_rate",
        "1e30",
        "--warmup_steps",
        0,
        "--max_steps",
        6,
        "--save_steps",
        1,
    ]
    assert cli("train", "vlphys", *flags, "--output_dir", tmp_path / "run") == 1
    assert "finite" in error_line(capsys)
    assert all(w.isfinite().all() for f in tmp_path.rglob("model.safetensors") for w in weights(f.parent).values())


def test_precision_checkpointing_validation_and_trackers(dataset, tmp_path):
    flags = [
        "--use_cpu",
        "--bf16",
        "--gradient_checkpointing",
        "--eval_strategy",
        "steps",
        "--report_to",
        "tensorboard",
    ]
    folder = train(tmp_path / "run", "--data", dataset, *QUICK, *flags, "--per_device_eval_batch_size", 4)
    events = EventAccumulator(str(next(folder.rglob("events.out.*")).parent)).Reload()
    assert {f"train/{name}" for name in LOSSES} | {"eval/loss"} <= set(events.Tags()["scalars"])
    assert len(read(folder / "split.json")["validation"]) == 1


def test_epochs_count_recordings_and_the_learning_rate_can_halve(dataset, tmp_path):
    flags = ["--data", dataset, "--backbone", "tiny", *SMALL_STEPS, "--logging_steps", 1, "--warmup_steps", 0]
    run = train(
        tmp_path / "run", *flags, "--num_train_epochs", 4, "--learning_rate", 1e-4, "--halve_learning_rate_at", 0.5
    )
    rates = [entry["learning_rate"] for entry in read(run / "trainer_state.json")["log_history"][:-1]]
    assert rates == pytest.approx([1e-4] * 3 + [5e-5] * 3)  # 4 epochs of 3 recordings, in steps of 2 clips


def test_training_continues_from_a_run(run, dataset, tmp_path):
    flags = ["--init_from", run, "--data", dataset, *SMALL_STEPS, "--max_steps", 1, "--learning_rate", 0]
    assert_same_weights(weights(train(tmp_path / "more", *flags)), weights(run))


SPY = """
import os, runpy, sys, torch
from vlphys import PulseTrainer

def save_model(trainer, *arguments, save=PulseTrainer.save_model, **options):
    first_clip = next(iter(trainer.get_train_dataloader()))["clips"][0]
    torch.save((trainer.objective.state_dict(), first_clip), f"{trainer.args.output_dir}/rank{os.environ['RANK']}.pt")
    save(trainer, *arguments, **options)

PulseTrainer.save_model = save_model
runpy.run_path(RECIPE, run_name="__main__")
"""


def test_two_processes_train_on_different_clips_and_end_equal(dataset, tmp_path):
    (tmp_path / "spy.py").write_text(SPY.replace("RECIPE", repr(str(ROOT / "recipes/vlphys_ubfc.py"))))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = ["--multi_gpu", "--num_processes", 2, "--main_process_ip", "127.0.0.1", "--main_process_port", port]
    folder, flags = tmp_path / "run", ["--use_cpu", "--data", dataset, *QUICK, "--cache_dir", tmp_path / "cache"]
    result = python("-m", "accelerate.commands.launch", *launch, tmp_path / "spy.py", *flags, "--output_dir", folder)
    (first, first_clip), (second, second_clip) = (torch.load(folder / f"rank{rank}.pt") for rank in (0, 1))
    assert_same_weights(first, second)
    assert_same_weights(first, weights(folder))
    assert not torch.equal(first_clip, second_clip)
    assert result.stderr.count("Tracking faces:   0%") == 1
    assert (read(folder / "metrics.json")["processes"], read(folder / "metrics.json")["windows"]) == (2, 1)
