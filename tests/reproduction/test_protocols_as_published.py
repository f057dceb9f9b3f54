"""Each protocol has its paper's subjects, reading and settings."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import breathing_pulse, build, pulse_batch

import vlphys
from vlphys.data.recording import Corpus, Recording
from vlphys.evaluation import scoring
from vlphys.reproduction import running
from vlphys.reproduction.protocols import PAPERS, paper_names, read_protocol
from vlphys.reproduction.running import Reproduction
from vlphys.signal.classical import CLASSICAL, independent_components
from vlphys.signal.spectra import peak_rate_bpm
from vlphys.training.plan import resolve_plan
from vlphys.video.extraction import Face
from vlphys.video.geometry import Similarity
from vlphys.video.views.face import Framer
from vlphys.vitals.reference import Reference
from vlphys.vitals.waveform import Waveform


def rows_of(paper, method):
    return [row for table in read_protocol(paper).tables for row in table.rows if row.method == method]


def given(protocol, name, recordings, monkeypatch, **facts):
    monkeypatch.setattr(
        "vlphys.reproduction.running.read_corpus",
        lambda path: Corpus(protocol.datasets[name].title, recordings, **facts),
    )
    return running.match_datasets(protocol, ["data"])


def recording(name, subject=None, **groups):
    return Recording(name, subject or name, None, groups=groups)


@pytest.mark.parametrize("paper", paper_names())
def test_the_contact_pulse_as_an_estimate_has_no_error(paper, monkeypatch):
    """Also if a method gives its own instantaneous rates, and if the reference is too noisy for `vlphys vitals`."""
    time_s, ppg, _ = breathing_pulse(60, slow_ms=120)
    pulse = Waveform(time_s, ppg + 0.25 * np.random.default_rng(0).standard_normal(len(ppg)))
    estimate = replace(pulse, own_rates=build(method="gideon_stent").network.own_rates(pulse))
    monkeypatch.setattr(scoring, "estimate_face", lambda *_: estimate)
    settings = read_protocol(paper).scoring
    settings = scoring.ScoringSettings(**settings | {"band_hz": tuple(settings["band_hz"])})
    scored = scoring.score_recording(recording("a"), Face([], time_s), Reference(time_s, pulse.ppg), None, settings)
    assert scored.mae_bpm < 1e-6
    assert np.median(scored.true_bpm) == pytest.approx(70, abs=8)
    assert not settings.with_vitals or {"lf_nu", "breathing_rate_per_min"} <= scored.vitals.keys()


def plans(paper):
    """Of the paper's rows of Gideon and Stent."""
    return [resolve_plan(row.method, {"preset": "paper"} | row.flags) for row in rows_of(paper, "gideon_stent")]


def test_only_gideon_and_stents_own_paper_trains_on_the_test_video():
    assert not any(plan.run.train_on_test for paper in ("vlphys", "lfa_rea") for plan in plans(paper))


def test_gideon_and_stents_own_rows_have_their_band_and_their_choice_of_checkpoint():
    assert read_protocol("gideon_stent").scoring["band_hz"] == pytest.approx([40 / 60, 3], abs=1e-3)
    own = [(plan.run.train_on_test, plan.settings.choose_by_mcc) for plan in plans("gideon_stent")]
    assert own == [(False, False), (True, False), (True, False), (True, True), (True, True)]


def test_the_first_part_of_ubfc_is_left_out(monkeypatch):
    protocol, ubfc = read_protocol("lfa_rea"), [recording("subject1"), recording("10-gt", "subject42")]
    data = given(protocol, "ubfc", ubfc, monkeypatch, outside_usual_split=frozenset(["10-gt"]))
    assert data["ubfc"].excluded == ["10-gt"]
    assert len(data["ubfc"].corpus.recordings) == 1


def test_bp4d_keeps_four_of_its_ten_tasks(monkeypatch):
    takes = [recording(f"F001_T{n}", "F001", task=f"T{n}") for n in range(1, 11)]
    data = given(read_protocol("lfa_rea"), "bp4d", takes, monkeypatch)
    assert [r.groups["task"] for r in data["bp4d"].corpus.recordings] == ["T1", "T6", "T7", "T8"]


def test_slf_rpm_has_its_authors_test_subjects_and_each_datasets_settings(monkeypatch, tmp_path):
    protocol = read_protocol("slf_rpm")
    data = given(protocol, "ubfc", [recording(f"subject{n}") for n in range(1, 50)], monkeypatch)
    (split,) = Reproduction(protocol, data, tmp_path, {})._splits("ubfc")
    assert split.test == [f"subject{n}" for n in (3, 5, 15, 17, 34, 42, 48, 49)]
    found = {}
    for name, dataset in protocol.datasets.items():
        plan = resolve_plan("slf_rpm", {"preset": "paper"} | dataset.flags)
        found[name] = [
            plan.settings.temperature,
            *((s.training.num_train_epochs, s.training.learning_rate) for s in plan.stages),
        ]
    assert found == {
        "ubfc": [0.1, (50, 1e-4), (50, 5e-3), (200, 5e-3)],
        "mahnob": [1, (150, 1e-4), (50, 5e-3), (100, 1e-4)],
        "vipl_v2": [1, (200, 1e-5), (100, 5e-3), (100, 5e-5)],
    }


