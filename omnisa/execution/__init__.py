"""Runs in chunks, and the store that lets a study resume."""
