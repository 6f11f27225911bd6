"""Every refusal that an override can settle names its cause, and the override that it advises works."""

import ast
import io
import re
import traceback
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bamcafe_ext.data import tables

ROWS = "2001-01-13,1.5\n2001-01-14,2.5\n2001-01-15,3.5\n"
DAYS = {"2001-01-13": 1.5, "2001-01-14": 2.5, "2001-01-15": 3.5}
NUMBERED = {0: 1.5, 1: 2.5, 2: 3.5}


def stamped(header, *stamps):
    return "\n".join([header, *(f"{stamp},{row + 1}.5" for row, stamp in enumerate(stamps))]).lstrip()


def archive():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as packed:
        packed.writestr("sites.csv", "1,2")
        packed.writestr("data.csv", ROWS)
    return buffer.getvalue()


def workbook():
    with pd.ExcelWriter(buffer := io.BytesIO(), engine="openpyxl") as book:
        for name in ("north", "south"):
            pd.Series(NUMBERED, name="x").to_excel(book, sheet_name=name, index_label="t")
    return buffer.getvalue()


def netcdf(along="time", **axes):
    coordinates = {name: (name, values, {"units": units}) for name, (values, units) in axes.items()}
    return bytes(xr.Dataset({"x": (along, [1.5, 2.5, 3.5])}, coordinates).to_netcdf(engine="scipy"))


