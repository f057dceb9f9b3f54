import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from vlphys import VlphysError
from vlphys.data import cache as cache_module
from vlphys.data.cache import FaceCache
from vlphys.data.clip_dataset import ClipDataset, ClipSource
from vlphys.data.recording import Recording
from vlphys.video.extraction import Face, extract_face
from vlphys.video.io.sources import Source
from vlphys.video.segments import Segment
from vlphys.video.views.settings import CropSettings
from vlphys.vitals.reference import Reference


def test_the_cache_is_keyed_by_file_and_settings(video, tmp_path, monkeypatch):
    recording, calls = Recording("a", "a", Source(Path(shutil.copy(video, tmp_path)))), []
    face = extract_face(Source(video), CropSettings())
    monkeypatch.setattr(cache_module, "try_extract_face", lambda path, settings: calls.append(settings.size) or face)
    for size in (5, 5, 10):
        assert FaceCache(CropSettings(size), tmp_path / "cache").fill([recording]) == {}
    os.utime(recording.video.path, (0, 0))
    cache = FaceCache(CropSettings(), tmp_path / "cache")
    cache.fill([recording])
    assert calls == [5, 10, 5]
    np.testing.assert_array_equal(cache.load(recording.video).segments[0].crops, face.segments[0].crops)


def test_workers_give_the_same_crops_and_name_the_damaged(video, tmp_path):
    (tmp_path / "bad.mp4").write_text("broken")
    cache = FaceCache(CropSettings(), tmp_path / "cache")
    errors = cache.fill(
        [Recording("good", "a", Source(video)), Recording("bad", "b", Source(tmp_path / "bad.mp4"))], workers=2
    )
    assert list(errors) == ["bad"]
    assert "bad.mp4" in errors["bad"]
    np.testing.assert_allclose(
        cache.load(Source(video)).segments[0].crops,
        extract_face(Source(video), CropSettings()).segments[0].crops,
        atol=0.05,
    )


def test_an_interrupted_write_leaves_no_entry(video, tmp_path, monkeypatch):
    def full_disk(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr(cache_module, "write_json", full_disk)
    with pytest.raises(OSError):
        FaceCache(CropSettings(), tmp_path).fill([Recording("a", "a", Source(video))])
    assert [path for path in tmp_path.iterdir() if path.is_dir()] == []


def test_clips_repeat_mirror_and_line_up_with_their_label():
    segments = [Segment(0, np.zeros((5, 1, 1, 1))), Segment(130, np.arange(130.0, 145).reshape(-1, 1, 1, 1))]
    source = ClipSource(lambda: Face(segments, np.zeros(1)), 15, Reference(np.array([0.0, 6]), np.array([0.0, 180])))
    clips = ClipDataset([source], np.float32, needed_frames=10, span_frames=20, length=20, seed=1)
    for index, item in enumerate(clips):
        steps = np.diff(item["clips"].ravel())
        assert (steps[:9] == 1).all()
        assert (np.abs(steps) == 1).all()
        np.testing.assert_allclose(item["ppg"], item["clips"].ravel(), atol=1e-4)
        np.testing.assert_array_equal(clips[index]["clips"], item["clips"])
    assert len({item["ppg"][0] for item in clips}) > 1


def test_a_dead_worker_is_named(video, tmp_path):
    class Deadly(Source):
        def frames(self, warnings):
            os._exit(1)

    recordings = [Recording(name, name, Deadly(video, fps)) for name, fps in (("a", 20), ("b", 25))]
    with pytest.raises(VlphysError, match=r"a worker died.*video\.mp4"):
        FaceCache(CropSettings(), tmp_path).fill(recordings, workers=2)
