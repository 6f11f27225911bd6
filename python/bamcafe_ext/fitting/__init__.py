"""What the record says about a model's parameters."""
