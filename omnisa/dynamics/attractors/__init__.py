"""Where a run ends up: one short loop, and one file for each test."""
