"""Step 2 of the method: networks and their training. Only this package imports torch, and only when it trains."""
