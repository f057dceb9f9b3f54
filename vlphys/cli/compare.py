"""`vlphys compare`."""

import argparse
import csv
import html
from pathlib import Path
from typing import Any

from ..utils.errors import VlphysError
from ..utils.files import as_cell, staged

PAGE = """\
<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Runs of vlphys</title>
<style>
  body {{ font: 15px/1.45 system-ui, sans-serif; margin: 2rem; }}
  table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; }}
  th, td {{ padding: .3rem .8rem; border-bottom: 1px solid #ddd; text-align: left; }}
</style>
<h1>Runs of vlphys</h1>
<p>The scores are those of each run's test subjects. <code>mae_bpm</code> is the heart rate's mean absolute error,
<code>window_r</code> the waveform's correlation with the sensor, and <code>coverage</code> the share of windows that
get a rate. The columns that begin with <code>corruptions</code> are means over all conditions.
For research, not diagnosis.</p>
<table>
{rows}
</table>
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="the folders of finished runs")
    parser.add_argument("--table", type=Path, metavar="FILE.csv", help="write the rows as a table")
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="write them as a page")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from ..evaluation.comparison import compare_runs

    for path, suffix in ((arguments.table, ".csv"), (arguments.report, ".html")):
        if path and path.suffix.lower() != suffix:
            raise VlphysError(f"{path}: end the name in {suffix}")
    rows = compare_runs(arguments.runs)
    names = [name for name in rows[0] if any(row[name] not in (None, "") for row in rows)]
    lines = [names, *([_shown(row[name]) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
    if arguments.table:
        with staged(arguments.table) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([list(rows[0]), *(map(as_cell, row.values()) for row in rows)])
    if arguments.report:
        table = [_html_row("th", names), *(_html_row("td", line) for line in lines[1:])]
        with staged(arguments.report) as scratch:
            scratch.write_text(PAGE.format(rows="\n".join(table)), encoding="utf-8")
    return 0


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "-" if value in (None, "") else f"{value:,}" if isinstance(value, int) else str(value)
