import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vlphys import VlphysError
from vlphys.data.readers import read_corpus
from vlphys.tables.signals import read_signal_table


@given(
    values=st.lists(st.floats(-5e3, 5e3).map(lambda value: round(value, 3)), min_size=3, max_size=9),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    header=st.sampled_from([["time_s", "ppg"], ["Time (s)", " PPG "]]),
    title=st.sampled_from([[], [["Export of ppg, May"], []]]),
)
def test_a_signal_reads_the_same_however_it_is_saved(
    tmp_path_factory, values, delimiter, decimal, encoding, newline, header, title
):
    rows = [
        [f"{number:.3f}".replace(".", decimal) for number in (index / 50, value)] for index, value in enumerate(values)
    ]
    text, path = io.StringIO(), tmp_path_factory.mktemp("table") / "signal.csv"
    csv.writer(text, delimiter=delimiter, lineterminator=newline).writerows(
        [*title, header, rows[0], ["", ""], *rows[1:]]
    )
    path.write_bytes(text.getvalue().encode(encoding))
    signal = read_signal_table(path)
    np.testing.assert_allclose(signal.values, values)
    np.testing.assert_allclose(signal.time_s, np.arange(len(values)) / 50)


@given(st.text('time_s,ppg;"\n0123456789.-e \x00é', max_size=60))
def test_any_text_is_read_or_refused_by_name(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("table") / "signal.csv"
    path.write_text("time_s,ppg\n" + text, encoding="utf-8")
    try:
        assert np.isfinite(read_signal_table(path).time_s).all()
    except VlphysError as error:
        assert "signal.csv" in str(error)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("time_ms;ppg\n0;1,234\n20;2,345", "line 2: ppg '1,234' is ambiguous"),
        ("time_s,ppg\n0,00,1,5\n0,02,1,7", "line 2: has more cells"),
        ("time_s,ppg\n0,1\n0.02,high", "line 3: ppg 'high' is not a number"),
        ("time_s,ppg\n#REF!,1\n0.02,2", "line 2: time_s '#REF!' is not a number"),
        ("time_s,ppg\n0.04,1\n0.02,2", "line 3: time_s goes back"),
        ("time_s,left,right\n0,1,5\n0.02,2,3\n0.04,1,4", "--column"),
        ("ppg\n1\n2", "sampling rate"),
        ("ppg\ninf\n64\n65\n61\n66", "sampling rate"),
    ],
)
def test_what_is_ambiguous_is_named(text, problem, tmp_path):
    (tmp_path / "signal.csv").write_text(text)
    with pytest.raises(VlphysError) as caught:
        read_signal_table(tmp_path / "signal.csv")
    assert problem in str(caught.value)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("video,subject,split\na.mp4,Ann,train\nb.mp4,ann,test", "line 3: ann is in two parts"),
        ("video,subject\na.mp4,Ann\n.\\a.mp4,Bo", "listed twice"),
        ("video,subject\na.mp4,", "line 2: video and subject"),
        ("video,person\na.mp4,Ann", "no column subject"),
        ("video,subject,split\na.mp4,Ann,exam", "'exam' is none of"),
        ("video,subject\na.mp4,Jos\xe9", "line 2: not UTF-8"),
    ],
)
def test_a_faulty_manifest_is_named(text, problem, tmp_path):
    (tmp_path / "study.csv").write_bytes(text.encode("cp1252"))
    with pytest.raises(VlphysError) as caught:
        read_corpus(tmp_path / "study.csv")
    assert problem in str(caught.value)


def test_a_path_from_another_machine_is_found_beside_the_manifest(tmp_path):
    (tmp_path / "clips").mkdir()
    (tmp_path / "clips/a.mp4").touch()
    (tmp_path / "study.csv").write_text("video,subject\nC:\\Users\\ann\\study\\clips\\a.mp4,Ann")
    assert read_corpus(tmp_path / "study.csv").recordings[0].video.path == tmp_path / "clips/a.mp4"


@pytest.mark.parametrize("footer", ["", "Total,,9000", "End of recording\nSamples: 50"])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time_s,ppg,note", "{time},{value},"),
        ("time_s,ppg,note", "{time} s,{value},"),
        ("person,time_s,ppg", "Ann,{time},{value}"),
        ("time_s,state,ppg", "{time},rest,{value}"),
    ],
)
def test_a_footer_is_left_out_and_no_row_of_values_with_it(header, row, footer, tmp_path):
    rows = [row.format(time=number / 25, value=number % 7) for number in range(50)]
    (tmp_path / "signal.csv").write_text("\n".join([header, *rows, footer]))
    signal = read_signal_table(tmp_path / "signal.csv")
    np.testing.assert_allclose([signal.time_s, signal.values], [np.arange(50) / 25, np.arange(50) % 7])


def test_a_manifest_may_be_fenced_and_end_in_totals(tmp_path):
    (tmp_path / "study.csv").write_text("```csv\nvideo,subject,split\na.mp4,Ann,Train.\nb.mp4,Bo,test\nTotal,,\n```")
    assert [recording.subject for recording in read_corpus(tmp_path / "study.csv").recordings] == ["Ann", "Bo"]
