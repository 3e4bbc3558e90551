"""The values that a run's outputs should have, worked out from SciPy's solution alone.

An output is asked for its options, and never for its `compute`. So a fault in an output shows as
much as one in the solver. `families` lists the outputs that can be worked out.
"""
