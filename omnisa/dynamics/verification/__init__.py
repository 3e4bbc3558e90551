"""Tests of the solver's verdicts in the equations as the user wrote them.

Nothing here uses log sizes, compiled code, or anything that the solver has read from the equations.
"""
