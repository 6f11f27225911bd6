"""The figures of each experiment, drawn from what its stages keep."""
