"""Whatever the zone and the kind of time, a record has one clock, and all later times are read by it."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bamcafe_ext as bc
from bamcafe_ext import plots

ROWS, FITTED = 110, 60
ZONES = [None, "UTC", "Asia/Tokyo", "Europe/Berlin", "America/New_York", "America/Santiago", "Australia/Lord_Howe"]
DATED = {
    "hours": ("h", "00:00"),
    "midnights": ("D", "00:00"),
    "mornings": ("D", "09:00"),
    "working days": ("B", "00:00"),
    "working afternoons": ("B", "16:30"),
    "weeks": ("W-FRI", "00:00"),
    "month starts": ("MS", "00:00"),
    "month ends": ("ME", "00:00"),
    "last working days": ("BME", "00:00"),
    "month ends at noon": ("ME", "12:00"),
}
KINDS = [*DATED, "noleap days", "360_day days", "360_day months", "numbers"]


def stamps(kind, zone, month, rows=ROWS + 3):
    if kind == "numbers":
        return pd.Index(0.1 * np.arange(rows))
    if kind not in DATED:
        calendar, step = kind.split()
        freq = {"days": "D", "months": "MS"}[step]
        return xr.date_range(f"2004-{month:02}-01", periods=rows, freq=freq, calendar=calendar, use_cftime=True)
    freq, time = DATED[kind]
    if freq == "h":
        return pd.date_range(f"2021-{month:02}-26", periods=rows, freq=freq, tz=zone)
    local = pd.date_range(f"2021-{month:02}-01 {time}", periods=rows, freq=freq)
    return local.tz_localize(zone, ambiguous=np.ones(rows, bool), nonexistent="shift_forward")


def record(index):
    return pd.DataFrame({"x": np.sin(np.arange(len(index)) / 3) + np.arange(len(index)) % 2 / 5}, index)


def fitted(table, kind):
    unit = None if kind == "numbers" else "month" if "month" in kind or "last" in kind else "day"
    model = bc.Equations({"x": "-0.3*x"}, {"x": 0.5}, dt=0.5, time_unit=unit, spin_up=0)
    recipe = bc.Recipe(window=3, hidden=2, epochs=1, folds=2)
    return bc.Forecaster(model, 3, recipe=recipe, members=6, lag=2, seed=0).fit(bc.Observations(table, 0.1))


def assert_same(one, other):
    xr.testing.assert_equal(one.components, other.components)


@settings(max_examples=25)
@given(st.sampled_from(KINDS), st.sampled_from(ZONES), st.sampled_from([1, 2, 3, 8, 9, 10]), st.data())
def test_one_clock_reads_pieces_starts_and_truths(tmp_path_factory, kind, zone, month, data):
    longer = record(stamps(kind, zone, month))
    table = longer.iloc[:ROWS]
    obs, labels = bc.Observations(table, 0.1), bc.Observations(longer, 0.1).data.index
    whole = fitted(table.iloc[:FITTED], kind)
    assert whole.posterior.sizes["time"] == FITTED  # a regular record gets no empty rows

    # No start sees a later value.
    start = data.draw(st.integers(FITTED, ROWS - 2))
    changed = table.copy()
    changed.iloc[start + 1 :] += 1
    issued = whole.hindcast(obs, table.index[[start]])
    assert_same(issued, whole.hindcast(bc.Observations(changed, 0.1), table.index[[start]]))
    assert issued.components["init"].item() == labels[[start]].values.item()

    # Each lead is scored against the row that many later, from a table as from its Observations.
    for truth in (longer, bc.Observations(longer, 1e-9)):
        scores = bc.verification.score_starts(issued, truth)
        np.testing.assert_array_equal(scores["truth"].values.ravel(), longer["x"].values[start + 1 : start + 4])

    # In pieces, down to single rows and through a file, the record gives the same forecast.
    whole.save(path := tmp_path_factory.mktemp("clock") / "forecaster.nc")
    pieces, cuts = bc.Forecaster.load(path), sorted({FITTED, start, start + 1, ROWS})
    for first, last in itertools.pairwise(cuts):
        pieces.update(bc.Observations(table.iloc[first:last], 0.1))
    assert_same(pieces.forecast(), whole.update(obs).forecast())
    np.testing.assert_allclose(
        *(each.astype(float) for each in (whole.forecast().mean()["valid_time"].values, labels[ROWS:].values)),
        rtol=1e-14,
    )


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/New_York"])
@pytest.mark.parametrize("kind", ["hours", "midnights", "mornings"])
def test_train_until_is_a_day_of_the_records_own_zone(zone, kind):
    table = record(stamps(kind, zone, 3, 200))
    day = table.index[130].date()
    model = bc.Equations({"x": "-0.3*x"}, {"x": 0.5}, dt=0.5, time_unit="day", spin_up=0)
    result = bc.hindcast(
        model, bc.Observations(table, 0.1), 1, train_until=str(day), recipe=bc.Recipe(epochs=1), members=6, seed=0
    )
    assert result.forecaster.posterior.sizes["time"] == (table.index.date <= day).sum()


def test_daily_reading_that_lost_its_zone_is_still_regular():
    table = record(stamps("mornings", "Europe/Berlin", 2).tz_convert(None))
    forecaster = fitted(table.iloc[:90], "mornings")
    assert forecaster.posterior.sizes["time"] == 90
    scores = bc.verification.score_starts(forecaster.forecast(), table)
    np.testing.assert_array_equal(scores["truth"].values.ravel(), table["x"].values[90:93])


def test_a_time_column_is_the_time_for_records_truths_and_plots():
    table = record(stamps("month starts", None, 1))
    flat = table.rename_axis("time").reset_index()
    pd.testing.assert_frame_equal(bc.Observations(flat, 1).data, bc.Observations(table, 1).data)
    forecast = fitted(flat[:FITTED], "month starts").forecast()
    xr.testing.assert_equal(bc.verify(forecast, flat), bc.verify(forecast, table))
    lines = [plots.fan_chart(forecast.quantile([0.5]), past=each).axes[0].lines[-1] for each in (flat, table)]
    np.testing.assert_array_equal(*(line.get_xydata() for line in lines))


def test_what_lies_under_a_mask_is_never_used():
    masked = np.ma.array([0.0, 1e30], mask=[False, True])
    forecast = fitted(record(stamps("numbers", None, 1)), "numbers").forecast()
    assert forecast.cdf(masked).isel(x=1).isnull().all()
    with pytest.raises(ValueError, match="x0 is nan"):
        bc.simulate(bc.models.RechargeOscillator(), duration=1, save_every=1, x0=masked)
    with pytest.raises(ValueError, match="error_std"):
        bc.Observations(pd.DataFrame({"a": [1.0], "b": [1.0]}), np.ma.array([1.0, 1.0], mask=[False, True]))
