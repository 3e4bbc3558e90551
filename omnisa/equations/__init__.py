"""What a model gives and a solver takes: equations, their functions, and the solver's settings."""
