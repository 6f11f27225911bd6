"""Twin experiments: the paper's two, an ocean, and a small first one. Each module's ``run`` gives an `Outcome`."""

from bamcafe_ext.experiments import demo, gyre, l96, triad
from bamcafe_ext.report.twins.sections import Outcome

__all__ = ["Outcome", "demo", "gyre", "l96", "triad"]
