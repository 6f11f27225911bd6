"""Steps that are too long, outliers, and values that come late."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bamcafe_ext as bc
from assimilation.test_defaults import LORENZ, RING, Twin
from forecasting.twins import assert_same, fitted, observed, record

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def advised(message):
    """The settings that a message says were tried."""
    tried = str(message).split(" was tried")[0].rsplit(". ", 1)[1]
    return {name: eval(value) for name, value in re.findall(r"(dt|scheme)=(\S+)", tried)}


@pytest.mark.parametrize("scheme", ["euler", "rk4"])
@pytest.mark.parametrize("x0", [None, [0.0]])
def test_step_that_is_too_long_is_named_with_one_that_works(scheme, x0):
    model, how = bc.Equations({"x": "-19*x"}, {"x": 1}, dt=0.1, scheme=scheme), {"duration": 5, "members": 4000}
    with pytest.warns(UserWarning, match="dt=0.1") as heard:
        bc.simulate(model, x0, seed=0, **how)
    spread = bc.simulate(model, x0, seed=0, **how, **advised(heard[0].message))[-1].std()
    assert spread == pytest.approx(38**-0.5, rel=0.15)


def test_errors_that_add_up_in_an_oscillation_are_named_too():
    model = bc.Equations({"x": "v", "v": "-x"}, dt=0.05)
    with pytest.warns(UserWarning, match="scheme='rk4' was tried"):
        bc.simulate(model, [1.0, 0.0], duration=100)
    bc.simulate(model, [1.0, 0.0], duration=1)


def test_step_of_a_map_is_never_questioned():
    model = bc.Equations({"x": "-19*x"}, {"x": 1}, dt=0.1, scheme="map")
    assert bc.simulate(model, duration=5, members=4000, seed=0)[-1].std() == pytest.approx(
        (0.1 / 0.19) ** 0.5, rel=0.05
    )


def test_smoother_warns_of_a_step_that_changes_its_spread():
    model = bc.Equations({"x": "-19*x", "y": "x - y"}, {"x": 1, "y": 1}, dt=0.1)
    with pytest.warns(UserWarning, match=r"dt=0.1.*the filter has 4.\d times the spread"):
        bc.smooth(model, observed(record(model.replace(dt=0.005), start=0, variables=["y"])), seed=0)


def test_smoother_warns_of_a_scheme_that_is_quietly_poor():
    twin = Twin(LORENZ, 200, 0.1, error=0.3)
    with pytest.warns(UserWarning) as heard:
        twin.smooth(30, scheme="euler")
    (message,) = (each.message for each in heard if "fits the record clearly worse" in str(each.message))
    assert twin.error(twin.smooth(30, **{"scheme": "euler"} | advised(message))) < 0.15


def test_divergence_names_a_scheme_that_works():
    twin = Twin(RING, 100, 0.2)
    for call in (
        lambda **how: bc.simulate(RING, duration=50, seed=0, **how),
        lambda **how: bc.smooth(RING, twin.obs, members=40, seed=0, **how),
    ):
        with pytest.raises(bc.DivergenceError, match="was tried, and works") as refusal:
            call()
        call(**advised(refusal.value))
    with pytest.raises(bc.DivergenceError, match="the step is hardly the cause"):
        bc.simulate(bc.Equations({"x": "x**2"}), [1.0], duration=2)


@pytest.fixture(scope="module")
def table():
    return record(rows=200, variables=["T", "h"])


def spoilt(table, *rows):
    wrong = table.copy()
    wrong.iloc[list(rows), 0] = 50
    return wrong


def test_outliers_are_named_by_time_and_column_but_not_their_aftershocks(table):
    with pytest.warns(UserWarning, match=r"values: 'T' at 2004-03-01 \([^)]*\), 'T' at 2016-08-01 \([^)]*\)\. Correct"):
        fitted(spoilt(table, 50, 199))
    with pytest.warns(UserWarning, match="'T' at 2016-08"):
        fitted(table[:199]).update(observed(spoilt(table, 199)))


@pytest.mark.parametrize("source", ["blend", "autoregression"])
@pytest.mark.parametrize("method", ["sqrt", "particle", "iterative"])
def test_skipped_outliers_are_the_same_as_gaps(table, tmp_path, source, method):
    wrong, how = (
        spoilt(table, 50, 149, 198),
        {"source": source, "method": method, "members": 20 + 3000 * (method == "particle")},
    )
    missing = wrong.where(wrong < 50)
    with pytest.warns(UserWarning, match="left out"):
        skipping = fitted(wrong[:150], outliers="skip", **how)
    gaps = fitted(missing[:150], **how)
    assert np.argwhere(skipping.posterior["skipped"].values).tolist() == [[50, 0], [149, 0]]
    assert_same(
        skipping.hindcast(observed(wrong), table.index[-2:]), gaps.hindcast(observed(missing), table.index[-2:])
    )
    skipping.save(tmp_path / "f.nc")
    with pytest.warns(UserWarning, match=r"values: 'T' at 2016-07-01 \([^)]*\)\. They"):
        skipping = bc.Forecaster.load(tmp_path / "f.nc").update(observed(wrong))
    assert_same(skipping.forecast(), gaps.update(observed(missing)).forecast())


def test_lasting_change_is_followed_although_outliers_are_skipped():
    level = pd.DataFrame({"x": np.where(np.arange(80) < 40, 0.0, 30.0)})
    with pytest.warns(UserWarning):
        result = bc.smooth(bc.Equations({"x": 0}, {"x": 0.3}, spin_up=0), observed(level), outliers="skip", seed=0)
    assert result["skipped"].sum() == 3 and result["filtered_mean"][-1].item() == pytest.approx(30, abs=0.2)


@pytest.fixture(scope="module")
def saved(table, tmp_path_factory):
    fitted(table[:150]).save(path := tmp_path_factory.mktemp("saved") / "f.nc")
    return path


@settings(max_examples=15)
@given(st.integers(151, 185), st.integers(0, 15), st.integers(0, 15), st.sampled_from(["late", "revised", "absent"]))
def test_late_and_revised_values_give_what_timely_ones_would(table, saved, rows, back, more, kind):
    first, row = table[:rows].copy(), max(rows - 1 - back, 150)
    first.iloc[row : row + 2, 1] = np.nan if kind == "late" else first.iloc[row : row + 2, 1] + 0.2
    first = first.drop(first.index[row]) if kind == "absent" and row > 150 else first
    late, timely = (bc.Forecaster.load(saved) for _ in range(2))
    late.update(observed(first)).update(observed(table[row : rows + more]))
    assert_same(late.forecast(), timely.update(observed(table[: rows + more])).forecast())


@pytest.mark.parametrize("in_store", [False, True])
def test_the_fits_own_last_rows_can_be_revised_and_older_ones_give_a_warning(table, tmp_path, in_store):
    def forecaster(rows):
        new = bc.Forecaster(bc.models.RechargeOscillator(), 2, source="physics", members=20, seed=0)
        return new.fit(observed(rows), store=tmp_path / str(rows.sum().sum()) if in_store else None)

    revised, older = table.copy(), table.copy()
    revised.iloc[-16] += 0.2
    older.iloc[-17] += 0.2
    assert_same(forecaster(table).update(observed(revised)).forecast(), forecaster(revised).forecast())
    with pytest.warns(UserWarning, match="first 'T' at 2015-04-01. They are not assimilated again"):
        assert_same(forecaster(table).update(observed(older)).forecast(), forecaster(table).forecast())


def test_update_says_when_the_filter_is_lost(table):
    forecaster, noisy = fitted(table[:150]), table + np.random.default_rng(0).normal(0, 1, table.shape)
    with warnings.catch_warnings(record=True, action="always") as heard:
        for row in range(150, 180):
            forecaster.update(observed(noisy[row : row + 1]))
    assert any(re.search("lost the record from 2012-0[6-9]", str(each.message)) for each in heard)
