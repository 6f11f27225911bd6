"""The particle smoother: it weighs each member by the density of the observations, and resamples."""

from typing import Any

from bamcafe_ext._native import core
from bamcafe_ext.assimilation.smoother import Smoother


class ParticleSmoother(Smoother):
    """cpp/include/bamcafe/analysis/particles.hpp has the method."""

    def _allocate(self, native: Any, *parts: Any, **shared: Any) -> "core.Smoother64":
        return native(*parts, None, method="particle", iterates=False, inflation=1, **shared)
