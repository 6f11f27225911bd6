"""Each field of a recipe has its effect, and explicit settings win."""

import dataclasses
import functools
import json

import numpy as np
import pytest
import torch

import bamcafe_ext as bc
from bamcafe_ext.learning.splits import blocked_folds, last_block
from forecasting import twins
from forecasting.twins import OSCILLATOR, assert_same, record, tiny, transition

fitted = functools.partial(twins.fitted, source="network")
RING = bc.models.Lorenz96(sites=6, dt=0.01)

CHANGES = {
    "window": 6,
    "hidden": 6,
    "epochs": 2,
    "learning_rate": 0.02,
    "batch_size": 8,
    "train_on": "mean",
    "residuals": "training",
    "inputs": "filtered",
    "calendar": False,
    "spread": "state",
    "pretrain": True,
}


@pytest.fixture(scope="module")
def table():
    return record()


@pytest.fixture(scope="module")
def ring():
    return record(RING, rows=100, every=0.05, start=0, variables=["u1", "u3", "u5"])


@pytest.fixture(scope="module")
def plain(table):
    return fitted(table, recipe=tiny(calendar=True, spread="constant", pretrain=False))


@pytest.mark.parametrize(("name", "value"), CHANGES.items())
def test_each_field_is_kept_and_changes_the_fit(table, plain, name, value):
    changed = fitted(table, recipe=dataclasses.replace(plain.recipe, **{name: value}))
    assert getattr(changed.recipe, name) == value
    same_losses = changed.history["validation_loss"].equals(plain.history["validation_loss"])
    assert not (same_losses and changed.forecast().std().equals(plain.forecast().std()))


def test_only_a_short_record_trains_on_smoothed_inputs(plain):
    assert plain.recipe.inputs == "smoothed"
    assert fitted(record(rows=5000, start=0)).recipe.inputs == "filtered"


def test_short_record_starts_from_the_linear_dynamics():
    forecaster = fitted(record(rows=600), recipe=tiny(learning_rate=1e-9, pretrain=False))
    last = forecaster.posterior["samples"].values[-1]
    exact = last @ transition(OSCILLATOR)[0].T
    # A regression on 540 rows, with a step's noise of 0.22 and states up to two spreads from the mean, errs by 0.03.
    np.testing.assert_allclose(forecaster.forecast().components.sel(lead=1), exact, atol=0.1)


def test_chosen_recipe_repeats_the_fit(table, plain):
    assert_same(fitted(table, recipe=plain.recipe).forecast(), plain.forecast())


def test_spread_depends_on_the_state_only_if_asked(table, plain):
    assert plain.forecast().scale is None
    assert fitted(table, recipe=tiny(spread="state")).forecast().scale.std("member").min() > 0


def test_folds_train_a_committee(table):
    assert fitted(table, recipe=tiny(residuals="folds", folds=3)).history.sizes["network"] == 3


def test_neighbours_choose_between_a_shared_network_and_one_for_the_whole_ring(ring):
    shared, whole = (fitted(ring, RING, recipe=tiny(neighbours=reach)).forecast().mean() for reach in (1, 0))
    assert shared.shape == whole.shape == (3, 6) and (shared != whole).all()


@pytest.mark.parametrize(("changes", "message"), [({"neighbours": 2}, "ring"), ({"calendar": True}, "dates")])
def test_fields_that_do_not_suit_the_problem_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        fitted(record(start=0), recipe=tiny(**changes))


def test_own_module_is_trained_as_a_copy(table):
    module = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(4 * 2, 3 * 2))
    before = module[1].weight.detach().clone()
    losses = fitted(table, recipe=tiny(network=module, epochs=3, learning_rate=0.02)).history["training_loss"]
    assert losses[0, -1] < losses[0, 0] and torch.equal(module[1].weight, before)


def test_own_module_of_the_wrong_shape_is_refused_with_both_shapes(table):
    with pytest.raises(ValueError, match=r"\(2, 4, 2\).*\(2, 3, 2\)"):
        fitted(table, recipe=tiny(network=torch.nn.Identity()))


def test_papers_recipe_trains_a_network_for_each_lead_with_its_smoother(table, ring):
    recipe = bc.Recipe(base="paper", epochs=2)
    small = fitted(table, leads=[1, 4], recipe=recipe)
    assert dict(small.history.sizes) == {"network": 2, "epoch": 2} and small.recipe.window == 15
    assert small.posterior.attrs["method"] == "perturbed" and small.forecast().scale is None
    attrs = fitted(ring, RING, leads=1, recipe=recipe).forecast().attrs
    assert (attrs["method"], attrs["localization"], attrs["taper"]) == ("sqrt", 3, "boxcar")


def test_explicit_settings_win_over_the_recipes(ring):
    recipe = bc.Recipe(base="paper", epochs=1, window=5, hidden=4)
    attrs = fitted(ring, RING, leads=1, recipe=recipe, localization=1.5, method="perturbed").forecast().attrs
    assert (attrs["method"], attrs["localization"], attrs["taper"]) == ("perturbed", 1.5, "boxcar")
    assert json.loads(attrs["recipe"])["window"] == 5


@pytest.mark.parametrize(
    ("arguments", "trajectories", "components"),
    [({"components": 1}, 50, 1), ({"trajectories": 5}, 5, 50), ({"components": 70, "trajectories": 60}, 60, 70)],
)
def test_trajectories_train_and_components_forecast(table, arguments, trajectories, components):
    forecaster = fitted(table, members=80, **arguments)
    assert forecaster.posterior.sizes["member"] == trajectories
    assert forecaster.forecast().components.sizes["member"] == components


def test_variables_come_in_the_order_given_and_two_layers_forecast_u_alone(table, ring, plain):
    swapped = fitted(table, recipe=plain.recipe, variables=["h", "T"]).forecast().std()
    np.testing.assert_allclose(swapped, plain.forecast().std().sel(variable=["h", "T"]))
    two_layers = bc.models.Lorenz96SP(sites=6, fast_per_site=2, dt=0.01)
    assert list(fitted(ring, two_layers).forecast().mean()["variable"]) == list(RING.variables)


@pytest.mark.parametrize("rows", [90, 173, 1000])
def test_no_training_window_or_target_touches_the_held_out_rows(rows):
    window, lead = 7, 5
    for fold in [last_block(rows, window, lead, lag=4), *blocked_folds(rows, window, lead, lag=4, count=4)]:
        used = {row for end in fold.training_ends(window, lead) for row in range(end - window + 1, end + lead + 1)}
        assert used and used <= set(range(rows)) - set(fold.held_out)
        assert set(fold.held_out_ends(window, lead) + lead) <= set(fold.held_out)
