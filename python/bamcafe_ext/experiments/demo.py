"""A small twin experiment on the triad, which shows the whole method in under a minute."""

from dataclasses import replace

import bamcafe_ext as bc
from bamcafe_ext._runtime.seeds import resolve_seed
from bamcafe_ext.experiments import triad
from bamcafe_ext.experiments.twin import Twin, make_record
from bamcafe_ext.report.twins.sections import Outcome
from bamcafe_ext.report.twins.triad import demo_outcome

SETUP = replace(
    triad.FULL,
    name="demo",
    training_rows=6000,
    longest_lead=40,
    start_every=4,
    case_start=0,  # the last training row, so that the recovered past leads up to the forecast
    case_members=10_000,
    recipe_changes={"folds": 3},
)


def run(*, seed: int | None) -> Outcome:
    """Forecast the triad from noisy values of u1 with the perfect model, a wrong one, and BAMCAFE on the wrong one."""
    seed = resolve_seed(seed)
    twin = Twin(replace(SETUP, training_rows=_late_burst(seed)), seed)
    twin.add_model("perfect", SETUP.perfect)
    twin.add_model("ou", bc.models.TriadOU())
    twin.add_forecaster("bamcafe-ou", bc.models.TriadOU())
    return demo_outcome(twin)


def _late_burst(seed: int) -> int:
    """Training ends where the observed u1 has just been largest, since a forecast from a calm has little to show."""
    observed = make_record(SETUP, seed)["observations"].isel(observed=0).to_series().reset_index(drop=True)
    return int(observed.rolling(5).mean().loc[SETUP.training_rows * 9 // 10 : SETUP.training_rows].idxmax())
