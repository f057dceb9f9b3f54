"""The manual's commands do what they seem to, and its table of methods is fair."""

import re
import runpy

import numpy as np
import pytest
from helpers import ROOT, sine

from vlphys.modeling.registry import METHODS
from vlphys.pipelines.loading import load_estimator
from vlphys.signal.classical import CLASSICAL
from vlphys.signal.rate_tracking import follow_rate
from vlphys.video.segments import Segment

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_command_reads_a_recipes_default_folder(page):
    """The README's first command fills it with a toy run, and the real run then goes to another."""
    recipes = {path.stem for path in ROOT.glob("recipes/*.py")}
    assert not recipes & set(re.findall(r"runs/(\w+)", page.read_text()))


def test_the_table_of_methods_has_every_method_under_the_conditions_of_one_script():
    section = (ROOT / "docs/results.md").read_text().partition("\n## Methods")[2].partition("\n## ")[0]
    heading, _, *rows = (line for line in section.splitlines() if line.startswith("|"))
    assert "benchmarks/methods.py" in section
    assert re.findall(r"`(\w+)`", heading) == runpy.run_path(ROOT / "benchmarks/methods.py")["CORRUPTIONS"]
    assert {re.search(r"`(\w+)`", row)[1] for row in rows} >= {*METHODS, *CLASSICAL} - {"lfa"}


@pytest.mark.parametrize("model", ["bundled", "pos"])
def test_that_script_tracks_the_rate_of_every_method_once(model):
    inner, rng = load_estimator(model), np.random.default_rng(0)
    crops = inner.crop.kind.random_crops(rng, 300).astype(np.float32)
    crops[..., 1] -= sine(1.3, 300)[:, None, None]
    tracked = runpy.run_path(ROOT / "benchmarks/methods.py")["RateTracked"](inner, inner.crop, inner.min_frames)
    own, found = inner([Segment(0, crops)]), tracked([Segment(0, crops)])
    np.testing.assert_allclose(found.ppg, own.ppg if model == "bundled" else follow_rate(own.ppg))
