"""Every public name is documented, and its examples run."""

import doctest
import inspect
import sys
import typing
from pathlib import Path

import numpy as np
import pytest
import torch

import vlphys
from vlphys.backbones.loading import BACKBONES
from vlphys.data.readers import READERS
from vlphys.measuring import Pipeline

PUBLIC = {name: getattr(vlphys, name) for name in vlphys.__all__} | {"Pipeline": Pipeline}


@pytest.fixture
def workspace(tmp_path, monkeypatch, dataset, video, run):
    """A folder with the files that the examples name. What they register is forgotten afterwards."""
    (tmp_path / "runs").mkdir()
    for name, target in (("videos", dataset), ("me.mp4", video), ("runs/mine", run)):
        (tmp_path / name).symlink_to(target)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("vlphys.training.diagnostics.MAX_PROBE_CLIPS", 4)  # a run of no steps is checked on that many
    monkeypatch.setattr(sys, "argv", sys.argv)
    for registry in (READERS, BACKBONES):
        monkeypatch.setattr(registry, "_entries", dict(registry))


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, workspace):
    names = vars(inspect.getmodule(PUBLIC[name])) | {"vlphys": vlphys, "np": np, "torch": torch, "Path": Path}
    runner, printed = doctest.DocTestRunner(), []
    for example in doctest.DocTestFinder().find(PUBLIC[name], globs=names):
        runner.run(example, out=printed.append)
    assert runner.tries, "".join(printed)
    assert not runner.failures, "".join(printed)


@pytest.mark.parametrize("name", [name for name, found in PUBLIC.items() if inspect.isfunction(found)])
def test_a_function_describes_each_argument_and_what_it_returns(name):
    signature, words = inspect.signature(PUBLIC[name]), inspect.getdoc(PUBLIC[name])
    assert [argument for argument in signature.parameters if f"{argument}: " not in words] == []
    assert signature.return_annotation is not typing.Any
    assert signature.return_annotation in (None, typing.NoReturn) or "Returns:" in words
