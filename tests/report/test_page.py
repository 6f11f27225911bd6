"""The page and the CSV text, read back with the standard library's parsers."""

import base64
import csv
import io
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from bamcafe_ext.report import Facts, Picture, Report, Section, Table, csv_text

MARKUP = '"><script>{{ 7*7 }}</script>'


class Page(HTMLParser):
    def __init__(self, report):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(report.html())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        if data.strip():
            self.texts.append((self.tags[-1][0], data))

    def text(self, *tags):
        return [text for tag, text in self.texts if tag in tags]


def cells(frame):
    return Page(Report("Title", sections=[Section("Table", [Table(frame)])])).text("th", "td")


def test_markup_stays_text_everywhere():
    table = Table(pd.DataFrame({MARKUP: [MARKUP]}, pd.Index([MARKUP], name=MARKUP)), MARKUP)
    section = Section(MARKUP, [MARKUP, table, Facts({MARKUP: MARKUP}), Picture(Figure((1, 1)), MARKUP)])
    page = Page(Report(MARKUP, MARKUP, [MARKUP], [section] * 3, MARKUP))
    assert "script" not in dict(page.tags) and dict(page.tags)["img"]["alt"] == MARKUP
    places = {tag for tag, text in page.texts if text == MARKUP}
    assert places == {"title", "h1", "p", "li", "a", "h2", "th", "td", "dt", "dd", "figcaption", "footer"}


def test_the_page_needs_no_other_file():
    picture = Picture(Figure((2, 1), facecolor="red"), "A caption", "A red field")
    page = Page(Report("Title", "Summary", sections=[Section("One", [picture])] * 3))
    links = [value for _, attrs in page.tags for name, value in attrs.items() if name in ("src", "href")]
    assert len(links) == 6 and all(link.startswith(("data:image/png;base64,", "#")) for link in links)
    assert "url(" not in page.text("style")[0] and "@import" not in page.text("style")[0]
    image = dict(page.tags)["img"]
    pixels = imread(io.BytesIO(base64.b64decode(image["src"].split(",")[1])))
    assert pixels.shape[:2] == (int(image["height"]), int(image["width"])) and (pixels == [1, 0, 0, 1]).all()
    assert image["alt"] == "A red field" and "aside" not in dict(page.tags)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1.2345, -0.5, -0.0001, np.nan], ["1.23", "−0.50", "0.00", "–"]),
        ([410.05, 410.1], ["410.05", "410.10"]),
        ([1.2345e14, 0.12345], ["1.23e+14", "0.123"]),
        ([300.123, 0.12345], ["300", "0.123"]),
        (pd.array([2025, None], "Int64"), ["2025", "–"]),
        (pd.to_datetime(["2025-09-01 00:00", "2025-09-01 06:00", None]), ["2025-09-01", "2025-09-01 06:00:00", "–"]),
        ([True, False], ["yes", "no"]),
        ([], []),
    ],
)
def test_cells_are_written_for_a_reader(values, expected):
    assert cells(pd.DataFrame({"x": values})) == ["x", *expected]


def test_an_index_with_meaning_is_shown():
    frame = pd.DataFrame({"lead": [1], "variable": ["T"], "rmse": [0.5]})
    assert cells(frame.set_index(["lead", "variable"])) == ["lead", "variable", "rmse", "1", "T", "0.5"]


def test_a_bare_table_in_a_section_is_refused():
    with pytest.raises(TypeError, match="Table"):
        Section("Scores", [pd.DataFrame()])


@pytest.mark.parametrize("text", ["=1+1", "+1", "-a", "@SUM(A1)", " =1", "\t=1", "\r=1", "a;=1+1", 'a;"=1'])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_cannot_become_a_formula(text, dtype):
    frame = pd.DataFrame({text: pd.array([text], dtype)}, pd.Index([text], name=text))
    written = csv_text(frame, index=True)
    for separator in ",;\t":
        found = [cell for row in csv.reader(io.StringIO(written, newline=""), delimiter=separator) for cell in row]
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in found)
    found = [cell.replace("'", "") for row in csv.reader(io.StringIO(written, newline="")) for cell in row]
    assert found == [text.replace("\r", "\n")] * 4
    assert frame.iloc[0, 0] == frame.columns[0] == text


def test_numbers_dates_and_ordinary_text_are_untouched():
    dates = pd.to_datetime(["2025-09-01", None])
    frame = pd.DataFrame({"time": dates, "x": [-1 / 3, np.nan], "name": ["bamcafe-ou", None], "mixed": [-2, "a, b"]})
    assert csv_text(frame) == frame.to_csv(index=False, lineterminator="\n")
