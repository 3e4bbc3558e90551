"""The states in which species are missing, and the invasion rates there."""
