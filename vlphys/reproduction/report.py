"""Our figures beside the published ones, as Markdown, CSV and LaTeX."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ..utils.files import staged
from .cells import Cell
from .protocols import METRICS, Protocol, figure_of

CSV_COLUMNS = ["table", "row", "dataset", "metric", "ours", "ours_sd", "seeds", "published", "note"]
LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}


@dataclass(frozen=True)
class Result:
    """Attributes: `scores` has an entry for each seed that is finished; `note` says what is amiss."""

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


def write_tables(protocol: Protocol, results: Sequence[Result], notes: Sequence[str], folder: Path) -> list[Path]:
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


def _grid(protocol: Protocol, results: list[Result]) -> tuple[str, list[list[str]]]:
    table = results[0].cell.table
    lines = [
        ["Row", "Data", *(f"{METRICS[m][0]}, {whose}" for m in table.metrics for whose in ("ours", "paper")), "Note"]
    ]
    for result in results:
        pairs = zip(table.metrics, result.cell.row.published[result.cell.column], strict=True)
        figures = [text for metric, published in pairs for text in (result.shown(metric), f"{published:g}")]
        lines.append([result.cell.row.label, protocol.heading(result.cell.column), *figures, result.note])
    return f"Table {table.name}: {table.title}", lines


def _markdown(protocol: Protocol, tables: list[tuple[str, list[list[str]]]], notes: Sequence[str]) -> str:
    parts = [f"# {protocol.title}", "\n".join(f"- {note}" for note in [*notes, *protocol.choices])]
    for caption, (heading, *lines) in tables:
        rows = [heading, ["---"] * len(heading), *lines]
        parts += [f"## {caption}", "\n".join("| " + " | ".join(t.replace("|", r"\|") for t in r) + " |" for r in rows)]
    return "\n\n".join(parts) + "\n"


def _latex(caption: str, lines: list[list[str]]) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[\\~^±&%$#_{}]", lambda match: LATEX.get(match[0], "\\" + match[0]), text)

    heading, *body = (" & ".join(map(escaped, line)) + r" \\" for line in lines)
    opening = [
        r"\begin{table}",
        rf"\caption{{{escaped(caption)}}}",
        rf"\begin{{tabular}}{{ll{'r' * (len(lines[0]) - 3)}l}}",
    ]
    return "\n".join([*opening, r"\hline", heading, r"\hline", *body, r"\hline", r"\end{tabular}", r"\end{table}", ""])


def _csv(protocol: Protocol, results: Sequence[Result]) -> str:
    """The figures are not rounded, since rounding them once more could give another digit than the other tables'."""
    writer = csv.writer(text := io.StringIO())
    writer.writerow(CSV_COLUMNS)
    for result in results:
        cell = result.cell
        for metric, published in zip(cell.table.metrics, cell.row.published[cell.column], strict=True):
            values = result.figures(metric)
            ours = [np.mean(values) if values else "", np.std(values, ddof=1) if values[1:] else ""]
            names = [cell.table.name, cell.row.label, protocol.heading(cell.column), METRICS[metric][0]]
            writer.writerow([*names, *ours, len(values), published, result.note])
    return text.getvalue()
