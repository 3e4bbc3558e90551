"""Quantities that are measured on a known attractor, or on the transient that leads to it."""
