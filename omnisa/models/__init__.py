"""What a model is, the ways to give one, and the built-in ones."""
