"""Machine code for many runs at a time, and its cache."""
