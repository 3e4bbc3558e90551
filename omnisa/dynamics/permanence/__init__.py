"""Permanence: the boundary states, in which species are missing, and the invasion rates there."""
