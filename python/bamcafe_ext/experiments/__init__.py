"""Twin experiments: the paper's two, and a small one to start with. Each module's ``run`` gives an `Outcome`."""

from bamcafe_ext.experiments import demo, l96, triad
from bamcafe_ext.report.twins.sections import Outcome

__all__ = ["Outcome", "demo", "l96", "triad"]
