"""The columns that describe a run in progress. `Batch` says what each one holds.

A run has `SCALARS` numbers, and then `VECTORS` blocks with one entry for each state. The blocks
before `WEIGHT` are in `Batch.table`; the rest are in `Batch.monitored`, and are copied to the lanes
only while they are needed.
"""

SCALARS = 8
T, H, UNTIL, MAX_STEP, STEPS, STOP, SQUARES, WORST_ERROR = range(SCALARS)
VECTORS = 12
Z, SCALE, ERROR, SLOPE = range(4)
WEIGHT, ORIGIN, SECTION_NORMAL, LOW, HIGH, T_MAX, CHANGE, INTEGRAL = range(4, VECTORS)
