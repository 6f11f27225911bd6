"""Step 4 of the method: the forecaster, its forecasts and its saved file."""
