"""Equations, made ready for the solver: compiled, or called in Python."""
