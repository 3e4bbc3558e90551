"""The plain SciPy solver that everything else is checked against.

It takes the equations as they were written, one run at a time, and takes no short cut. It shares
no code with the compiled solver, so the two do not share their mistakes.
"""
