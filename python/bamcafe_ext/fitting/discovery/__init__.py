"""Finds the terms that a model lacks: a few by the filter's likelihood, or hundreds by a shrunk regression."""

from bamcafe_ext.fitting.discovery.discovery import Discovery, blank_model, checked_candidates, discover

__all__ = ["Discovery", "blank_model", "checked_candidates", "discover"]
