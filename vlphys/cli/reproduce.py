"""`vlphys reproduce`: a paper's tables, with our figures beside the published ones."""

import argparse
import logging
from collections import Counter
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..reproduction.protocols import paper_names, read_protocol
from ..utils.errors import VlphysError, counted
from .common import print_error

if TYPE_CHECKING:
    from ..reproduction.running import Cell, Reproduction

logger = logging.getLogger(__name__)

SET_BY_THE_PROTOCOL = ("seed", "eval_data", "split_file", "split_seed", "folds", "fold", "test_share", "push_to_hub")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Any other flag, such as --backbone or --max_steps, goes to each method that has it."
    parser.add_argument("paper", help=f"{', '.join(paper_names())}, or a protocol file")
    parser.add_argument("--data", nargs="+", action="extend", default=[], help="datasets, each as PATH or NAME=PATH")
    parser.add_argument("--list", action="store_true", help="show the rows that can run, count the rest, and stop")
    parser.add_argument("--tables", nargs="+", default=[], help="only these tables")
    parser.add_argument("--rows", nargs="+", default=[], help="only the rows with these labels")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="(0)")
    parser.add_argument("--preset", choices=("paper", "small"), default="paper", help="`small` needs no GPU (paper)")
    parser.add_argument("--backbones", nargs="+", default=[], metavar="NAME=FOLDER", help="for rows with their own")
    parser.add_argument("--output_dir", type=Path, help="(runs/reproduce/PAPER)")
    parser.add_argument("--skip_damaged", action="store_true", help="leave out recordings that cannot be used")
    parser.add_argument("--cache_dir", help="where crops are kept")
    parser.add_argument("--workers", type=int, help="processes that track faces")
    parser.set_defaults(run=run, other_flags=[])


def run(arguments: argparse.Namespace) -> int:
    from accelerate.state import PartialState

    from ..reproduction.running import Reproduction, is_first_process, list_cells, match_datasets

    protocol = read_protocol(arguments.paper)
    data, backbones = match_datasets(protocol, arguments.data), dict(b.partition("=")[::2] for b in arguments.backbones)
    _check_other_flags(arguments.other_flags)
    flags_for = cache(partial(_flags_for, arguments=arguments))
    cells = list_cells(protocol, data, flags_for, backbones, arguments.tables, arguments.rows)
    folder = arguments.output_dir or Path("runs", "reproduce", protocol.name)
    shared = {"cache_dir": arguments.cache_dir, "workers": arguments.workers}
    study, seeds = Reproduction(protocol, data, folder, shared, arguments.skip_damaged), sorted(set(arguments.seeds))
    only_lists, ready = arguments.list or not data, [cell for cell in cells if not cell.lacks]
    for cell in ready:
        if is_first_process():
            finished = all(study.stored_scores(cell, seed) for seed in seeds)
            print(f"{_name(study, cell)}: {'finished' if finished else 'to run'}", flush=True)
    if only_lists:
        for lacks, count in Counter(cell.lacks for cell in cells if cell.lacks).most_common():
            print(f"{counted(count, 'more row')}: {lacks}")
        return 0
    if not ready:
        raise VlphysError(
            f"no row can be run: {Counter(cell.lacks for cell in cells).most_common(1)[0][0]}; see --list"
        )

    failures: dict[int, str] = {}
    for cell, seed in ((cell, seed) for cell in ready for seed in seeds):
        if study.stored_scores(cell, seed) is None:
            logger.info("Running %s, seed %d", _name(study, cell), seed)
            try:
                study.fill(cell, seed)
            except VlphysError as error:  # one row that fails must not cost the others
                failures[id(cell)] = f"failed: {error}"
                print_error(VlphysError(f"{_name(study, cell)}: {error}"))
            if is_first_process():
                _write(study, cells, seeds, failures, arguments)
    if is_first_process():
        print("\n".join(f"Wrote {path}" for path in _write(study, cells, seeds, failures, arguments)))
    PartialState().destroy_process_group()
    return int(bool(failures))


def _counts(scores: dict[str, Any], metrics: list[str]) -> str:
    """For a table of breathing and variability, on how many of the recordings it stands."""
    if not any("_" in metric for metric in metrics):
        return ""
    counts = sorted({round(row["recordings"] * row["all"]["coverage"]) for row in scores["vitals"].values()} or {0})
    span = " to ".join(map(str, dict.fromkeys([counts[0], counts[-1]])))
    return f"{span} of {counted(len(scores['recordings']), 'recording')}"


def _name(study: "Reproduction", cell: "Cell") -> str:
    return f"Table {cell.table.name}, {cell.row.label}, {study.protocol.heading(cell.column)}"


def _check_other_flags(argv: list[str]) -> None:
    from ..modeling.registry import METHODS
    from .train import known_flags

    parsed = [known_flags(method, argv) for method in METHODS] if argv else []
    if unknown := [word for word in argv if all(word in rest for _, rest in parsed)]:
        raise VlphysError(f"unknown argument {unknown[0]}; see --help")
    if fixed := [name for flags, _ in parsed for name in flags if name in SET_BY_THE_PROTOCOL]:
        raise VlphysError(f"--{fixed[0]}: " + ("give --seeds" if fixed[0] == "seed" else "the protocol decides this"))


def _flags_for(method: str, arguments: argparse.Namespace) -> dict[str, Any]:
    from .train import known_flags

    return ({"preset": "paper"} if arguments.preset == "paper" else {}) | known_flags(method, arguments.other_flags)[0]


def _write(
    study: "Reproduction",
    cells: list["Cell"],
    seeds: list[int],
    failures: dict[int, str],
    arguments: argparse.Namespace,
) -> list[Path]:
    from ..data.splits import subjects_of
    from ..reproduction.report import CellScores, write_tables

    results = []
    for cell in cells:
        scores = [found for seed in seeds if (found := study.stored_scores(cell, seed))]
        skipped = {name for found in scores for name in found["skipped"]}
        remarks = [cell.lacks, failures.get(id(cell)) or (not cell.lacks and len(scores) < len(seeds) and "unfinished")]
        remarks += [not all(found["learned"] for found in scores) and "did not learn"]
        remarks += [bool(skipped) and f"{counted(len(skipped), 'recording')} skipped"]
        remarks += [_counts(scores[0], cell.table.metrics)] if scores else []
        results.append(CellScores(cell, scores, "; ".join(str(remark) for remark in remarks if remark)))
    flags = " ".join(["--preset", arguments.preset, *arguments.other_flags])
    notes = [f"Our figures are means over the seeds {', '.join(map(str, seeds))}, trained with `{flags}`."]
    for name, given in study.data.items():
        sizes = counted(len(given.corpus.recordings), "recording"), counted(len(subjects_of(given.corpus)), "subject")
        notes.append(
            f"The data for {study.protocol.datasets[name].title} is {given.corpus.title}: {' of '.join(sizes)}."
        )
    return write_tables(study.protocol, results, notes, study.folder)
