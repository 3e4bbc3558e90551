"""The plain SciPy solver that everything else is checked against.

It takes the equations as they were written, one run at a time, and takes no short cut. It imports
nothing from the other folders of `dynamics`.
"""
