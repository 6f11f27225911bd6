"""Models typed as text: parse to a graph, compile the graph to a register program, and bind the parameters."""

from bamcafe_ext.models.equations.equations import Equations

__all__ = ["Equations"]
