"""Recovering the equations of a Python function by running it on tracers, as JAX does.

What runs is a traced copy (`copies`) of the function and of all that it uses, in which numbers may
be `tracers`. At a branch on a tracer both sides are run from one `snapshot`, and their results are
merged (`branches`). The entry point is `trace.trace`.
"""
