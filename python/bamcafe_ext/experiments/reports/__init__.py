"""The report of each experiment."""
