import numpy as np
import pytest

import bamcafe_ext as bc


@pytest.fixture(scope="session")
def drift_of():
    """The drift of a model with no noise at the states (member, variable), read from one Euler step of length 1."""

    def one_step(model, states, **settings):
        path = bc.simulate(model, states, duration=1, dt=1, seed=0, **settings).values.astype(np.float64)
        return path[1] - path[0]

    return one_step
