"""The criteria by which a run has reached its attractor, one kind in each file."""
