"""A long video is tracked in parts, whose seams show in no result; and a cluster that fails says so."""

import os
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import BUNDLED_EXPORT, encode, other_portrait, swinging_pulse

import vlphys
from vlphys.data.synthetic.videos import render_frames
from vlphys.prediction.following import Job
from vlphys.utils import parallel
from vlphys.video import parts

TIME_S = np.arange(64 * 15) / 15


def person(seed, bpm, portrait=None):
    ppg = swinging_pulse(TIME_S, bpm + 4 * np.sin(0.8 * TIME_S))[0]
    return np.array(list(render_frames(np.random.default_rng(seed), TIME_S, ppg, (128, 128), portrait)))


@pytest.mark.parametrize("scene", ["alone", "two faces", "cut", "away"])
def test_parts_give_what_one_pass_gives(scene, tmp_path, monkeypatch):
    frames = person(0, 66)
    if scene == "two faces":
        frames = np.concatenate([frames, person(1, 95)], axis=2)
    elif scene == "cut":  # to someone else and back, so that the second part begins with the second person
        frames[240:630] = person(1, 95, other_portrait())[240:630]
    elif scene == "away":
        frames[225:705] = 128
    video = encode(tmp_path / "a.mp4", frames, "libx264", crf="10", preset="ultrafast", g="30")
    monkeypatch.setattr(parts, "MIN_PART_S", 20)
    measure, job = vlphys.pipeline(), Job(str(video))
    follower = measure.follower("all")
    assert len(follower.parts_of(job, 32)) == 3
    expected = measure.measure(job, follower)
    monkeypatch.setattr(type(follower), "__call__", _only_parts(type(follower).__call__))
    with ThreadPoolExecutor(1) as executor:
        ((_, found),) = measure.measure_each([job], follower, executor=executor)
    assert len(found) == len(expected) == (2 if scene in ("two faces", "cut") else 1)
    for own, whole in zip(found, expected, strict=True):
        assert own.duration_s == pytest.approx(whole.duration_s)
        assert own.coverage == pytest.approx(whole.coverage, abs=0.01)
        assert own.window_rates_bpm == pytest.approx(whole.window_rates_bpm, abs=0.2, nan_ok=True)
        beats_s, expected_s = (times_s[times_s > 0.5] for times_s in (own.beat_times_s, whole.beat_times_s))
        assert beats_s == pytest.approx(expected_s, abs=10 / whole.heart_rate_bpm)  # a sixth of a beat
    assert len(found[0].beat_times_s) > 25


def _only_parts(follow):
    def checked(follower, job):
        assert follower.is_part
        return follow(follower, job)

    return checked


def test_a_worker_takes_the_model_that_replaced_the_last(video, tmp_path):
    model, tables = tmp_path / "model.onnx", []
    with ThreadPoolExecutor(1) as executor:
        for source in (BUNDLED_EXPORT, BUNDLED_EXPORT.parents[1] / "simulated/model.onnx"):
            model.write_bytes(source.read_bytes())
            tables.append(vlphys.pipeline(model).study(video, executor=executor).table)
    assert tables[1].equals(vlphys.pipeline(model).study(video).table)
    assert not tables[1].equals(tables[0])


def test_a_cluster_without_workers_or_its_scheduler_or_this_version_says_so(monkeypatch, caplog):
    monkeypatch.setattr(parallel, "WATCH_EVERY_S", 0.1)
    options = {"processes": False, "dashboard_address": None, "host": "127.0.0.1", "protocol": "tcp://"}
    quick = dask.config.set({"distributed.comm.timeouts.connect": "1s"})
    with quick, LocalCluster(n_workers=0, **options) as cluster, Client(cluster, timeout=1) as client:
        versions = client.get_versions(packages=["vlphys"])
        with monkeypatch.context() as patched, pytest.raises(vlphys.VlphysError, match="scheduler lacks vlphys"):
            patched.setattr(client, "get_versions", lambda packages: versions | {"scheduler": {"packages": {}}})
            list(parallel.on_executor(client.get_executor(), os.getenv, ["HOME"]))
        with ThreadPoolExecutor(1) as thread:
            waiting = thread.submit(list, parallel.on_executor(client.get_executor(), os.getenv, ["HOME"]))
            with pytest.raises(TimeoutError):
                waiting.result(1)
            assert "has no worker" in caplog.text
            cluster.sync(cluster.scheduler.close)
            with pytest.raises(vlphys.VlphysError, match="scheduler has gone"):
                waiting.result(30)
