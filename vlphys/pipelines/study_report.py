"""One HTML page that compares the phases and conditions of a study across its subjects."""

from collections import defaultdict
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..data.tables.table import plain_name
from ..utils.files import staged
from .plot import BLUE, GREY, as_data_url
from .tables import COLUMNS, Row

VITALS = {"heart_rate_bpm": "Heart rate, bpm", "breathing_rate_per_min": "Breathing, per min", "rmssd_ms": "RMSSD, ms"}
NO_FACTORS = {"video", "signal", "subject", "onset", "duration", "start", "end", "events", "reference", "fps"}
MAX_LEVELS, MAX_PROBLEMS_LISTED = 12, 200
STYLE = """body { font: 15px/1.45 system-ui, sans-serif; max-width: 64rem; margin: 2rem auto; padding: 0 1rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; } img { width: 100%; }
th, td { padding: .3rem .8rem; border-bottom: 1px solid #ddd; text-align: left; } small { color: #666; }"""
BySubject = dict[str, dict[str, float]]  # a vital's mean, by level of a factor and then by subject


def write_study_report(rows: list[Row], summary: str, path: Path) -> None:
    """From the rows of the study's table. A factor is any column of the user's with 2 to 12 values."""
    theirs = [name for name in dict.fromkeys(n for row in rows for n in row) if name not in COLUMNS["table"]]
    factors = [n for n in theirs if plain_name(n) not in NO_FACTORS and 1 < len({r.get(n) for r in rows}) <= MAX_LEVELS]
    models = ", ".join(sorted({f"{row['model']} (vlphys {row['version']})" for row in rows if row["model"]}))
    parts = [f"<h1>Study report</h1><p>{escape(summary)}. Model: {escape(models)}. For research, not diagnosis.</p>"]
    for factor in sorted(factors, key=lambda name: name != "trial_type") or [""]:
        means = {vital: found for vital in VITALS if (found := _means(rows, factor, vital))}
        if means:
            title = f"By {escape(factor)}" if factor else "All recordings"
            parts += [f'<h2>{title}</h2><img alt="{title}" src="{as_data_url(_figure(means))}">', _table(means)]
    if problems := [row for row in rows if row["heart_rate_bpm"] is None]:
        names = [(" ".join(str(row.get(n) or "") for n in (theirs[0], "trial_type")), row) for row in problems]
        items = [f"<li>{escape(name)}: {escape(row['reason'])}</li>" for name, row in names[:MAX_PROBLEMS_LISTED]]
        parts.append(f"<h2>Without a heart rate: {len(problems)}</h2><ul>{''.join(items)}</ul>")
    with staged(path) as scratch:
        head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>Study report</title><style>{STYLE}</style>'
        scratch.write_text("\n".join([head, *parts]), encoding="utf-8", errors="replace")


def _means(rows: list[Row], factor: str, vital: str) -> BySubject:
    """Without a column `subject`, each recording counts as one."""
    values: dict[str, Any] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        subject = next((v for name, v in row.items() if plain_name(name) == "subject" and v), next(iter(row.values())))
        if row[vital] is not None:
            values[str(row.get(factor, "all"))][f"{subject} {row['face']}"].append(row[vital])
    return {level: {who: float(np.mean(own)) for who, own in found.items()} for level, found in values.items()}


def _figure(means: dict[str, BySubject]) -> Figure:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    for number, (vital, levels) in enumerate(means.items(), start=1):
        axes, subjects = figure.add_subplot(1, len(VITALS), number), {s for found in levels.values() for s in found}
        table = np.array([[found.get(subject, np.nan) for subject in subjects] for found in levels.values()])
        axes.plot(table, ".-", color=GREY, linewidth=0.8, alpha=0.7)
        axes.plot(np.nanmean(table, axis=1), "o-", color=BLUE, linewidth=2)
        axes.set_xticks(range(len(levels)), list(levels), rotation=30 * (len(levels) > 3), parse_math=False)
        axes.set(title=VITALS[vital], xlim=(-0.4, len(levels) - 0.6))
    return figure


def _table(means: dict[str, BySubject]) -> str:
    """Each level's mean over subjects, and its paired change from the first level."""
    lines = ["<tr><th></th>" + "".join(f"<th>{VITALS[vital]}</th><th>Change</th>" for vital in means) + "</tr>"]
    levels = list(dict.fromkeys(level for found in means.values() for level in found))
    for level in levels:
        cells = []
        for found in means.values():
            own, first = found.get(level, {}), found.get(levels[0], {})
            changes = [own[who] - first[who] for who in own if who in first and level != levels[0]]
            cells += [_mean_and_spread(list(own.values()), ".1f"), _mean_and_spread(changes, "+.1f")]
        lines.append(f"<tr><th>{escape(level)}</th>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>")
    note = f"Mean ± SD over subjects, each a grey line. The change is within each subject, from {escape(levels[0])}."
    return f"<table>{''.join(lines)}</table><small>{note}</small>"


def _mean_and_spread(values: list[float], form: str) -> str:
    spread = f" ± {np.std(values, ddof=1):.1f}" if len(values) > 1 else ""
    return f"{np.mean(values):{form}}{spread} <small>n={len(values)}</small>" if values else ""
