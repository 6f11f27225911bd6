"""Scores of forecasts against what happened, and against other forecasts."""

from bamcafe_ext.verification.entropy import relative_entropy
from bamcafe_ext.verification.scores import score_starts, summarize, verify

__all__ = ["relative_entropy", "score_starts", "summarize", "verify"]
