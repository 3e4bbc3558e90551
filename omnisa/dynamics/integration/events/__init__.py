"""Event handling: locating events within a step, applying them, and recording what outputs want."""
