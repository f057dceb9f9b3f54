import json
import pickle

import cv2
import numpy as np
import pytest
from helpers import cli, error_line
from hypothesis import given
from hypothesis import strategies as st
from miniature_parts import MEAN_BPM, made
from miniatures import MINIATURES

from vlphys import VlphysError
from vlphys.data.cache import FaceCache
from vlphys.data.readers import READERS, read_corpus
from vlphys.data.readers.ubfc import read_label
from vlphys.evaluation.scoring import ScoringSettings, score_recording
from vlphys.measuring import load_estimator
from vlphys.video.views.settings import CropSettings

TEST_PEOPLE = {"PURE": "02", "VIPL-HR": "p10", "VIPL-HR-V2": "9", "V4V": "1234", "COHFACE": "12", "UBFC-Phys": "s46"}
TEST_PEOPLE |= {"SCAMPS": "P000001", "the manifest manifest.csv": "Bo", "the dataset data": "8"}
GROUPS = {
    "PURE": {"motion": "still"},
    "COHFACE": {"light": "lamp"},
    "MMPD": {"skin_tone": "5", "light": "LED-low", "motion": "Walking"},
    "the manifest manifest.csv": {"light": "dim"},
}


@pytest.fixture
def miniature(once):
    def make(title):
        def fill(folder):
            folder.mkdir()
            (folder / "expected.json").write_text(json.dumps(MINIATURES[title](folder / "data")))

        folder = once(f"mini {title}", fill)
        return folder / "data", json.loads((folder / "expected.json").read_text())

    return make


@pytest.mark.parametrize("title", MINIATURES)
def test_video_and_label_agree_in_rate_and_in_phase(title, miniature):
    root, expected = miniature(title)
    corpus, cache, pos = read_corpus(root), FaceCache(CropSettings()), load_estimator("pos")
    assert corpus.title == title
    assert {r.name: r.subject for r in corpus.recordings} == expected
    assert title not in TEST_PEOPLE or TEST_PEOPLE[title] in corpus.test_subjects
    assert title not in GROUPS or corpus.recordings[0].groups == GROUPS[title]
    assert cache.fill(corpus.recordings, workers=1) == {}
    for recording in corpus.recordings:
        face = cache.load(recording.video)
        reference = recording.read_reference(face.frame_times_s)
        scored = score_recording(recording, face, reference, pos, ScoringSettings())
        assert scored.mae_bpm < 1.5, recording.name
        assert scored.true_bpm == pytest.approx(MEAN_BPM, abs=2), recording.name
        if reference.kind != "rate":
            label, seen = reference.as_pulse(), pos(face.segments)
            shared = (seen.time_s > label.time_s[0]) & (seen.time_s < label.time_s[-1])
            assert (
                np.corrcoef(seen.ppg[shared], np.interp(seen.time_s[shared], label.time_s, label.values))[0, 1] > 0.75
            )


def test_every_reader_has_a_miniature_and_says_what_it_expects(tmp_path):
    assert len(MINIATURES) == len(READERS) + 1  # the manifest and `datasets` have no entry; a folder has no label
    (tmp_path / "p1-5.zip").touch()
    for layout, reader in READERS.items():
        with pytest.raises(VlphysError) as caught:
            read_corpus(tmp_path, layout)
        assert "found 1 .zip files" in str(caught.value)
        assert reader.__doc__ in str(caught.value)


def test_what_is_left_out_is_said(miniature):
    assert "near-infrared" in read_corpus(miniature("VIPL-HR")[0]).notes[0]
    assert read_corpus(miniature("MAHNOB-HCI")[0]).notes[-1].endswith(": 528")


def test_mahnob_is_scored_on_frames_306_to_2135(miniature):
    (recording,) = read_corpus(miniature("MAHNOB-HCI")[0]).recordings
    assert recording.read_reference(np.arange(2200) / 400).time_s[[0, -1]] == pytest.approx(
        [306 / 400, 2135 / 400], abs=0.01
    )


def touch(root, *names):
    for name in names:
        made(root / name).touch()
    return root


def test_ubfc_is_found_at_any_depth_and_a_missing_video_is_kept_to_be_named(tmp_path):
    touch(
        tmp_path,
        "a b/DATASET_2/subject10/vid.avi",
        "a b/subject9/subject9/VID.MP4",
        "subject2/ground_truth.txt",
        "__MACOSX/subject9/vid.avi",
    )
    found = [(r.name, r.video.path.exists(), r.label is not None) for r in read_corpus(tmp_path).recordings]
    assert found == [("subject2", False, True), ("subject9", True, False), ("subject10", True, False)]


