"""Models: their declaration, the forms in which users give them, and the built-in ones."""
