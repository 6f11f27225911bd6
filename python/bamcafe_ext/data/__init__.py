"""What was seen: observations, time axes and file readers."""
