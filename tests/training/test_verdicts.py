"""What a run says about itself, and the corners of the Trainer that a script meets."""

import multiprocessing

import numpy as np
import pytest
import torch
from helpers import QUICK, SMALL_STEPS, build, cli, error_line, read, train
from transformers import TrainingArguments

import vlphys
from vlphys.baselines.contrast_phys import contrast
from vlphys.modeling.loading import load_objective
from vlphys.signal.spectra import peak_rate_bpm
from vlphys.training.plan import resolve_plan
from vlphys.training.run_data import find_data
from vlphys.training.simulated_data import simulated_sources


@pytest.mark.parametrize("flags", [["--max_steps", 2], ["--max_steps", 13, "--learning_rate", 0]])
def test_an_untrained_model_has_not_learned(flags, dataset, tmp_path):
    """Without a learning rate, only the running statistics of its batch norms change."""
    flags = ["--data", dataset, *SMALL_STEPS, "--per_device_train_batch_size", 8, "--blocks", 1, *flags]
    metrics = read(train(tmp_path / "run", *flags, method="physformer") / "metrics.json")
    assert metrics["learned"] is False
    assert ("too short" if metrics["steps"] == 2 else "no clear fall") in metrics["learning"]["verdict"]


def test_two_steps_of_random_encoders_have_not_learned(dataset, tmp_path):
    run = train(tmp_path / "run", "--data", dataset, *QUICK, "--head", "mixing", "--per_device_train_batch_size", 8)
    assert read(run / "metrics.json")["learned"] is False


@pytest.mark.draws
def test_a_short_run_without_test_subjects_draws_its_losses_and_names_none(dataset, tmp_path, capsys):
    flags = ["--data", dataset, "--test_share", 0, "--max_steps", 3, "--per_device_train_batch_size", 2]
    run = train(tmp_path / "run", *flags, method="tscan")
    printed = capsys.readouterr().out
    assert (run / "pictures/losses.png").is_file()
    assert "Step 3: loss " in printed
    assert "{" not in printed
    assert "test " not in (run / "README.md").read_text().lower()


def test_the_trainer_predicts_waveforms(run, dataset, tmp_path):
    rows = vlphys.load_dataset(dataset)["test"]
    (waveform,) = vlphys.PulseTrainer(load_objective(run), TrainingArguments(tmp_path)).predict(rows).predictions
    true_bpm = np.loadtxt(dataset / rows[0]["name"] / "ground_truth.txt")[1, 0]
    assert len(waveform) == pytest.approx(330, abs=2)
    assert peak_rate_bpm(waveform) == pytest.approx(true_bpm, abs=4)


def test_a_trainer_that_is_built_directly_takes_one_of_several_gpus(tmp_path, caplog):
    arguments = TrainingArguments(tmp_path)
    arguments._n_gpu = 2
    assert vlphys.PulseTrainer(build(method="tscan"), arguments).args.n_gpu == 1
    assert "accelerate launch" in caplog.text


@pytest.mark.parametrize(("start", "workers"), [("fork", 2), ("spawn", 0), ("forkserver", 0)])
def test_no_loader_process_runs_the_script_again_and_no_process_times_out(start, workers, monkeypatch):
    monkeypatch.setattr(multiprocessing, "get_start_method", lambda allow_none: start)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    training = resolve_plan("tscan", {"use_cpu": True}).training
    assert training.dataloader_num_workers == workers
    assert training.ddp_timeout >= 86_400


def test_the_contrast_of_nearly_equal_spectra_keeps_its_gradient_in_bf16():
    torch.manual_seed(0)
    spectra, gradients = (torch.rand(1, 1, 30) + 0.01 * torch.rand(2, 8, 30)).requires_grad_(), []
    for in_bf16 in (False, True):
        with torch.autocast("cpu", torch.bfloat16, in_bf16):
            loss = contrast(spectra, spectra, torch.ones(2, dtype=bool), True)
        gradients += torch.autograd.grad(loss, spectra)
    assert (gradients[0] - gradients[1]).norm() < 0.01 * gradients[0].norm()


def test_simulated_hardships_change_the_default_view():
    plans = [resolve_plan("vlphys", {"simulated": 1, "simulated_hardships": on}) for on in (False, True)]
    calm, hard = (simulated_sources(plan, build(), None)[0].load().segments[0].crops for plan in plans)
    assert np.log(hard[:, 6, :, 1]).std() > 2 * np.log(calm[:, 6, :, 1]).std()


def test_rates_alone_as_labels_name_the_methods_that_take_them(dataset, tmp_path, capsys):
    (tmp_path / "m.csv").write_text(f"video,subject,heart_rate_bpm\n{dataset / 'subject1/vid.mp4'},a,70\n")
    flags = [
        "--data",
        tmp_path / "m.csv",
        "--test_share",
        0,
        "--labelled_fraction",
        1,
        "--output_dir",
        tmp_path / "run",
    ]
    assert cli("train", "vlphys", *QUICK, *flags) == 1
    assert "slf_rpm" in error_line(capsys)


def test_a_share_of_labels_can_count_recordings(dataset, tmp_path):
    rows = [f"{dataset}/subject{n}/vid.mp4,{'aabb'[n - 1]},70" for n in range(1, 5)]
    (tmp_path / "m.csv").write_text("\n".join(["video,subject,heart_rate_bpm", *rows]))
    flags, counts = {"data": tmp_path / "m.csv", "test_share": 0.0, "labelled_fraction": 0.25}, []
    for unit in ("subject", "recording"):
        plan = resolve_plan("contrast_phys", flags | {"label_by": unit})
        counts.append(len(find_data(plan, build(method="contrast_phys").processor, tmp_path).labelled_recordings()))
    assert counts == [2, 1]


def test_an_epoch_can_cover_the_whole_video(dataset, tmp_path):
    flags = ["--data", dataset, *SMALL_STEPS, "--num_train_epochs", 1, "--epoch_hop_frames", 100]
    assert read(train(tmp_path / "run", *flags, method="tscan") / "metrics.json")["steps"] == 5  # 3 x 3 clips, in twos
