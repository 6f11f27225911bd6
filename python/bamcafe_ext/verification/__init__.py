"""Scores of forecasts against what happened."""

from bamcafe_ext.verification.scores import verify

__all__ = ["verify"]
