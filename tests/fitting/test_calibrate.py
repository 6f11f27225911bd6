"""Calibration, against exact maximum likelihood and twins whose parameters are known."""

import numpy as np
import pandas as pd
import pytest

import bamcafe_ext as bc
from forecasting.twins import ERROR, FUNCTION, OSCILLATOR, damped_step, observed, record, transition

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

DAMPED = bc.Equations({"x": "-damping*x"}, {"x": "noise"}, {"damping": 0.3, "noise": 0.5}, dt=0.5, spin_up=10)


@pytest.fixture(scope="module")
def damped():
    return observed(record(DAMPED, rows=400, start=0, variables=["x"]))


def errors_from(fit, truth):
    """In standard errors."""
    table = fit.table
    return ((table["estimate"] - [truth.parameters[name] for name in table.index]) / table["standard_error"]).abs()


@pytest.mark.filterwarnings("ignore:.*Hessian")
def test_linear_model_agrees_with_exact_maximum_likelihood():
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    names, table = ["damping_T", "frequency", "noise_T"], record(rows=800)

    class Exact(MLEModel):
        def update(self, params, **options):
            model = OSCILLATOR.replace(**dict(zip(names, np.abs(params), strict=True)))
            self["transition"], self["state_cov"] = transition(model)
            self["design"], self["obs_cov"], self["selection"] = [[1, 0]], [[ERROR**2]], np.eye(2)

    exact = Exact(table["T"].to_numpy(), k_states=2, initialization="stationary")
    start = [OSCILLATOR.parameters[name] for name in names]
    best = exact.fit(
        start, method="nm", maxiter=500, disp=False, cov_type="approx", cov_kwds={"approx_complex_step": False}
    )

    wrong = OSCILLATOR.replace(damping_T=0.2, frequency=0.1, noise_T=0.4)
    fit = bc.calibrate(wrong, observed(table), names, seed=0)
    assert list(fit.table.index) == names and list(fit.table["start"]) == [0.2, 0.1, 0.4]
    assert (np.abs(fit.table["estimate"] - best.params) < best.bse).all()
    np.testing.assert_allclose(fit.table["standard_error"], best.bse, rtol=0.25)  # two estimates of one curvature
    # With 300 members, each of 800 rows errs by about 0.08, and loses about 0.005 on average.
    assert fit.log_likelihood == pytest.approx(best.llf, abs=12)
    assert fit.model == wrong.replace(**fit.table["estimate"])


# With every other site observed, the filter is chaotic at the start, and its likelihood is rough.
@pytest.mark.parametrize("apart", [1, 2], ids=["every site", "every other site"])
def test_one_layer_twin_gets_its_parameters_back(apart):
    truth = bc.models.Lorenz96(sites=8, forcing=6, damping=1.4, noise_std=0.7, dt=0.01)
    obs = observed(record(truth, rows=300, every=0.05, start=0, variables=truth.variables[::apart]))
    wrong = bc.models.Lorenz96(sites=8, dt=0.01)
    fit = bc.calibrate(wrong, obs, ["forcing", "damping", "noise_std"], members=100, localization=None, seed=0)
    assert (errors_from(fit, truth) < 3.5).all()
    assert (fit.table["standard_error"] < 0.1 * fit.table["estimate"]).all()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("model", [DAMPED, FUNCTION], ids=["Equations", "Function"])
def test_users_models_are_calibrated(model, damped):
    fit = bc.calibrate(model.replace(damping=0.8, noise=1.5), damped, ["damping", "noise"], members=100, seed=0)
    assert (errors_from(fit, DAMPED) < 3.5).all() and (fit.table["standard_error"] < 0.1).all()


def test_one_seed_gives_one_result_on_any_number_of_threads(damped):
    one, other = (bc.calibrate(DAMPED, damped, ["damping"], members=40, seed=3, threads=count) for count in (1, 2))
    assert one.table.equals(other.table) and one.log_likelihood == other.log_likelihood


def watched(seen, limit=np.inf):
    """A model that notes each trial, and diverges if its damping is below `limit`."""

    def step(x, t, dt, rng, damping, noise):
        seen.add((damping, noise))
        return damped_step(x, t, dt, rng, damping, noise) * (np.inf if damping < limit < np.inf else 1)

    return bc.Function(step, ["x"], 1, parameters={"damping": 0.8, "noise": 0.5}, spin_up=5)


def test_no_trial_leaves_the_bounds_and_the_estimate_stops_at_them(damped):
    seen = set()
    fit = bc.calibrate(watched(seen), damped, ["damping"], bounds={"damping": (0.6, None)}, members=40, seed=0)
    assert min(seen)[0] >= 0.6 and fit.model.parameters["damping"] == pytest.approx(0.6, abs=0.01)


