"""The figures and pages of the twin experiments, one file for each."""
