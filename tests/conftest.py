"""Settings and fixtures that every test shares."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The same examples on every run, and no deadline, so that a busy machine cannot fail a test.
settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def test_data():
    """The folder of published data files, which are not part of the project."""
    folder = os.environ.get("BAMCAFE_TEST_DATA")
    if not folder:
        pytest.skip("BAMCAFE_TEST_DATA does not name the folder of real files")
    return Path(folder)


@pytest.fixture(scope="module", autouse=True)
def short_rehearsal(request):
    """Where a blend's weights are not what is tested, they come from fewer starts."""
    with pytest.MonkeyPatch.context() as patch:
        if request.path.parent.name in ("tests", "data", "fitting", "storage", "verification"):
            patch.setattr("bamcafe_ext.forecasting.rehearsal._STARTS", (12, 24))
        yield