@pytest.mark.filterwarnings("ignore:The record cannot identify")
def test_noise_stays_positive_where_the_record_wants_none():
    seen, quiet = set(), record(DAMPED.replace(noise=1e-6), rows=150, start=0, variables=["x"])
    fit = bc.calibrate(watched(seen), observed(quiet, 2 * ERROR), ["noise"], members=40, seed=0)
    assert min(seen)[1] > 0 and 0 < fit.model.parameters["noise"] < 0.05


def test_trials_that_diverge_are_survived(damped):
    seen = set()
    fit = bc.calibrate(watched(seen, limit=0.5), damped, ["damping"], members=40, seed=0)
    assert min(seen)[0] < 0.5 <= fit.model.parameters["damping"] < 0.6


def test_start_that_diverges_is_an_error(damped):
    with pytest.raises(bc.DivergenceError):
        bc.calibrate(watched(set(), limit=1), damped, ["damping"], seed=0)


@pytest.mark.parametrize(
    ("drift", "names"),
    [({"x": "-a*x", "y": "-b*y"}, r"identify 'b':"), ({"x": "-(a + b)*x"}, r"identify 'a', 'b':")],
    ids=["no effect", "only their sum matters"],
)
def test_parameter_that_the_record_cannot_identify_gives_a_warning(damped, drift, names):
    model = bc.Equations(drift, dict.fromkeys(drift, 0.5), {"a": 0.2, "b": 0.3}, dt=0.5, spin_up=10)
    with pytest.warns(UserWarning, match=names):
        bc.calibrate(model, damped, ["a", "b"], members=40, seed=0)


@pytest.mark.parametrize(
    ("names", "bounds", "message"),
    [
        (["dampng"], None, "Did you mean 'damping'"),
        ([], None, "at least one"),
        (["damping", "damping"], None, "only once"),
        (["damping"], {"damping": (1, 2)}, "starts at 0.3"),
        (["damping"], {"noise": (0, 2)}, "not being fitted"),
        (["damping"], {"damping": 1}, "lowest, highest"),
    ],
)
def test_bad_requests_are_refused(damped, names, bounds, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bc.calibrate(DAMPED, damped, names, bounds=bounds)


def test_error_of_a_column_is_fitted(damped):
    fit = bc.calibrate(DAMPED, observed(damped.data, 0.4), ["error_std.x"], seed=0)
    estimate, error = fit.table.loc["error_std.x", ["estimate", "standard_error"]]
    assert abs(estimate - ERROR) < 3 * error < 0.2
    np.testing.assert_allclose(fit.obs.error_std, estimate)


def test_prior_and_record_combine_as_two_normal_laws_do(damped):
    free, std = bc.calibrate(DAMPED, damped, ["damping"], seed=0).table.iloc[0, 1:]
    held = bc.calibrate(DAMPED, damped, ["damping"], priors={"damping": (free + 2 * std, std)}, seed=0).table.iloc[0]
    assert held["estimate"] == pytest.approx(free + std, abs=0.25 * std)
    assert held["standard_error"] == pytest.approx(std / np.sqrt(2), rel=0.2)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e8])
def test_result_depends_on_neither_the_unit_nor_a_start_at_zero(damped, unit):
    model = bc.Equations({"x": "0.3*(level - x)"}, {"x": 0.5 * unit}, {"level": 0}, dt=0.5, initial={"x": (0, unit)})
    fit = bc.calibrate(model, observed((damped.data + 5) * unit, ERROR * unit), ["level"], seed=0)
    assert fit.model.parameters["level"] / unit == pytest.approx(5 + damped.data["x"].mean(), abs=0.04)


def test_laws_parameters_are_fitted_through_particles_from_a_rough_guess():
    law = {"n": "negative_binomial(rate*exp(x), size)"}
    truth = bc.Equations({"x": "-0.2*x"}, {"x": 0.15}, {"rate": 40, "size": 6}, observe=law, dt=1, spin_up=20)
    counts = pd.DataFrame({"n": bc.simulate(truth, duration=399, save_every=1, seed=1).sel(variable="n")[:, 0]})
    fit = bc.calibrate(truth.replace(rate=10, size=40), bc.Observations(counts), ["rate", "size"], members=300, seed=0)
    assert fit.table.attrs["method"] == "particle"
    np.testing.assert_allclose(fit.table["estimate"], [40, 6], rtol=0.25)
