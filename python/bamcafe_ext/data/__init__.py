"""What was seen: records, their clock, and file readers."""
