import os

# Before any library is imported: no network, no telemetry, and one thread for each test process.
os.environ.update(
    HF_HUB_OFFLINE="1",
    HF_HUB_DISABLE_TELEMETRY="1",
    HF_HUB_DISABLE_XET="1",
    ORT_DISABLE_TELEMETRY="1",
    DO_NOT_TRACK="1",
    OMP_NUM_THREADS="1",
    TOKENIZERS_PARALLELISM="false",
    CUDA_VISIBLE_DEVICES="",
)
for name in ("HF_TOKEN", "HUGGING_FACE_HUB_TOKEN", "HF_HUB_CACHE", "HF_TOKEN_PATH"):
    os.environ.pop(name, None)

import gc
import tempfile
from pathlib import Path

from mock_hub import MockHub

os.environ["HF_HOME"] = tempfile.mkdtemp(prefix="vlphys-tests-")
# The Hub's client reads its address once, so it is the mock's from the start. The tests on real weights restore it.
HUB = MockHub()
os.environ.setdefault("VLPHYS_REAL_ENDPOINT", os.environ.get("HF_ENDPOINT", "https://huggingface.co"))
os.environ.update(HF_ENDPOINT=HUB.url, NO_PROXY=",".join(filter(None, ["127.0.0.1", os.environ.get("NO_PROXY")])))

import pytest
from filelock import FileLock
from helpers import QUICK, synthetic_video, train
from hypothesis import settings

from vlphys.data.synthetic.videos import generate_dataset

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.register_profile("fuzz", deadline=None, max_examples=int(os.environ.get("VLPHYS_FUZZ", 1)), database=None)
settings.load_profile("fuzz" if "VLPHYS_FUZZ" in os.environ else "seeded")


def pytest_collection_finish():
    gc.freeze()  # else every full collection walks through all that the libraries hold


@pytest.fixture(scope="session")
def common(tmp_path_factory):
    """A folder that all test processes share."""
    base = tmp_path_factory.getbasetemp()
    return base.parent if "PYTEST_XDIST_WORKER" in os.environ else base


@pytest.fixture(scope="session", autouse=True)
def crop_cache(common):
    os.environ["VLPHYS_CACHE"] = str(common / "cache")


@pytest.fixture(autouse=True)
def undrawn_runs(request, monkeypatch):
    """Drawing is half the time of a short run, so a test's own runs skip it unless the test is marked `draws`."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr("vlphys.training.results.draw_plots", lambda *_: None)
        monkeypatch.setattr("vlphys.training.results.save_figure", lambda *_: None)


@pytest.fixture(scope="session")
def once(common):
    """Makes a file or folder in whichever process first asks for it."""

    def make(name, maker):
        with FileLock(common / f"{name}.lock"):
            if not (common / name).exists():
                maker(common / name)
        return common / name

    return make


@pytest.fixture(scope="session")
def dataset(once):
    return once("dataset", lambda path: generate_dataset(path, subjects=4, duration_s=11))


@pytest.fixture(scope="session")
def video(once):
    """Nine seconds at 81 bpm."""
    return once("video.mp4", lambda path: synthetic_video(path, 81, 9))


@pytest.fixture(scope="session")
def run(once, dataset):
    """A short real run of VL-phys."""
    return once("run", lambda path: train(path, "--data", dataset, *QUICK, "--max_steps", 100, "--save_steps", 50))


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("VLPHYS_REAL_DATA"):
        pytest.skip("set VLPHYS_REAL_DATA to a folder that holds ubfc/")
    return Path(os.environ["VLPHYS_REAL_DATA"])


@pytest.fixture
def hub():
    HUB.empty()
    return HUB
