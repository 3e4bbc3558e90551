"""From equations and rows of parameters to where each run ends up."""
