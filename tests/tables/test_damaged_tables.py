"""Whatever is done to an events table, a manifest or a signal table, it is read soundly or refused by name."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vlphys import VlphysError
from vlphys.data.readers import read_corpus
from vlphys.study.jobs import find_jobs
from vlphys.tables.bids import read_events
from vlphys.tables.signals import read_signal_table

PIECES = [
    *",;\t| \n\r\"'.-:e0#\x00é",
    "1e999",
    "nan",
    "n/a",
    "12:00:01.5",
    "1,5",
    "\n\n",
    "video",
    "onset",
    "time_s",
    "(ms)",
    "\ufeff",
]
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(["", *PIECES])), max_size=6)
ENCODINGS = st.sampled_from(["utf-8", "utf-8", "utf-16", "cp1252", "gbk"])


def events_are_sound(path):
    return all(not event.duration_s < 0 and not math.isinf(event.onset_s) for event in read_events(path))


def jobs_are_sound(path):
    return all(job.problem or 0 <= job.span_s[0] < job.span_s[1] for job in find_jobs([path]))


def recordings_are_sound(path):
    return all(recording.name and recording.subject for recording in read_corpus(path).recordings)


def signal_is_sound(path):
    signal = read_signal_table(path)
    return (
        len(signal.time_s) == len(signal.values)
        and (np.diff(signal.time_s) >= 0).all()
        and np.isfinite(signal.time_s).all()
    )


MANIFEST = "video,subject,start,end,fps,split\na.mp4,ann,1.5,20,30,train\nb.mp4,bo,,,,test\n"
TABLES = {
    "events": ("onset\tduration\ttrial_type\n0.5\t20\trest\n21\t30.25\ttask\n", events_are_sound),
    "study": (MANIFEST, jobs_are_sound),
    "dataset": (MANIFEST, recordings_are_sound),
    "signal": ("time_s,ppg\n" + "".join(f"{n / 50},{np.sin(n):.3f}\n" for n in range(12)), signal_is_sound),
}


@pytest.mark.parametrize("kind", TABLES)
@given(edits=EDITS, encoding=ENCODINGS)
def test_a_damaged_table_is_read_soundly_or_refused_by_name(kind, edits, encoding, tmp_path_factory):
    (text, is_sound), path = TABLES[kind], tmp_path_factory.getbasetemp() / "damaged.csv"
    for place, removed, added in edits:
        start = round(place * len(text))
        text = text[:start] + added + text[start + removed :]
    path.write_bytes(text.encode(encoding, "ignore"))
    try:
        assert is_sound(path)
    except VlphysError as error:
        assert edits
        assert "damaged.csv" in str(error)


@given(
    rows=st.lists(st.tuples(st.integers(0, 10**5), st.integers(1, 10**4)), min_size=1, max_size=5),
    delimiter=st.sampled_from(",;\t"),
    heading=st.sampled_from([str.lower, str.upper, str.title]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_manifests_spans_are_read_however_it_is_saved(rows, delimiter, heading, encoding, tmp_path_factory):
    spans, path = [(a / 100, (a + b) / 100) for a, b in rows], tmp_path_factory.getbasetemp() / "spans.csv"
    lines = [
        map(heading, ("video", "start", "end")),
        *((f"é{n}.mp4", f"{a:.2f}", f"{b:.2f}") for n, (a, b) in enumerate(spans)),
    ]
    text = "\r\n".join(map(delimiter.join, lines))
    path.write_bytes((text.replace(".", ",").replace(",mp4", ".mp4") if delimiter == ";" else text).encode(encoding))
    assert [(job.keys["video"], job.span_s) for job in find_jobs([path])] == [
        (f"é{n}.mp4", s) for n, s in enumerate(spans)
    ]
