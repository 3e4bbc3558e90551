"""The criterion for heteroclinic cycles.

Concludes: the species take ever longer turns, so that their means have no limit.
Evidence: two of them have come back from a vast depth, or again and again from deeper: each time,
    or with shallower dips in between but from far deeper. The run has then been watched further.
Can be wrong: if the turns lengthen only for a while.
"""

import numpy as np

from omnisa.dynamics.fates import Fate
from omnisa.dynamics.webs.averages import Average
from omnisa.dynamics.webs.ending import Ending
from omnisa.dynamics.webs.layout import ABSENT
from omnisa.dynamics.webs.run import RARE_LOG_DEPTH, Run

# A depth is a distance in log size below the highest that the species has had.
DEEP_TROUGH = 60.0  # at 1e-26 of the peak, a trough is no part of an ordinary cycle
VAST_DEPTH = 1e7
MIN_DEEPENING = 1.3  # a trough this many times as deep as the last is no repetition of it
MIN_COMEBACKS = 3  # a succession can bring a species back once or twice during its transient
RECORD_DEEPENING, MIN_RECORDS = 2.0, 4  # the same two for comebacks that are not in a row
# A species that follows the others may show its troughs only in later, longer turns. So a run is
# watched until its age or its steps have grown by these factors.
WATCHED_AGES, WATCHED_STEPS = 30, 2
MIN_WATCHED_STEPS = 50_000  # turns without an oscillation take few steps, and many can be watched


class Turns:
    """The comebacks of a run's species from deep troughs."""

    def __init__(self, run: Run) -> None:
        n, self.start = len(run.z), run.t
        self.due = np.inf, np.inf  # the time and the steps, at either of which the verdict is given
        self.trough = np.full(n, np.inf)  # the lowest log size since the species' last comeback
        self.low = np.full(n, np.inf)  # and since the first comeback of any
        self.depth, self.comebacks = np.zeros((2, n))  # of the last; how many deeper ones in a row
        self.record, self.records = np.zeros((2, n))  # likewise, of those that set a record

    def heteroclinic(self, average: Average) -> Ending | None:
        """Take in the parts of the latest average, and return the ending if they show one."""
        run = average.run
        for low, high in zip(average.lows, average.highs, strict=True):
            self.low = np.minimum(self.low, low if self.comebacks.any() else np.inf)
            depth = run.top - self.trough
            back = (depth > DEEP_TROUGH) & (high > run.top - RARE_LOG_DEPTH)
            in_a_row = np.where(depth > MIN_DEEPENING * self.depth, self.comebacks + 1, 1)
            self.comebacks[back], self.depth[back] = in_a_row[back], depth[back]
            record = back & (depth > RECORD_DEEPENING * self.record)
            self.record[record], self.records = depth[record], self.records + record
            self.trough = np.where(back, np.inf, np.minimum(self.trough, low))
        takes_turns = (self.comebacks >= MIN_COMEBACKS) | (self.records >= MIN_RECORDS)
        if np.sum(takes_turns := takes_turns | (self.record > VAST_DEPTH)) < 2:
            return None
        if self.due[0] == np.inf:
            end = self.start + WATCHED_AGES * (run.t - self.start)
            self.due = end, max(WATCHED_STEPS * run.steps, MIN_WATCHED_STEPS)
        if run.t < self.due[0] and run.steps < self.due[1]:
            return None
        low = np.minimum(self.low, average.lows[-1])
        sinks = (low < run.top - DEEP_TROUGH) | takes_turns
        return Ending(Fate.HETEROCLINIC, run.t, run.z.copy(), low=np.where(sinks, ABSENT, low))
