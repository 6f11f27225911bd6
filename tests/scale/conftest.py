import multiprocessing

import numpy as np
import pandas as pd
import pytest

import bamcafe_ext as bc


@pytest.fixture
def fork():
    """Starts a function in a copy of this process, which costs no imports. Gives the running process."""
    children = []

    def start(function, *arguments):
        children.append(multiprocessing.get_context("fork").Process(target=function, args=arguments))
        children[-1].start()
        return children[-1]

    yield start
    for child in children:
        child.kill()
        child.join()


@pytest.fixture(scope="session")
def record():
    """Makes a noisy record of some variables of a model."""

    def make(model, variables, rows, step, start=0):
        truth = bc.simulate(
            model, duration=(rows - 1) * step, save_every=step, start=start, variables=variables, seed=1
        )
        values = truth.values[:, 0] + 0.2 * np.random.default_rng(2).standard_normal((rows, len(variables)))
        return bc.Observations(pd.DataFrame(values, truth["time"].values, variables), error_std=0.2)

    return make
