"""What can be read from the equations."""
