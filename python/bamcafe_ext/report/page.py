"""The parts of a report, and their HTML. All text is escaped, so none of it can act as markup."""

import base64
import hashlib
import io
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import pandas as pd

from bamcafe_ext.report.formatting import format_table, format_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

_DPI = 160  # sharp in print and on a dense screen, at about 100 kB a figure
_SHADES = 128
# The only script, which the page's policy allows by its hash. Without it, the first frame shows.
_SLIDING = """for (const slider of document.querySelectorAll(".slider input")) {
  slider.disabled = false;
  (slider.oninput = () => {
    for (const part of slider.closest("figure").querySelectorAll("[data-frame]")) {
      part.hidden = part.dataset.frame !== slider.value;
      if (!part.hidden && part.textContent) slider.setAttribute("aria-valuetext", part.textContent);
    }
  })();
}"""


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
        return {"uri": _uri(buffer), "width": width, "height": height}


@dataclass(frozen=True, kw_only=True)
class Slider(Picture):
    """A figure of maps that change with a slider. It is drawn once, and each frame lays its bare cells over it."""

    labels: Sequence[str]  # of the frames
    layers: Sequence[tuple["AxesImage", np.ndarray]]  # each map, and its values over (frame, y, x)

    def overlays(self) -> list[dict[str, Any]]:
        """Each map's place as CSS, and its frames as data URIs. The figure must have been laid out, as by `png`."""
        found = []
        for image, frames in self.layers:
            box = image.axes.get_position()
            place = {"left": box.x0, "top": 1 - box.y1, "width": box.width, "height": box.height}
            style = ";".join(f"{side}:{share:.3%}" for side, share in place.items())
            found.append({"style": style, "uris": [_cells(image, values) for values in frames]})
        return found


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
            kind.__name__: lambda block, kind=kind: isinstance(block, kind) for kind in (Facts, Picture, Slider, Code)
        }
        slides = any(isinstance(block, Slider) for section in self.sections for block in _as_list(section.blocks))
        digest = base64.b64encode(hashlib.sha256(_SLIDING.encode()).digest()).decode()
        return environment.get_template("page.html").render(report=self, script=_SLIDING * slides, digest=digest)


def _uri(png: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def _cells(image: "AxesImage", values: np.ndarray) -> str:
    """A pixel for each cell, in the colours of `image`. With a palette, it takes about a third of a byte."""
    from PIL import Image

    down, across = 1 if image.axes.yaxis_inverted() else -1, -1 if image.axes.xaxis_inverted() else 1
    shares = np.ma.filled(image.norm(np.ma.masked_invalid(values[::down, ::across])), np.nan)
    shades = np.nan_to_num(np.clip(shares * _SHADES, 0, _SHADES - 1), nan=_SHADES).astype(np.uint8)
    colours = image.cmap(np.append((np.arange(_SHADES) + 0.5) / _SHADES, np.nan), bytes=True)
    picture, buffer = Image.fromarray(shades), io.BytesIO()
    picture.putpalette(colours[:, :3].tobytes())
    picture.save(buffer, "png")
    return _uri(buffer)


def _as_list(items: Any) -> list[Any]:
    """A lone paragraph or block as a list of one, so that a string is never taken letter by letter."""
    if isinstance(items, str):
        return [items] if items else []
    return list(items) if isinstance(items, Sequence) else [items]
