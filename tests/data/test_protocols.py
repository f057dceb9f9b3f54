import json
import os
import runpy
import sys
from dataclasses import replace

import pytest
from helpers import QUICK, ROOT, cli, error_line, train
from hypothesis import given
from hypothesis import strategies as st

from vlphys.data.readers.ubfc import TEST_SUBJECTS
from vlphys.data.recording import Corpus, Recording
from vlphys.data.splits import fold_split, joined_split, split_subjects, tell_apart, with_validation
from vlphys.training import run as run_module

people = st.lists(st.integers(1, 37), min_size=5, unique=True)


def corpus_of(numbers, **options):
    return Corpus(
        "", [Recording(f"subject{n}", f"subject{n}", None) for n in numbers], test_subjects=TEST_SUBJECTS, **options
    )


def read(path):
    return json.loads(path.read_text())


def test_the_usual_test_subjects_are_used_when_present():
    assert split_subjects(corpus_of([1, 9, 10, 38, 49]), 0).test == ["subject38", "subject49"]


@given(people, st.integers(0, 99))
def test_a_seeded_split_is_by_person_and_ignores_order(numbers, seed):
    split = split_subjects(corpus_of(numbers), seed)
    assert split == split_subjects(corpus_of(sorted(numbers) * 2), seed)
    validated = with_validation(split, seed)
    assert validated.train
    assert validated.validation
    assert validated.test == split.test != []
    assert sorted(validated.train + validated.validation + split.test) == sorted(f"subject{n}" for n in numbers)


@given(people, st.integers(2, 5))
def test_folds_test_everyone_once(numbers, folds):
    tested = [fold_split(corpus_of(numbers), 0, folds, fold).test for fold in range(1, folds + 1)]
    assert sorted(person for part in tested for person in part) == sorted(f"subject{n}" for n in numbers)
    assert max(map(len, tested)) - min(map(len, tested)) <= 1


def test_a_datasets_own_folds_win():
    corpus = corpus_of([1, 2, 3], folds=(frozenset({"subject1"}), frozenset({"subject2", "subject3"})))
    assert fold_split(corpus, 0, 2, 2).test == ["subject2", "subject3"]


def test_datasets_of_one_collection_share_their_people():
    first, second = (
        corpus_of([1, 2, 38], collection="c"),
        replace(corpus_of([2, 38], collection="c"), test_subjects={"subject2"}),
    )
    split = joined_split(
        [split_subjects(c, 0) for c in tell_apart([first, second, corpus_of([1, 40])], ["a", "b", "other"])]
    )
    assert split.train == ["c/subject1", "other/subject1"]
    assert split.test == [
        "c/subject38",
        "c/subject2",
        "other/subject40",
    ]


@pytest.fixture
def studies(dataset, tmp_path):
    """Two manifests, each of two people."""
    for name, numbers in (("home", (1, 2)), ("away", (3, 4))):
        rows = [f"{dataset}/subject{n}/vid.mp4,p{n % 2},70\n" for n in numbers]
        (tmp_path / f"{name}.csv").write_text("video,subject,heart_rate_bpm\n" + "".join(rows))
    return tmp_path / "home.csv", tmp_path / "away.csv"


def test_cross_dataset_and_several_training_sets(studies, tmp_path, capsys):
    split = read(train(tmp_path / "cross", "--data", studies[0], "--eval_data", studies[1], *QUICK) / "split.json")
    assert (split["train"], split["test"]) == (["home/p0", "home/p1"], ["away/p0", "away/p1"])
    assert read(tmp_path / "cross/metrics.json")["people"] == 2
    both = train(tmp_path / "both", "--data", *studies, *QUICK)
    assert len(read(both / "metrics.json")["groups"]["dataset"]) == 2 == len(read(both / "split.json")["train"])
    capsys.readouterr()
    assert cli("evaluate", "--data", studies[0], "--model", tmp_path / "cross", "--split", "all", "--json") == 0
    assert json.loads(capsys.readouterr().out)["seen_in_training"] == ["p0", "p1"]


def test_what_cannot_work_stops_the_run(studies, dataset, tmp_path, capsys):
    (tmp_path / "twice.json").write_text('{"train": ["subject1", "subject2"], "test": ["subject2"]}')
    (tmp_path / "typo.json").write_text('{"train": ["subject1"], "test": ["subjetc2"]}')
    for flags, problem in (
        (["--data", dataset, "--split_file", tmp_path / "twice.json"], "subject2: in two parts"),
        (["--data", dataset, "--split_file", tmp_path / "typo.json"], "subjetc2"),
        (["--data", dataset, "--eval_data", dataset], "in two parts"),
        (["--data", dataset, "--folds", 2, "--test_share", 0.5], "give one"),
        (["--data", studies[0], "--labelled_fraction", 1], "needs a waveform"),
    ):
        assert cli("train", "vlphys", *QUICK, "--output_dir", tmp_path / "run", *flags) == 1
        assert problem in error_line(capsys)


def test_a_saved_split_serves_as_a_split_file(run, dataset, tmp_path):
    again = train(tmp_path / "again", "--data", dataset, *QUICK, "--split_seed", 3, "--split_file", run / "split.json")
    assert read(again / "split.json")["test"] == read(run / "split.json")["test"]


def test_cross_validation_pools_its_folds_and_resumes(dataset, tmp_path):
    flags = ["--data", dataset, *QUICK, "--folds", 2]
    pooled = read(train(tmp_path / "run", *flags) / "metrics.json")
    assert pooled["people"] == pooled["windows"] == 4
    assert pooled["mae_bpm"] == pytest.approx(sum(fold["mae_bpm"] for fold in pooled["folds"].values()) / 2, abs=1e-3)
    os.utime(tmp_path / "run/fold-1/metrics.json", (0, 0))
    (tmp_path / "run/fold-2/metrics.json").unlink()
    assert read(train(tmp_path / "run", *flags, "--resume_from_checkpoint", "latest") / "metrics.json") == pooled
    assert (tmp_path / "run/fold-1/metrics.json").stat().st_mtime == 0


@pytest.mark.parametrize(
    "recipe", sorted(path.name for path in ROOT.glob("recipes/*.py") if "run_recipe" in path.read_text())
)
def test_every_recipe_makes_a_valid_plan(recipe, monkeypatch):
    plans, extra = [], {"vlphys_cross_dataset.py": ["--eval_data", "b"], "vlphys_vipl_hr.py": ["--fold", "2"]}
    monkeypatch.setattr("vlphys.training.run.run", plans.append)
    monkeypatch.setattr(run_module, "run", plans.append)
    monkeypatch.setattr(sys, "argv", [recipe, "--data", "a", "--seed", "7", *extra.get(recipe, [])])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(ROOT / "recipes" / recipe), run_name="__main__")
    (plan,) = plans
    assert recipe.startswith(plan.method.name)
    assert (plan.run.data, plan.training.seed) == (["a"], 7)
