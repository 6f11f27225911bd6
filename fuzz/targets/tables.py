"""read_table: any file is refused, or gives a frame of the documented form."""

import gzip
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import bamcafe_ext as bc
from targets.refusals import allowing_refusals

OVERRIDES = [
    *[{}] * 8,
    {"dayfirst": True, "first_year": 1950},
    {"time": False},
    {"time": [1, 2]},
    {"time": [1, 2, 3], "first_year": 0},
    {"header": 2, "last_line": 6},
    {"header": False, "first_line": 2},
    {"layout": "grid"},
    {"layout": "columns", "columns": [2]},
    {"layout": "rows", "first_year": 1950},
    {"weeks": "cdc"},
    {"site": [1, 3]},
    {"decimal": ",", "thousands": "."},
    {"separator": " ", "missing": [-1, "x"]},
    {"time_format": "%d/%m/%y"},
    {"time_format": "year", "monthly": True},
    {"time_format": "days since 1900-01-01"},
    {"names": ["date", "a", "b"], "encoding": "cp1251"},
]
WORDS = [
    *("year", "month", "day", "hour", "doy", "date", "time", "quarter", "season", "Jan", "DJF", "Q2", "mm", "t"),
    *(
        "NaN",
        "-999",
        "1e36",
        "1e999",
        "1e18",
        "inf",
        "missing",
        "sep=;",
        "#N/A",
        "0000",
        "9999",
        "24:00",
        "+01:00",
        "pm",
    ),
    *("week", "W53", "site", "EST", "Ice", "1*", "9.99999962E+35"),
    *("days since ", "\ufeff", "−", "٣", "²", "年", '"', "\r", "\t", "----"),
]
_SPELLINGS = {
    "date": ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%b %Y", "%Y%m", "%Y%m%d", "%Y-%m-%dT%H:%M+01:00", "%Y.%m", "4%j.5"],
    "time": ["%Y.%j", "%j", "%d %B %Y %I:%M %p", "1%j000000"],
    "days since 1900-01-01": ["%j"],
    "year|month": ["%Y|%m", "%y|%b"],
    "year|doy": ["%Y|%j"],
    "year|month|day|hour": ["%Y|%m|%d|%H", "%Y|%m|%d|%H:%M"],
    "epiweek": ["%G%V", "%G-W%V"],
    "year|week": ["%G|%V"],
    "station|date|hour": ["7|%Y%m%d|24"],
    "time|tz": ["%Y-%m-%d %H:%M|EDT"],
    "date|time": ["%Y-%m-%d|%H:%M:%S"],
}


def seeds(scratch: Path) -> Iterator[bytes]:
    """The first byte picks the overrides."""
    for number, content in enumerate([*_texts(), *_binaries(scratch)]):
        yield b"\0" + content
        yield bytes([8 + number % (len(OVERRIDES) - 8)]) + content


def _texts() -> Iterator[bytes]:
    dates, values = pd.date_range("2000-10-15", periods=5, freq="31D"), ["1.5", "-999", "", "2e3", "-0.25"]
    spellings = [(heading, pattern) for heading, patterns in _SPELLINGS.items() for pattern in patterns]
    for number, (heading, pattern) in enumerate(spellings):
        rows = [f"{date:{pattern}}|{value}|{row}" for row, (date, value) in enumerate(zip(dates, values, strict=True))]
        text = "\n".join(["Title, missing value -999", f'{heading}|a|"b c"', *rows, "# note"][number % 2 :])
        separator = [",", ";", "\t", "   "][number % 4]
        text = text.replace("||", "|NA|") if separator.isspace() else text
        yield text.replace("|", separator).encode("utf-16" if number == 4 else "utf-8")
    yield b"date;a\n01.02.2001;1.234,5\n02.02.2001;2,25\n"
    yield b"site,date,a\nA,2001-01-01,1\nA,2001-01-02,X\nB,2001-01-01,3\nB,2001-01-02,4\n"
    yield b"name,2001-01-01,2001-01-02,2001-01-03\nA,1,2,3\nB,4,5,6\n"
    yield b"#         sea    air\n#        mean   mean\n2001  1   1.5    2.5\n2001  2   3.5    4.5\n"
    yield gzip.compress(b"t,a\n0,1\n1,2\n", mtime=0)
    yield b"t,a\n" + b"".join(b"%d,%d.5000000000000000000000000000000000000000\n" % (t, t % 7) for t in range(900))
    yield b"year season a\n2000 DJF 1\n2000 JFM 2\n"
    yield b"year,quarter,a\n2000,Q1,1\n2000,Q2,2\n"
    grid = "".join(f"{year} {' '.join(f'{month / 4:5.2f}' for month in range(12))}\n" for year in (1990, 1991))
    yield f"1990 1991\n{grid}-99.99\nnotes\n".encode()
    yield f"Year Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec\n{grid}1992  1.00\n".encode()


def _binaries(scratch: Path) -> Iterator[bytes]:
    frame = pd.DataFrame({"a": [1.5, np.nan, 3]}, pd.date_range("2000-01-01", periods=3, name="time"))
    frame.to_excel(workbook := io.BytesIO())
    yield workbook.getvalue()
    for kind, calendar in (("NETCDF3_CLASSIC", "standard"), ("NETCDF3_64BIT", "360_day"), ("NETCDF4", "noleap")):
        time = ("time", [0.0, 30, 60], {"units": "days since 2000-01-01", "calendar": calendar})
        packing = {"a": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -99}}
        dataset = frame.to_xarray().assign_coords(time=time).assign(b=(("time", "depth"), np.ones((3, 2))))
        dataset.to_netcdf(scratch / "seed.nc", format=kind, engine="netcdf4", encoding=packing)
        yield (scratch / "seed.nc").read_bytes()


def check(data: bytes, scratch: Path) -> None:
    (scratch / "table").write_bytes(data[1:])
    with allowing_refusals():
        frame = bc.read_table(scratch / "table", **OVERRIDES[sum(data[:1]) % len(OVERRIDES)])
        values, times = frame.to_numpy(), frame.index.to_numpy()
        assert values.size and values.dtype == np.float64 and not np.isinf(values).any(), "values"
        assert times.dtype in ("datetime64[us]", "float64") and np.isfinite(times).all(), "times"
        assert (times[1:] > times[:-1]).all(), "order"
        assert frame.columns.is_unique and all(frame.columns), "names"
