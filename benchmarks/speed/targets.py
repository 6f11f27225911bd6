"""The speed that each job must reach."""

from typing import NamedTuple

from speed.measure import Result

MOST_MEGABYTES = 1000  # for the localised smoother's whole process
MOST_EXPONENT = 1.15  # linear growth, with room for one step down the caches
MOST_CROWDED = 0.05  # of the looks at a fit, which can catch a thread that is about to sleep
MOST_COMPILE_SECONDS = 0.3
MOST_SLOWDOWN = 1.5  # of two threads against one, beside busy processes

RACES = {
    "lorenz96": "Two-layer Lorenz 96, 2,500 members, 5,000 steps",
    "triad-small": "Triad, 2,500 members, 5,000 steps",
    "triad-large": "Triad, 1,000,000 members, 500 steps",
    "typed-ring": "Typed Lorenz 96, 2,500 members, 5,000 steps",
    "typed-triad": "Typed triad, 25,000 members, 5,000 steps",
    "sqrt-24": "Square-root smoother, 24 members, 2,000 cycles",
    "sqrt-300": "Square-root smoother, 300 members, 2,000 cycles",
    "perturbed-300": "Perturbed smoother, 300 members, 2,000 cycles",
    "localised": "Localised smoother, 300 members, 8,000 cycles",
    "particles": "Particle filter, measles, 10,000 particles, 520 weeks",
    "training": "Training all 100 leads",
    "forecast": "Forecast of 100 leads, 2,500 draws",
}


class Target(NamedTuple):
    race: str
    rival: str
    speed_up: float  # the least; under 1, the job may take longer than its rival
    ours: str = "BAMCAFE"
    rival_race: str | None = None


TARGETS = (
    Target("lorenz96", "numba", 7),
    Target("lorenz96", "numba float32", 10, "BAMCAFE float32"),
    Target("lorenz96", "numba", 25, "BAMCAFE matched"),
    Target("lorenz96", "numba float32", 38, "BAMCAFE matched float32"),
    Target("triad-small", "numba", 5),
    Target("triad-large", "numba", 5),
    Target("typed-ring", "built-in", 1 / 1.15, "typed"),
    Target("typed-ring", "built-in matched", 1 / 1.25, "typed matched"),
    Target("typed-triad", "built-in", 1 / 1.15, "typed"),
    Target("typed-triad", "built-in matched", 1 / 1.25, "typed matched"),
    Target("sqrt-24", "DAPPER", 20),
    Target("sqrt-300", "DAPPER", 15),
    Target("perturbed-300", "DAPPER", 5),
    Target("localised", "numba", 1 / 3, rival_race="lorenz96"),
    Target("particles", "NumPy", 8),
    Target("particles", "pypomp", 1),
    Target("training", "the paper's recipe", 1),
    Target("forecast", "numba", 50, rival_race="lorenz96"),
)


def variant(contender: str) -> list[str]:
    """How it departs from Gaussian increments in float64."""
    return [word for word in ("matched", "float32") if word in contender]


def like_for_like(times: Result, contender: str) -> float:
    """Its time over that of BAMCAFE, or of the built-in model, with the same increments and precision."""
    ours = " ".join(["built-in" if "built-in" in times else "BAMCAFE", *variant(contender)])
    return times[contender]["seconds"] / times[ours]["seconds"]


def races_of(jobs: Result) -> Result:
    found = {name: times for job in jobs.values() for name, times in job.get("races", {}).items()}
    return {name: found[name] for name in RACES if name in found}
