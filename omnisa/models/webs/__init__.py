"""Models that are given as a table of who eats whom."""