SINCE = "days since 2001-01-13"
MONTHS = "year,Jan,Feb,Mar,Apr,May,Jun,Jul\n2001,1,1,1,1,1,1,1.5\n"
# The content, the cause, the advice as the message words it, and then the last column. Overrides may come last.
CASES = [
    (archive(), "several files", "member='data.csv'", DAYS),
    (workbook(), "each hold a table", "sheet='north'", NUMBERED),
    (("日" * 4000 + "\n" + ROWS).encode("utf-16-le"), "control character", 'encoding=|"utf-16-le"', DAYS),
    (b"\xef\xbb\xbf\ndate,\xb0\n" + ROWS.encode(), "not valid UTF-8", 'encoding=|"cp1252"', DAYS),
    (ROWS.replace(",", "~"), "No rows of data", 'separator=|"~"', DAYS),
    (ROWS + "2001-01-16,1,5\n", "has 3 cells", "last_line=|3", DAYS),
    ("t;x\n0;1,500\n1;2\n", "decimals or thousands", 'decimal=","', {0: 1.5, 1: 2}),
    ("t;x\n0;1,500\n1;2\n", "decimals or thousands", 'thousands=","', {0: 1500, 1: 2}),
    ("t;y;x\n0;1,5;1.5\n", "decimal comma", 'columns=|"x"', {0: 1.5}),
    ("t,x\n0,1.5\n1,<5\n", "not a finite number", "missing=['<5']", {0: 1.5}),
    ("x,note\n1,a\n2,b\n", "no column of numbers", "time=|False", {0: 1, 1: 2}, {"time": 1}),
    (MONTHS, "named after months", 'layout="columns"', {"2001": 1.5}),
    (stamped("y,x", 0.5, -1, 0.7), "looks like times", "time=False", NUMBERED),
    (stamped("date,x", "01/02/2024", "02/02/2024"), "Day and month", "dayfirst=False", {"2024-01-02": 1.5}),
    (stamped("date,x", "01/02/2024", "02/02/2024"), "Day and month", "dayfirst=True", {"2024-02-01": 1.5}),
    (stamped("date,x", "13/01/51"), "two-digit year", "first_year=1950", {"1951-01-13": 1.5}),
    (stamped("date,x", "01-01-13"), "two-digit year", 'time_format="%y-%m-%d"', {"2001-01-13": 1.5}),
    ("id,1/13/01,1/14/01,1/15/01\nA,1.5,2.5,3.5", "two-digit year", "first_year=1950", DAYS),
    (stamped("date,x", "2001-013", "2001-014"), "not a valid time", 'time_format=|"%Y-%j"', {"2001-01-13": 1.5}),
    (stamped("date,x", 1, 2), "no known form of date", 'time_format="number"', {1: 1.5}),
    (stamped("date,x", 367, 368), "no known form", 'time_format=|"days since 1899-12-30"', {"1901-01-01": 1.5}),
    (stamped("year,week,x", "2019,1"), "weeks, but nothing shows", 'weeks="iso"', {"2018-12-31": 1.5}),
    (stamped("year,week,x", "2019,1"), "weeks, but nothing shows", 'weeks="cdc"', {"2018-12-30": 1.5}),
    (stamped("time,x", "2019-12", "2019-13"), "a week", 'weeks="iso"', {"2019-03-18": 1.5}),
    (stamped("time,x", 201912, 201913), "a year and a week", 'weeks="cdc"', {"2019-03-17": 1.5}),
    (stamped("time,x", 201912, 201913), "a year and a week", 'time_format="number"', {201912: 1.5}),
    (stamped("", "2001,13", "2001,14", "2001,15"), "weeks or days", 'weeks="iso"', {"2001-03-26": 1.5}),
    (stamped("", "2001,13", "2001,14", "2001,15"), "weeks or days", 'time_format="%Y %j"', DAYS),
    (stamped("t,depth,x", "0,5", "0,9", "1,5", "1,9"), "'depth' tells", "site=['depth']", {0: 2.5, 1: 4.5}),
    (
        stamped("date,slot,x", "2001-01-13,6", "2001-01-13,18", "2001-01-14,6", "2001-01-14,18"),
        "'slot' tells",
        "time=['date', 'slot']",
        {"2001-01-13 06:00": 1.5},
    ),
    (stamped("time,x", *(f"2017-10-29 0{hour}:00" for hour in "122")), "clocks went back", "time=False", NUMBERED),
    (stamped("t,x", 2001, 2001.5), "needs dates", 'time_format=|"year"', {"2001-07": 2.5}, {"monthly": True}),
    (ROWS, "is for numbers", 'time_format=|"%Y-%m-%d"', DAYS, {"time_format": "year"}),
    (netcdf(time=([0, 1, 2], "days since Jan 13")), "cannot be read as", f"time_format=|'{SINCE}'", DAYS),
    (netcdf(time=([0, 1, 2], "days since Jan 13")), "cannot be read as", 'time_format="number"', NUMBERED),
    (netcdf(time=([0, np.nan, 2], SINCE)), "missing or invalid time", "time=False", NUMBERED),
    (netcdf(time=([0, 1, 2], SINCE), made=([0, 1], SINCE)), "several time axes", "time=|'time'", DAYS),
    (netcdf("n", n=([0, 1, 2], "")), "looks like times", "time=False", NUMBERED),
    (netcdf("n", n=([0, 1, 2], ""), time=([0, 1], SINCE)), "No variable holds", "time=|'n'", NUMBERED),
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case[1]}: {case[2]}")
def test_the_advice_works(read, case):
    content, cause, advice, expected, given = (*case, {})[:5]
    with pytest.raises(tables.OverridableError, match=cause) as refusal:
        read(content, **given)
    assert advice.partition("|")[0] in str(refusal.value)  # the caller supplies what follows a bar
    keyword, _, value = advice.replace("|", "").partition("=")
    column = read(content, **given | {keyword: ast.literal_eval(value)}).iloc[:, -1]
    assert {time: column.loc[pd.Timestamp(time) if isinstance(time, str) else time] for time in expected} == expected


def test_every_such_refusal_has_a_case(read, monkeypatch):
    folder, reached = Path(tables.__file__).parent, set()

    def record_place(*_):
        frame = traceback.extract_stack(limit=2)[0]
        reached.add((Path(frame.filename).name, frame.lineno))

    monkeypatch.setattr(tables.OverridableError, "__init__", record_place)
    for content, _, _, _, *given in CASES:
        with pytest.raises(tables.OverridableError):
            read(content, **given[0] if given else {})
    places = {
        (path.name, number)
        for path in folder.glob("*.py")
        for number, line in enumerate(path.read_text(encoding="utf-8").splitlines(), start=1)
        if re.search(r"(?:raise|return) (?:Overridable|RepeatedTime)Error\(", line)
    }
    assert places == reached
