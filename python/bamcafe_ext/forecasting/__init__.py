"""Steps 3 and 4 of the method: the present, the sources of a forecast, and the forecaster."""
