"""Steps 1 and 3 of the method: what the record says about the model's variables, and about its parameters."""
