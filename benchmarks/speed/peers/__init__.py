"""What a user could run instead. Each integrator maps (model, start, members, steps) to the final ensemble."""
