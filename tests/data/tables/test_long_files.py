"""A long file, whose middle pandas parses, gives what reading it line by line gives."""

import numpy as np
import pandas as pd
import pytest

from bamcafe_ext.data.tables import bulk, reader

ROWS = 400
TIMES = pd.date_range("2001-01-10", periods=ROWS, freq="7h")
VALUES = np.random.default_rng(0).normal(size=(ROWS, 2))
LAYOUTS = {  # the header, a row, and the overrides
    "dates": ("time,a,b", "{t},{0},{1:.2f}", {}),
    "semicolons": ("time;a;b", "{t:%d.%m.%Y %H:%M};{0:.3f};{1:.2f}", {}),
    "spaces": ("", " {t.year} {t.month:2} {t.day:2} {t.hour:2} {0:7.2f} {1:7.2f}", {}),
    "sites": ("site\tdate\thour\ta\tb", "{site}\t{t:%Y%m%d}\t{t:%H%M}\t{0:.2f}\t{1:.2e}", {"site": 1}),
    "quotes": ("name,t,a,b", '"Hill, {site}",{row},{0:.2f},"{1:.2f}"', {}),
    "pattern": ("day,hour,a,b", "{t:%y%m%d},{t:%H},{0:.2f},{1:.2f}", {"time": [1, 2], "time_format": "%y%m%d %H"}),
    "no time": ("a,b", "{0:.2f},{1:.2f}", {"time": False}),
}
ODD_CELLS = ["", "NA", "null", "Ice", "-999", "inf", "1,5", "1.234", "2*", "1 2", '"', "1e999", "True", "−1", "\x00"]
ODD_LINES = ["", "# moved", "#{}", " % {}", "{}{gap}7", "{}{gap}E", "{gap}", "{}\r{}", "{header}", "The end", "{}\n{}"]


@pytest.fixture
def outcomes(read, monkeypatch):
    """The frame or refusal of each way to read a text, and whether the first had to read it line by line."""
    monkeypatch.setattr(bulk, "_HEAD_LINES", 60)
    monkeypatch.setattr(bulk, "_TAIL_BYTES", 0)
    monkeypatch.setattr(bulk, "_BLOCK_BYTES", 1000)

    def outcome(text, overrides):
        try:
            frame = read(text, **overrides)
        except ValueError as error:
            return str(error)
        return frame.to_csv()

    def both(text, overrides):
        calls, read_text = [], reader.read_text
        with monkeypatch.context() as patch:
            patch.setattr(reader, "read_text", lambda *arguments: calls.append(1) or read_text(*arguments))
            first, was_slow = outcome(text, overrides), bool(calls)
            patch.setattr(reader, "read_in_bulk", lambda *_: None)
            return first, first if was_slow else outcome(text, overrides), was_slow

    return both


def lines_of(layout):
    header, row, _ = LAYOUTS[layout]
    rows = [row.format(*VALUES[at], t=t, row=at, site=f"0{at % 2}7") for at, t in enumerate(TIMES)]
    return [header, *(row.replace(".", ",").replace(",", ".", 2) if ";" in row else row for row in rows)]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_clean_rows_are_left_to_pandas(outcomes, layout, ending):
    text = ending.join(["Made up", "", *lines_of(layout), "", "The end"])
    in_bulk, by_line, was_slow = outcomes(text, LAYOUTS[layout][2])
    assert not was_slow
    assert in_bulk == by_line
    assert in_bulk.count("\n") == ROWS + 1


@pytest.mark.parametrize("layout", LAYOUTS)
def test_whatever_is_odd_in_the_middle_is_read_as_it_would_be_line_by_line(outcomes, layout):
    lines = lines_of(layout)
    gap = next((gap for gap in ";\t," if gap in lines[0]), " ")
    start = lines[200].rpartition(gap)[0]
    odd = [start, *(start + gap + cell for cell in ODD_CELLS)]
    for line in odd + [line.format(lines[200], lines[200], gap=gap, header=lines[0]) for line in ODD_LINES]:
        in_bulk, by_line, _ = outcomes("\n".join([*lines[:200], line, *lines[201:]]), LAYOUTS[layout][2])
        assert in_bulk == by_line, line
