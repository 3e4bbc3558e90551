"""Symbolic analysis of the equations, and their rewriting for the solver."""
