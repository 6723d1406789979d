"""Observation in, hold and speed out: the rules and the optimiser."""
