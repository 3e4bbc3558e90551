"""Runs solved a second time, to see whether the first answers hold."""
