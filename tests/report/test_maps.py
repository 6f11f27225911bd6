"""Maps, and the slider whose frames must show the right numbers in the right places."""

import base64
import hashlib
import io
import re

import numpy as np
import pytest
import xarray as xr
from PIL import Image

from bamcafe_ext import plots
from bamcafe_ext.report import Report, Section, Slider
from bamcafe_ext.report.maps import sliding_maps


def field(leads, rows, columns):
    values = np.random.default_rng(0).uniform(1, 2, (leads, rows, columns))
    return xr.DataArray(values, {"lead": np.arange(leads) + 1, "y": range(rows), "x": range(columns)})


def pixels(uri):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(uri.split(",")[1]))).convert("RGB"), float)


@pytest.mark.parametrize("order", [1, -1])
def test_a_frame_covers_its_map_with_the_colours_that_matplotlib_would_draw(order):
    values = field(3, 4, 6).assign_coords(lat=("y", [10, 20, 30, 40][::order]))  # north is up either way
    values[:, 1, 2] = np.nan
    slider = sliding_maps([("u", values, "value"), ("still", values[0], "size")], "")
    drawn, (overlay,) = pixels(slider.png()["uri"]), slider.overlays()
    left, top, width, height = (float(share) / 100 for share in re.findall(r"([\d.]+)%", overlay["style"]))
    rows = ((top + height * (np.arange(4) + 0.5) / 4) * drawn.shape[0]).astype(int)
    columns = ((left + width * (np.arange(6) + 0.5) / 6) * drawn.shape[1]).astype(int)
    first, _, last = map(pixels, overlay["uris"])
    np.testing.assert_allclose(first, drawn[np.ix_(rows, columns)], atol=4)  # the palette has half the shades
    image = slider.layers[0][0]
    ticks = {label.get_text(): label.get_position()[1] for label in image.axes.get_yticklabels()}
    assert ticks["20"] == 1.5 - order / 2
    np.testing.assert_allclose(
        last, image.to_rgba(np.ma.masked_invalid(values[2, ::-order]), bytes=True)[..., :3], atol=4
    )


def test_only_the_slider_s_own_script_may_run():
    slider = sliding_maps([("u", field(2, 3, 3), "value")], "", {1: "<script>", 2: "later"})
    page = Report("", sections=[Section("", [slider])]).html()
    (script,) = re.findall(r"<script>(.*?)</script>", page, re.DOTALL)
    assert f"script-src 'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'" in page
    assert "script" not in Report("").html()


def test_a_large_field_with_many_leads_is_averaged_and_thinned():
    values = field(30, 3, 521)
    slider = sliding_maps([("u", values, "value")], "")
    ((_, frames),) = slider.layers
    assert frames.shape[1:] == (3, 174) and len(frames) <= 24 and slider.labels[-1] == "Lead 30"
    np.testing.assert_allclose(frames[-1, 0, [0, -1]], [values[-1, 0, :3].mean(), values[-1, 0, -2:].mean()])
    assert "average of 1 × 3" in slider.caption
    assert not isinstance(sliding_maps([("u", values[:1], "value")], ""), Slider)


def test_maps_share_a_scale_and_refuse_what_they_cannot_draw():
    images = [ax.images[0] for ax in plots.maps(field(3, 4, 6) - 1.5, points=[(1, 2)]).axes if ax.images]
    assert len({image.get_clim() for image in images}) == 1 and sum(images[0].get_clim()) == 0
    for values, message in ((field(25, 2, 2), "too many maps"), (field(2, 2, 2).rename(x="variable"), "as_field")):
        with pytest.raises(ValueError, match=message):
            plots.maps(values)
