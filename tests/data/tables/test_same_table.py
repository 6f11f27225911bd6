"""One table, saved in many ways, gives one frame."""

import io

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

QUICK = {"derandomize": True, "deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
TIMES = {
    "date": ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%Y%m%d", "%d-%b-%Y", "%Y-%m-%dT%H:%M:%SZ"],
    "year~month~day": ["%Y~%m~%d"],
}


@st.composite
def tables(draw):
    # Fourteen rows reach a 13th day or a new year, either of which tells day from month.
    rows, names = draw(st.integers(14, 30)), ["Niño", "wind", "h"][: draw(st.integers(1, 3))]
    start = f"{draw(st.integers(1850, 2030))}-{draw(st.integers(1, 12))}-01"
    index = pd.date_range(start, periods=rows, freq=draw(st.sampled_from(["D", "MS"])), unit="us", name="time")
    generator = np.random.default_rng(draw(st.integers(0, 1000)))
    values = np.round(
        generator.uniform(-1, 1, (rows, len(names))) * [3, 40, 5][: len(names)] + [0, 0, 2000][: len(names)], 2
    )
    values[generator.random(values.shape) < 0.1] = np.nan
    return pd.DataFrame(values, index, names)


@settings(max_examples=120, **QUICK)
@given(tables(), st.data())
def test_text(read, table, data):
    def one_of(*choices):
        return data.draw(st.sampled_from(choices))

    separator = one_of(",", ";", "\t", "|", " ", "   ", ", ")
    quote = one_of("", '"')
    can_hold_commas = quote or "," not in separator
    marks = str.maketrans(one_of({",": None}, *[{}, {",": ".", ".": ","}] * bool(can_hold_commas)))
    missing = one_of("NaN", "NA", "-999", "-99.99", *[""] * bool(quote or separator.strip(" ")))
    time = one_of(*TIMES)
    pattern = one_of(*TIMES[time])
    rows = [
        stamp.strftime(pattern).split("~")
        + [(missing if np.isnan(value) else f"{value:,.2f}").translate(marks) for value in values]
        for stamp, values in zip(table.index, table.to_numpy(), strict=True)
    ]
    rows = [[*time.split("~"), *table], *rows[:: one_of(1, -1)]]
    lines = [separator.join(quote + cell + quote for cell in row) for row in rows]
    above = one_of([], ["Station 12, made up in 2024", ""], ["# one; two", "# three"])
    below = one_of([], [""], ["", "Source: nobody, 2024"])
    text = one_of("\n", "\r\n", "\r").join(above + lines + below)
    encoding = one_of("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    pd.testing.assert_frame_equal(read(text.encode(encoding)), table, check_freq=False, check_exact=True)


@settings(max_examples=8, **QUICK)
@given(tables(), st.integers(0, 2))
def test_workbook_and_netcdf(read, tmp_path, table, margin):
    table.to_excel(buffer := io.BytesIO(), startrow=margin, startcol=margin, engine="openpyxl")
    table.to_xarray().to_netcdf(tmp_path / "table.nc")
    for content in (buffer.getvalue(), (tmp_path / "table.nc").read_bytes()):
        pd.testing.assert_frame_equal(read(content), table, check_freq=False, check_exact=True)
