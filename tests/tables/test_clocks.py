"""One pulse, under every usual clock, encoding and file format."""

from datetime import UTC, datetime, timedelta

import edfio
import numpy as np
import openpyxl
import pytest
from helpers import cli, error_line, printed_json
from hypothesis import given, settings
from hypothesis import strategies as st

from vlphys.tables.signals import read_signal_table

START = datetime(2024, 3, 9, 23, 59, 55, tzinfo=UTC)
CLOCKS = {
    "time_s": lambda t: f"{t:.4f}",
    "Time (ms)": lambda t: f"{1000 * t:.1f}",
    "time [us]": lambda t: f"{1e6 * t:.0f}",
    "timestamp": lambda t: (START + timedelta(seconds=t)).isoformat(timespec="milliseconds"),
    "Date/Time": lambda t: f"{START + timedelta(seconds=t):%Y-%m-%d %H:%M:%S.%f}",
    "Time": lambda t: f"{START + timedelta(seconds=t):%H:%M:%S.%f}",
    "unix": lambda t: f"{START.timestamp() + t:.4f}",
    "epoch": lambda t: f"{1e3 * (START.timestamp() + t):.0f}",
    "Timestamp": lambda t: f"{1e6 * (START.timestamp() + t):.0f}",
    "time": lambda t: f"{1e9 * (START.timestamp() + t):.0f}",
}


def pulse(time_s):
    return np.sin(2 * np.pi * 94 / 60 * time_s).round(3)


@settings(max_examples=80)
@given(
    clock=st.sampled_from(list(CLOCKS)),
    rate_hz=st.sampled_from([25, 64, 125]),
    encoding=st.sampled_from(["utf-8", "utf-16", "cp1252", "cp850", "mac_roman"]),
    delimiter=st.sampled_from(",;\t"),
    blank=st.integers(1, 200),
)
def test_any_clock_in_any_encoding_with_a_blank_time(tmp_path_factory, clock, rate_hz, encoding, delimiter, blank):
    time_s, path = np.arange(10 * rate_hz) / rate_hz, tmp_path_factory.mktemp("clock") / "export.csv"
    rows = [[clock, "PPG", "Note"], *([CLOCKS[clock](t), str(pulse(t)), "36 °C, müde"[::2]] for t in time_s)]
    rows[1][2], rows[1 + blank][0] = "Anfang für José", ""
    path.write_bytes(
        "\r\n".join(delimiter.join(cell.replace(",", "") for cell in row) for row in rows).encode(encoding)
    )
    signal = read_signal_table(path)
    assert len(signal.values) >= len(time_s) - 1
    np.testing.assert_allclose(signal.values, pulse(signal.time_s - signal.time_s[0]), atol=0.02)


def test_other_layouts_give_the_rate_and_say_what_was_taken(tmp_path, capsys):
    time_s = np.arange(20 * 64) / 64
    np.savetxt(tmp_path / "bare.csv", np.c_[time_s, pulse(time_s)], "%.5f", ",")
    np.savetxt(tmp_path / "BVP.csv", np.r_[START.timestamp(), 64, pulse(time_s)], "%.6f")
    units = "Time,PPG,Skin\nms,mV,degC"
    np.savetxt(
        tmp_path / "units.csv", np.c_[1e3 * time_s, pulse(time_s), 0 * time_s], "%.3f", ",", header=units, comments=""
    )
    book = openpyxl.Workbook()
    for row in [("Time (s)", "Pleth"), *zip(time_s.tolist(), pulse(time_s).tolist(), strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "sheet.xlsx")
    edfio.Edf([edfio.EdfSignal(time_s, 64, label="Temp"), edfio.EdfSignal(pulse(time_s), 64, label="Pleth")]).write(
        tmp_path / "a.edf"
    )
    edfio.Bdf([edfio.BdfSignal(pulse(time_s), 64, label="Plet")]).write(tmp_path / "a.bdf")
    assert cli("vitals", *sorted(tmp_path.iterdir()), "--json") == 0
    found = printed_json(capsys)
    assert [result["heart_rate_bpm"] for result in found] == pytest.approx([94] * 6, abs=0.2)
    assert all(result["column"] and result["clock"] for result in found)


def test_seconds_under_a_heading_of_milliseconds_are_named_as_such(tmp_path, capsys):
    time_s = np.arange(600) / 30
    np.savetxt(tmp_path / "a.csv", np.c_[time_s, pulse(time_s)], "%.4f", ",", header="time_ms,ppg", comments="")
    assert cli("vitals", tmp_path / "a.csv") == 1
    assert "time_s" in error_line(capsys)


@pytest.mark.parametrize(
    ("header", "row", "ending"),
    [
        ("time,ppg", "0 days 00:00:{s:09.6f},{ppg}", ""),
        ("'Elapsed time','PLETH'\n'hh:mm:ss.mmm','mV'", "'0:{s:06.3f}',{ppg}", ""),
        ("'Time and date','PLETH'", "'[{at:%H:%M:%S.%f %d/%m/%Y}]',{ppg}", ""),
        ("", "{at:%H:%M:%S.%f} -> {ppg}", ""),
        ("", "{at:%Y-%m-%d %H:%M:%S.%f} {ppg}", ""),
        ("", "{at:%d/%m/%Y %H:%M:%S.%f} {ppg}", ""),
        ("time,ppg", "{at:%Y%m%d%H%M%S.%f},{ppg}", ""),
        ("time,ppg", "{at:%Y-%m-%d_%H-%M-%S-%f},{ppg}", ""),
        ("Ticks,PPG", "{ticks},{ppg}", ""),
        ("millis,ppg", "{counter},{ppg}", ""),
        ("PPG (50 Hz)", "{ppg}", ""),
        ('# {"sampling rate": 50}', "{sequence}\t{ppg}", ""),
        ("time_s,ppg", "{s},{ppg}", "1"),
        ("time_s,ppg\n-0.02,{first}\nMARKER", "{s},{ppg}", ""),
    ],
)
def test_the_layouts_of_recorders_and_scripts(header, row, ending, tmp_path):
    rows = []
    for number in range(1000):
        counts = {"ticks": 6384 * 10**14 + 200_000 * number, "counter": (60_000 + 20 * number) % 2**16}
        at = START + timedelta(seconds=number / 50)
        rows.append(row.format(s=number / 50, at=at, ppg=pulse(number / 50), sequence=number % 16, **counts))
    (tmp_path / "export.txt").write_text("\n".join([header.replace("{first}", "0"), *rows, ending]))
    signal = read_signal_table(tmp_path / "export.txt")
    np.testing.assert_allclose(np.diff(signal.time_s), 0.02, atol=1e-4)
    np.testing.assert_allclose(signal.values[-1000:], pulse(np.arange(1000) / 50))


def test_a_clock_that_was_set_midway_is_named(tmp_path, capsys):
    time_s = np.arange(600) / 30
    table = np.c_[time_s + 1.7e9 * (time_s >= 10), pulse(time_s)]
    np.savetxt(tmp_path / "a.csv", table, "%.4f", ",", header="time_s,ppg", comments="")
    assert cli("vitals", tmp_path / "a.csv") == 1
    assert "line 302: time_s jumps" in error_line(capsys)
