import shutil

import numpy as np
import pytest
from helpers import QUICK, SMALL_STEPS, assert_same_weights, build, cli, error_line, train, weights

from vlphys.data.clip_dataset import ClipDataset, ClipSource
from vlphys.data.synthetic.traces import simulate_context
from vlphys.training.pseudo_labels import load_teacher, pseudo_label, with_pseudo_labels
from vlphys.video.extraction import Face
from vlphys.video.segments import Segment


def test_a_pseudo_label_is_nearer_to_the_true_pulse_than_its_teachers_own_waveform():
    teacher, found = load_teacher(build()), []
    for seed in range(12):
        crops, pulse = simulate_context(np.random.default_rng(seed), 40)
        segment = Segment(0, crops)
        found.append(
            [np.corrcoef(x, pulse)[0, 1] for x in (teacher([segment]).unfiltered, pseudo_label(teacher, segment))]
        )
    plain, refined = np.median(found, axis=0)
    assert refined > max(plain + 0.15, 0.85)


@pytest.mark.parametrize("teacher", [[], ["--teacher", "bundled"], ["--teacher", "pos"]], ids=str)
def test_each_clip_gets_the_pseudo_label_of_its_own_moment(teacher):
    time_s, objective = np.arange(900) / 30, build(*teacher)
    pulse = np.sin(2 * np.pi * (1.1 * time_s + 0.004 * time_s**2))
    crops = np.ones((900, 8, 4, 4), np.float32)
    crops[..., :3] = 120 + 0.02 * np.random.default_rng(0).standard_normal((900, 8, 4, 3))
    crops[:, :6, :, :3] -= 0.2 * pulse[:, None, None, None] * [0.43, 1, 0.69]
    face = Face([Segment(20, crops[20:400]), Segment(520, crops[520:])], time_s)
    sources = with_pseudo_labels([ClipSource(lambda: face, 760)], objective)
    for item in ClipDataset(sources, objective.processor, 224, 448, 6, seed=0):
        assert np.corrcoef(item["pseudo_label"], -item["clips"][:, :6, :, 1].mean((1, 2)))[0, 1] > 0.9


def test_a_run_resumes_after_its_teacher_has_gone(run, dataset, tmp_path):
    teacher = shutil.copytree(run, tmp_path / "teacher")
    flags = ["--data", dataset, *QUICK, "--teacher", teacher, "--save_steps", 1]
    unbroken = train(tmp_path / "unbroken", *flags)
    shutil.rmtree(teacher)
    resumed = train(tmp_path / "resumed", *flags, "--resume_from_checkpoint", unbroken / "checkpoint-1")
    assert_same_weights(weights(resumed), weights(unbroken))


def test_a_teacher_of_another_view_is_refused_before_any_work(dataset, tmp_path, capsys):
    build(method="physnet").save_pretrained(tmp_path / "physnet")
    flags = ["--data", dataset, *SMALL_STEPS, "--teacher", tmp_path / "physnet", "--output_dir", tmp_path / "run"]
    assert cli("train", "mixer", *flags) == 1
    assert "another view" in error_line(capsys)
    assert not (tmp_path / "run").exists()
