"""Models that are given as Python functions."""
