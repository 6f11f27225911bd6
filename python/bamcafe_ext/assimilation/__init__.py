"""Step 1 of the method: what the record says about the model's variables."""
