"""Equilibria, whether or not a run reaches them: Newton's method, and their stability."""
