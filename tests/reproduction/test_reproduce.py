import csv
from dataclasses import replace

import pytest
from helpers import cli, error_line

from vlphys.reproduction import running
from vlphys.reproduction.protocols import paper_names, read_protocol
from vlphys.reproduction.report import CellScores, write_tables
from vlphys.reproduction.running import Cell
from vlphys.signal.classical import CLASSICAL
from vlphys.training.plan import resolve_plan

SHORT = ["--preset", "small", "--max_steps", 1, "--per_device_train_batch_size", 2, "--workers", 1]
SHORT += ["--backbone", "tiny", "--disable_tqdm", "true"]
SOME_ROWS = {
    "vlphys": ["--data", "DATA", "pure=DATA", "--tables", "1", "2", "3", "--rows", "POS", "VL-phys"],
    "lfa_rea": ["--data", "DATA", "--tables", "I", "--rows", "LFA-REA", "--clip_frames", 64],
    "lstc": ["--data", "DATA", "--tables", "2"],
    "gideon_stent": ["--data", "v4v=DATA", "--rows", "baseline", "confidence"],
    "slf_rpm": ["--data", "DATA", "--tables", "2"],
}


def table_of(folder, paper):
    with (folder / f"{paper}.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("paper", paper_names())
def test_every_row_has_flags_that_its_method_takes_in_both_presets(paper):
    rows = [row for table in read_protocol(paper).tables for row in table.rows if row.method not in (None, *CLASSICAL)]
    for method, flags in {(row.method, str(row.flags)): (row.method, row.flags) for row in rows}.values():
        for preset in ({}, {"preset": "paper"}):
            given = preset | flags | ({"backbone": "some/clip"} if method == "vlphys" else {})
            settings = resolve_plan(method, given).settings
            assert all(getattr(settings, name, value) == value for name, value in flags.items() if name != "template")


@pytest.mark.parametrize("paper", paper_names())
def test_a_paper_runs_end_to_end(paper, dataset, tmp_path):
    flags = [str(flag).replace("DATA", str(dataset)) for flag in SOME_ROWS[paper]]
    assert cli("reproduce", paper, *flags, *SHORT, "--output_dir", tmp_path) == 0
    errors = [line for line in table_of(tmp_path, paper) if line["metric"] == "MAE"]
    assert all(bool(line["ours"]) != line["note"].startswith(("needs", "not in")) for line in errors)
    assert all(float(line["ours"]) < 3 for line in errors if line["row"] == "POS" and line["ours"])
    ours = next(line for line in errors if line["ours"])
    for ending, between in (("md", " | "), ("tex", " & ")):
        beside = f"{float(ours['ours']):.2f}{between}{float(ours['published']):g}"
        assert beside in (tmp_path / f"{paper}.{ending}").read_text()
    assert paper != "vlphys" or " of 1 recording" in (tmp_path / f"{paper}.md").read_text()


def written(method, mae_bpm, folder):
    """The Markdown file of LFA-REA's first row, had this method scored so in it."""
    protocol = read_protocol("lfa_rea")
    cell = Cell(protocol.tables[0], replace(protocol.tables[0].rows[0], method=method), "ubfc")
    write_tables(protocol, [CellScores(cell, [{"mae_bpm": mae_bpm}])], [], folder)
    return (folder / "lfa_rea.md").read_text()


def test_a_figure_is_rounded_once(tmp_path):
    assert "| 0.32 |" in written("lfa_rea", 0.32497, tmp_path)
    assert f"{float(table_of(tmp_path, 'lfa_rea')[0]['ours']):.2f}" == "0.32"


@pytest.mark.parametrize(
    ("method", "words"), [("physformer", "halve or double"), ("sinc", "last epoch"), ("tscan", "Adadelta")]
)
def test_what_departs_from_a_rivals_code_stands_under_its_table(method, words, tmp_path):
    assert words in written(method, 1.0, tmp_path).rpartition("|\n")[2]


def test_after_an_interruption_no_finished_row_is_repeated(dataset, tmp_path, monkeypatch):
    started, run = [], running.run

    def interrupted_once(plan):
        started.append((plan.method.name, plan.training.seed))
        if len(started) == 2:
            raise KeyboardInterrupt
        return run(plan)

    monkeypatch.setattr(running, "run", interrupted_once)
    flags = ["lstc", "--data", dataset, "--rows", "LSTC-rPPG", "--seeds", 0, 1, *SHORT, "--output_dir", tmp_path]
    assert [cli("reproduce", *flags) for _ in range(3)] == [130, 0, 0]
    assert started == [("lstc", 0), ("lstc", 1), ("lstc", 1)]  # the two tables share their runs
    assert {line["seeds"] for line in table_of(tmp_path, "lstc") if line["metric"] == "MAE"} == {"2"}


def test_it_lists_what_each_row_lacks_and_names_a_wrong_flag(dataset, tmp_path, capsys):
    assert cli("reproduce", "VL-phys", "--data", dataset, "--list", "--output_dir", tmp_path) == 0
    listed = capsys.readouterr().out
    assert "Table 1, SiNC, UBFC-rPPG: to run" in listed.partition("more row")[0]
    assert "PURE: " not in listed
    assert "more rows: needs PURE" in listed
    assert ": needs --backbones clip=" in listed
    assert not list(tmp_path.iterdir())
    for flags, named in (
        (["--max_step", 1], "--max_step"),
        (["--tables", 99], "choose from"),
        (["--folds", 3], "protocol"),
    ):
        assert cli("reproduce", "lstc", "--data", dataset, *flags) == 1
        assert named in error_line(capsys)