def test_a_plain_folder_has_a_person_for_each_folder_or_loose_file(tmp_path):
    touch(tmp_path, "unpacked/ann/1.MP4", "unpacked/ann/day 2/1.mov", "unpacked/bo.mkv", "unpacked/notes.txt")
    assert [recording.subject for recording in read_corpus(tmp_path).recordings] == ["ann", "ann", "bo"]


def test_two_datasets_or_two_copies_in_one_folder_are_refused(tmp_path):
    with pytest.raises(VlphysError, match="holds ubfc and ubfc-phys"):
        read_corpus(touch(tmp_path / "two", "subject1/vid.avi", "s1/vid_s1_T1.avi"))
    with pytest.raises(VlphysError, match="2 recordings named subject1"):
        read_corpus(touch(tmp_path / "twice", "a/subject1/vid.avi", "b/subject1/vid.avi"))


@given(st.lists(st.floats(-1e3, 1e3), min_size=10, max_size=40), st.sampled_from(["\n", "\r\n"]), st.integers(1, 4))
def test_ubfc_label_value_i_belongs_to_frame_i(tmp_path_factory, values, newline, spaces):
    path = tmp_path_factory.mktemp("label") / "ground_truth.txt"
    rows = [values, [1] * len(values), [23.6] * len(values)]  # a corrupt rate row and a late time row
    path.write_bytes(newline.join("".join(f"{' ' * spaces}{value:.7e}" for value in row) for row in rows).encode())
    reference = read_label(path, np.arange(len(values) + 1) / 25)
    np.testing.assert_allclose(reference.values, values, rtol=1e-6, atol=1e-30)
    np.testing.assert_array_equal(reference.time_s, np.arange(len(values)) / 25)


@given(st.binary(max_size=30))
def test_a_damaged_label_is_named(tmp_path_factory, content):
    root = touch(tmp_path_factory.mktemp("label"), "subject1/vid.avi")
    (root / "subject1/ground_truth.txt").write_bytes(content)
    with pytest.raises(VlphysError, match="subject1"):
        read_corpus(root).recordings[0].read_reference(np.arange(100.0))


def test_a_deap_pickle_runs_no_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    touch(tmp_path, "s01_trial01.avi")
    (tmp_path / "s01.dat").write_bytes(pickle.dumps({"data": Trap()}))
    (tmp_path / "participant_ratings.csv").write_text("Participant_id,Trial,Experiment_id\n1,1,1\n")
    with pytest.raises(VlphysError, match="not allowed"):
        read_corpus(tmp_path).recordings[0].read_reference(np.arange(9.0))
    assert not (tmp_path / "ran").exists()


def test_inspect_counts_and_names_what_is_wrong(dataset, tmp_path, capsys):
    for number in (1, 2, 3):
        made(tmp_path / f"data/subject{number}/vid.mp4").symlink_to(dataset / f"subject{number}/vid.mp4")
    touch(tmp_path / "data", "subject4/vid.avi", "subject2/ground_truth.txt")
    (tmp_path / "data/subject1/ground_truth.txt").symlink_to(dataset / "subject1/ground_truth.txt")
    assert cli("inspect", tmp_path / "data", "--json", "--plot", tmp_path / "faces.png", "--workers", 1) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["people"], facts["recordings"], facts["face_coverage"]) == (4, 4, 1)
    assert facts["hours"] == pytest.approx(33 / 3600, rel=0.01)
    assert facts["frame_rate_fps"] == {"lowest": 25, "median": 29.97, "highest": 30}
    assert facts["missing_labels"] == ["subject3", "subject4"]
    assert (list(facts["damaged_labels"]), list(facts["damaged_videos"])) == (["subject2"], ["subject4"])
    assert cv2.imread(str(tmp_path / "faces.png")).shape == (200, 600, 3)


def test_inspect_shows_no_face_that_the_terms_protect(miniature, tmp_path, capsys):
    assert cli("inspect", miniature("iBVP")[0], "--plot", tmp_path / "faces.png") == 0
    assert "iBVP: 1 subject" in capsys.readouterr().out
    assert not (tmp_path / "faces.png").exists()
    assert cli("inspect", tmp_path) == 1
    assert "found no files, and expected" in error_line(capsys)
