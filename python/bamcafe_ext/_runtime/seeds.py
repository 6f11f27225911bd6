"""Seeds, and the independent random streams that one seed gives."""

import secrets
from enum import IntEnum

import numpy as np

from bamcafe_ext._runtime.arguments import whole


class Purpose(IntEnum):
    """Each use of a seed has its own streams. Saved forecasters rely on these numbers."""

    SIMULATION = 1
    SIMULATION_START = 2
    SIMULATION_SPIN_UP = 3
    SMOOTHER = 4
    SMOOTHER_START = 5
    SMOOTHER_SPIN_UP = 6
    PERTURBATION = 7
    TRAINING = 8
    BASELINE = 9
    BOOTSTRAP = 10
    SEARCH = 11
    BLEND = 12
    PRETRAINING = 13
    PARAMETERS = 14
    STEP_CHECK = 15
    SILENCE = 255  # a run with no noise, as kSilence is in the core


def resolve_seed(seed: int | None) -> int:
    return secrets.randbits(63) if seed is None else whole("seed", seed, 0)


def generator(seed: int, purpose: Purpose, *counters: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(purpose), *counters)))


def derive_seed(seed: int, purpose: Purpose, *counters: int) -> int:
    return int(generator(seed, purpose, *counters).integers(2**63))
