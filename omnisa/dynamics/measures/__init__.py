"""What is measured on a known attractor, or on the way to it."""