@pytest.mark.parametrize(
    ("method", "epochs", "batch"), [("physformer", 25, 4), ("contrast_phys", 30, 2), ("sinc", 200, 20)]
)
def test_a_rival_trains_for_its_papers_epochs_with_one_total_batch(method, epochs, batch):
    plan = resolve_plan(method, {"preset": "paper"})
    assert (plan.training.max_steps, plan.training.num_train_epochs, plan.run.total_batch_size) == (-1, epochs, batch)


def test_contrast_phys_follows_the_face_and_samples_the_mean_of_its_parts(monkeypatch):
    crop = resolve_plan("contrast_phys", {"preset": "paper"}).settings.crop
    framer = Framer(crop.framing, crop.zoom, crop.aspect)
    *_, last = (framer.update(n / 30, Similarity(100 + n, 200 + 50 * (n > 0))) for n in range(60))
    assert (abs(last.gain), last.shift.real) == pytest.approx((180, 250), abs=1)
    objective, counts = build("--with_mean", method="contrast_phys"), []
    monkeypatch.setattr(
        objective, "_sampled_spectra", lambda parts: counts.append(parts.shape[1]) or torch.ones(2, 2, 2)
    )
    objective(**pulse_batch(objective))
    assert counts == [5]


def test_the_papers_share_of_labels_counts_recordings():
    units = [row.flags.get("label_by") for row in rows_of("vlphys", "vlphys") if "labelled_fraction" in row.flags]
    assert units == ["recording"] * 6


def test_the_late_tables_and_the_row_of_pos_are_there():
    tables = {table.name for paper in ("lfa_rea", "slf_rpm") for table in read_protocol(paper).tables}
    assert {"XI", "XII", "7"} <= tables
    assert rows_of("slf_rpm", "pos")


@pytest.mark.parametrize("seed", range(5))
def test_ica_separates_sources_and_takes_the_sharpest_line_of_the_whole_spectrum(seed):
    """The sway wanders within a band that 256 samples cannot resolve; the pulse has harmonics beside its line."""
    rng, time_s = np.random.default_rng(seed), np.arange(1800) / 30
    sway, phase = np.sin(2 * np.pi * 0.9 * time_s + 3 * np.sin(0.1 * time_s)), 2 * np.pi * 1.3 * time_s
    sources = np.c_[sway, np.sin(phase) + 0.5 * np.sin(2 * phase), rng.laplace(size=1800)]
    mixed = sources @ rng.standard_normal((3, 3))
    assert peak_rate_bpm(CLASSICAL["ica"](120 + 0.2 * mixed)) == pytest.approx(78, abs=1)
    assert np.abs(np.corrcoef(sources.T, independent_components(mixed).T)[:3, 3:]).max(axis=1).min() > 0.99


def test_rlap_has_its_authors_folds_whichever_way_its_folders_are_named(tmp_path):
    for number in range(1, 59):
        for task in ("R1", "T3"):
            (folder := tmp_path / {5: "p005_", 7: "P007"}.get(number, f"p{number:03}") / task).mkdir(parents=True)
            (folder / "video_ZIP_H264.mp4").touch()
    data = vlphys.load_dataset(tmp_path)
    assert {part: len(set(rows["subject"])) for part, rows in data.items()} == {
        "train": 37,
        "validation": 6,
        "test": 14,
    }
    assert {"p005", "p007"} < set(data["validation"]["subject"])
    assert "p001" in data["test"]["subject"]
    assert [name for name in data["train"]["name"] if name.startswith(("p009", "p029"))] == ["p009/R1"]


def test_mcd_takes_each_frames_time_from_its_own_file(tmp_path):
    for folder in ("video", "meta"):
        (tmp_path / folder).mkdir()
    (tmp_path / "video/1020_USBVideo_after.avi").touch()
    rows = [f"{n + 1}  2023-11-21 12:27:{10 + n / 24:09.6f}" for n in range(48)]
    rows = [row.removesuffix(".000000") for row in rows]  # as Python prints a whole second
    (tmp_path / "meta/1020_USBVideo_after.txt").write_text("\r\n".join(rows), newline="")
    stamps = vlphys.data.readers.read_corpus(tmp_path).recordings[0].video.stamps
    np.testing.assert_allclose(stamps.read(stamps.path), np.arange(48) / 24, atol=1e-5)


@pytest.mark.parametrize(("stored", "meant"), [("beats", "intervals"), ("vlphys", "beats"), ("peak", "peak")])
def test_a_protocol_of_the_second_format_keeps_its_reading(stored, meant, tmp_path):
    text = (PAPERS / "vlphys.toml").read_text().replace("format_version = 3", "format_version = 2")
    (tmp_path / "mine.toml").write_text(text.replace('reading = "intervals"', f'reading = "{stored}"'))
    assert read_protocol(str(tmp_path / "mine.toml")).scoring["reading"] == meant
