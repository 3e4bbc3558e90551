"""The equations of a Python function, found by running it on symbols.

It runs as a `twin`: a copy of itself and of all that it uses, in which numbers may be `terms`.
Wherever it branches on one, it is run both ways, and the two outcomes are merged.
"""
