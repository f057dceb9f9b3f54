"""Our figures beside the published ones, as Markdown, CSV and LaTeX."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..utils.files import staged
from .protocols import METRICS, Protocol, figure_of
from .running import Cell

CSV_COLUMNS = ["table", "row", "dataset", "metric", "ours", "ours_sd", "seeds", "published", "note"]
LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}


@dataclass(frozen=True)
class CellScores:
    """Our scores for one cell.

    `scores` has an entry for each seed that is finished; `note` says what is amiss.
    """

    cell: Cell
    scores: list[dict[str, Any]]
    note: str = ""

    def figures(self, metric: str) -> list[float]:
        return [value for scores in self.scores if (value := figure_of(scores, metric)) is not None]

    def shown(self, metric: str) -> str:
        values = self.figures(metric)
        digits = 3 if "_" in metric else 2
        spread = f" ± {np.std(values, ddof=1):.{digits}f}" if len(values) > 1 else ""
        return f"{np.mean(values):.{digits}f}{spread}" if values else "-"


class Grid(NamedTuple):
    """One table as text: its heading and its lines, and what is printed under it."""

    caption: str
    lines: list[list[str]]
    departures: list[str]


def write_tables(protocol: Protocol, results: Sequence[CellScores], notes: Sequence[str], folder: Path) -> list[Path]:
    """The CSV file has every cell. The other two have the datasets of which some row was run."""
    begun = {result.cell.column for result in results if not result.cell.lacks}
    shown = [result for result in results if result.cell.column in begun]
    tables = [_grid(protocol, list(part)) for _, part in groupby(shown, lambda result: result.cell.table.name)]
    contents = {
        "md": _markdown(protocol, tables, notes),
        "csv": _csv(protocol, results),
        "tex": "".join(f"% {note}\n" for note in notes) + "\n".join(_latex(*table) for table in tables),
    }
    for ending, content in contents.items():
        with staged(folder / f"{protocol.name}.{ending}") as scratch:
            scratch.write_text(content, encoding="utf-8", newline="")
    return [folder / f"{protocol.name}.{ending}" for ending in contents]


def _grid(protocol: Protocol, results: list[CellScores]) -> Grid:
    table = results[0].cell.table
    lines = [
        ["Row", "Data", *(f"{METRICS[m][0]}, {whose}" for m in table.metrics for whose in ("ours", "paper")), "Note"]
    ]
    for result in results:
        pairs = zip(table.metrics, result.cell.row.published[result.cell.column], strict=True)
        figures = [
            text for metric, published in pairs for text in (result.shown(metric), f"{published:g}".replace("nan", "-"))
        ]
        lines.append([result.cell.row.label, protocol.heading(result.cell.column), *figures, result.note])
    cells = [result.cell for result in results if not result.cell.lacks]
    departures = protocol.departures_of(
        table, (str(cell.row.method) for cell in cells), (cell.column for cell in cells)
    )
    return Grid(f"Table {table.name}: {table.title}", lines, departures)


def _markdown(protocol: Protocol, tables: list[Grid], notes: Sequence[str]) -> str:
    parts = [f"# {protocol.title}", "\n".join(f"- {note}" for note in [*notes, *protocol.choices])]
    for caption, (heading, *lines), departures in tables:
        rows = [heading, ["---"] * len(heading), *lines]
        parts += [f"## {caption}", "\n".join("| " + " | ".join(t.replace("|", r"\|") for t in r) + " |" for r in rows)]
        if departures:
            parts += ["This departs from the paper:", "\n".join(f"- {words}" for words in departures)]
    return "\n\n".join(parts) + "\n"


def _latex(caption: str, lines: list[list[str]], departures: list[str]) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[\\~^±&%$#_{}]", lambda match: LATEX.get(match[0], "\\" + match[0]), text)

    heading, *body = (" & ".join(map(escaped, line)) + r" \\" for line in lines)
    opening = [
        r"\begin{table}",
        rf"\caption{{{escaped(caption)}}}",
        rf"\begin{{tabular}}{{ll{'r' * (len(lines[0]) - 3)}l}}",
    ]
    closing = [r"\end{tabular}", *(rf"\par\footnotesize {escaped(words)}" for words in departures), r"\end{table}", ""]
    return "\n".join([*opening, r"\hline", heading, r"\hline", *body, r"\hline", *closing])


def _csv(protocol: Protocol, results: Sequence[CellScores]) -> str:
    """The figures are not rounded, since rounding them once more could give another digit than the other tables'."""
    writer = csv.writer(text := io.StringIO())
    writer.writerow(CSV_COLUMNS)
    for result in results:
        cell = result.cell
        for metric, published in zip(cell.table.metrics, cell.row.published[cell.column], strict=True):
            values = result.figures(metric)
            ours = [np.mean(values) if values else "", np.std(values, ddof=1) if values[1:] else ""]
            names = [cell.table.name, cell.row.label, protocol.heading(cell.column), METRICS[metric][0]]
            writer.writerow([*names, *ours, len(values), "" if np.isnan(published) else published, result.note])
    return text.getvalue()
