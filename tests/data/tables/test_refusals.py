import contextlib
import gzip
import io
import zipfile

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bamcafe_ext.data.tables import read_table, refusals

TEXT = "date,x\n2001-01-13,1.5\n2001-01-14,2.5\n"


@pytest.mark.parametrize(
    ("overrides", "error", "message"),
    [
        ({"seperator": ","}, TypeError, "Did you mean 'separator'"),
        ({"na_values": [1]}, TypeError, "Did you mean 'missing'"),
        ({"dayfirst": "yes"}, TypeError, "dayfirst must be true or false"),
        ({"header": 0}, ValueError, "counted from 1"),
        ({"layout": "gird"}, ValueError, "Did you mean 'grid'"),
        ({"time": "Date"}, ValueError, "Did you mean 'date'"),
        ({"columns": [9]}, ValueError, "only 2"),
        ({"encoding": "klingon"}, ValueError, "not known"),
        ({"sheet": 1}, ValueError, "does not apply"),
        ({"format": "xlsx"}, ValueError, "not a readable xlsx"),
        ({"format": "netcdf"}, ValueError, "not readable NetCDF"),
    ],
)
def test_bad_overrides(read, overrides, error, message):
    with pytest.raises(error, match=message):
        read(TEXT, **overrides)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"date,x\n", "No rows of data"),
        (b"<!DOCTYPE html>\n404", "web page"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], "cut short"),
        (b"\xd0\xcf\x11\xe0 sheet", "xls"),
        (bytes(range(256)), "not a text table"),
        (b"0," * 10_001, "10,000 columns"),
        (b"\n" * 2_000_001 + b"0,1", "2,000,000 rows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_are_no_tables(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_bad_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="cannot be read"):
        read_table(tmp_path)
    with pytest.raises(TypeError, match="path"):
        read_table(3)


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(refusals.FILE_BYTES.most + 1)
    with pytest.raises(ValueError, match="limit"):
        read_table(tmp_path / "large.csv")


def test_a_workbook_that_unpacks_past_the_limit_is_refused(read):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("xl/sharedStrings.xml", "")
        archive.filelist[0].file_size = refusals.UNPACKED_BYTES.most + 1
    with pytest.raises(ValueError, match="once unpacked"):
        read(buffer.getvalue())


CELLS = st.sampled_from(
    [
        *["date", "year", "month", "day", "t", "x", "Jan", "DJF", "", "NaN", '"', "#", "days since 1-1-1"],
        *["0", "1", "12", "2001", "2002", "2001.5", "200101", "-999", "1,5", "1.234", "1e308", "-1e999", "²"],
        *["2001-01-13", "0000-00-00", "01/02/03", "13/01/2001", "12:00", "2001-01-13T25:00+99"],
    ]
)
TABLES = st.builds(
    lambda rows, separator: "\n".join(map(separator.join, rows)).encode(),
    st.integers(1, 4).flatmap(lambda n: st.lists(st.lists(CELLS, min_size=n, max_size=n + 1), max_size=5)),
    st.sampled_from(",; \t"),
)


@settings(max_examples=300, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(TABLES | st.binary(max_size=60))
def test_any_content_gives_a_sound_frame_or_a_value_error(read, content):
    with contextlib.suppress(ValueError):
        frame = read(content)
        assert frame.index.is_monotonic_increasing
        assert frame.index.is_unique
        assert frame.columns.is_unique
        assert (frame.dtypes == "float64").all()
