"""The jobs of run.py, and their report. Each job maps `Options` to a result that JSON can hold."""
