"""How the state is seen: observations, and what each of their columns measures."""
