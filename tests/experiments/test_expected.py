import pytest
import xarray as xr

from bamcafe_ext.experiments.expected import Claim, Expected, check

SCORES = xr.Dataset(
    {"rmse": (("system", "lead", "variable"), [[[1.0, 3.0], [2.0, 2.0]], [[2.0, 3.0], [2.0, 2.2]]])},
    {"system": ["perfect", "other"], "lead": [1, 2], "variable": ["a", "b"]},
)


@pytest.mark.parametrize(
    ("expected", "measured", "met"),
    [
        (Expected("other", "rmse", [1, 2], high=1.3), "1.000 to 2.000", "no"),
        (Expected("other", "rmse", [1, 2], high=1.3, average="sites"), "1.050 to 1.250", "yes"),
        (Expected("other", "rmse", [1, 2], low=1.3, average="all"), "1.275", "no"),
        (Expected("other", "rmse", [2, 3], high=1.3, variables=["b"]), "1.100", "yes, at the leads run"),
        (Expected("other", "rmse", [3], high=1.3), "–", "not run"),
        (Expected("absent", "rmse", [1], high=1.3), "–", "not run"),
    ],
)
def test_expected_scores_are_checked_as_worked_by_hand(expected, measured, met):
    assert check(SCORES, [expected]).loc[0, ["Measured", "Met"]].tolist() == [measured, met]


def test_the_verdict_follows_from_the_checks():
    verdicts = [Claim("", "", "", checks).verdict for checks in ([], [True, True], [True, False], [False])]
    assert verdicts == ["not tested", "reproduced", "partly reproduced", "not reproduced"]
