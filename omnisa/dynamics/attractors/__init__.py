"""The search for each run's attractor: one loop, and one file for each criterion or short cut."""
