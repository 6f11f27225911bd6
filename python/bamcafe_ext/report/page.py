"""The parts of a report, and their HTML. All text is escaped, so none of it can act as markup."""

import base64
import io
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd

from bamcafe_ext.report.formatting import format_table, format_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 160  # sharp in print and on a dense screen, at about 100 kB a figure


@dataclass(frozen=True)
class Table:
    """A DataFrame, with numbers to about `digits` significant figures. An index that only counts rows is left out."""

    frame: pd.DataFrame
    caption: str = ""
    digits: int = 3


@dataclass(frozen=True)
class Facts:
    """A list of names and their values."""

    items: Mapping[str, Any]


@dataclass(frozen=True)
class Picture:
    """A matplotlib figure. `alt` describes it to a reader who cannot see it, and is the caption by default."""

    figure: "Figure"
    caption: str
    alt: str = ""
    name: str = ""  # for a file of its own

    def png(self) -> dict[str, Any]:
        """The image as a data URI, and its size in pixels."""
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
        width, height = struct.unpack(">II", buffer.getvalue()[16:24])
        uri = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
        return {"uri": uri, "width": width, "height": height}


@dataclass(frozen=True)
class Code:
    """Text to copy, folded away under its caption."""

    text: str
    caption: str


Block = str | Table | Facts | Picture | Code


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it. A string is a paragraph."""

    title: str
    blocks: Sequence[Block]

    def __post_init__(self) -> None:
        for block in _as_list(self.blocks):
            if not isinstance(block, Block):
                raise TypeError(
                    f"Section {self.title!r} holds a {type(block).__name__}. Give text, a Table, Facts or a Picture."
                )


@dataclass(frozen=True)
class Report:
    """One page that needs no network and no other file.

    Parameters
    ----------
    title : str
    summary : str or sequence of str
        The opening paragraphs.
    warnings : sequence of str
        Shown in a box under the summary.
    sections : sequence of Section
    footer : str
        Small print, such as the version and the seed.

    Examples
    --------
    >>> page = Report("Niño 3.4", "A mild winter.", sections=[Section("Set-up", [Facts({"Members": 300})])])
    >>> "<dd>300</dd>" in page.html()
    True
    """

    title: str
    summary: str | Sequence[str] = ()
    warnings: Sequence[str] = ()
    sections: Sequence[Section] = ()
    footer: str = ""

    def html(self) -> str:
        """The whole page. Write it as UTF-8."""
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("bamcafe_ext.report", "templates"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters.update(as_list=_as_list, value=format_value, table=format_table)
        environment.tests |= {
            kind.__name__: lambda block, kind=kind: isinstance(block, kind) for kind in (Facts, Picture, Code)
        }
        return environment.get_template("page.html").render(report=self)


def _as_list(items: Any) -> list[Any]:
    """A lone paragraph or block as a list of one, so that a string is never taken letter by letter."""
    if isinstance(items, str):
        return [items] if items else []
    return list(items) if isinstance(items, Sequence) else [items]
