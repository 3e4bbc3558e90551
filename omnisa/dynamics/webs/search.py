"""The search for one run's attractor.

Implicit steps bring most runs to rest. Any other is averaged over stretches of growing length, and
after each the criteria are tried in turn.
"""

from collections.abc import Callable

import numpy as np

from omnisa.dynamics.fates import Fate
from omnisa.dynamics.webs import averages
from omnisa.dynamics.webs.averages import PARTS, Average
from omnisa.dynamics.webs.cycles import MIN_ORBIT, cycle_of, find_laps
from omnisa.dynamics.webs.ending import Ending
from omnisa.dynamics.webs.layout import ABSENT
from omnisa.dynamics.webs.rest import KICK, Plan, Root, Stability, find_root, leave_focus, stability
from omnisa.dynamics.webs.run import Run, Stalled
from omnisa.dynamics.webs.turns import DEEP_TROUGH, Turns
from omnisa.equations.solver_settings import Settings

# With short cuts, factors on the tolerance: on the way to rest, where only the basin counts; and in
# an average, or where a threshold must be told from a trough.
APPROACH_LOOSENING, AVERAGE_LOOSENING = 1e4, 1e2
LOOSEST = 1e-4  # the tolerance for which the plans are made
FAINT_TOLERANCE = 1e-6  # damps an oscillation that is too faint to be an orbit
# Orders above 2 can ring on a weakly damped mode, so they take turns with the A-stable ones.
APPROACH: Plan = (250, 5), (100, 2), (150, 5), (200, 2)
LATER_APPROACH: Plan = (200, 2), (50, 5), (50, 2)  # too short to damp more than a faint swing

FIRST_AVERAGE = 1024  # steps: some dozens of periods
LAP_SHARE = 1 / 16  # of the steps so far: those that one lap of a cycle may take
MIN_LAP_STEPS = 400  # that it may take in any case
# In fractions of `max_steps`:
MIN_IRREGULAR_AVERAGE = 1 / 25  # the shortest average that counts as one over all time
CYCLE_PATIENCE = 1 / 4  # until when a run that returns to its start may yet close
DEEP_TROUGH_PATIENCE = 1 / 4  # when the vague mean of a species with deep troughs is given up
SMALL_WEB_SPECIES = 20  # larger webs get fewer steps in proportion, or one run could take minutes


class Search:
    """`holds` says whether a verdict on a moving run passes the tests in the plain equations."""

    def __init__(
        self, run: Run, settings: Settings, budget: float, holds: Callable[[Ending], bool]
    ) -> None:
        self.run, self.settings, self.budget, self.holds = run, settings, budget, holds
        self.earliest, self.pushed = run.t + settings.transient, False
        self.tolerance = self.approach_tolerance = settings.tolerance
        if settings.shortcuts:
            self.tolerance = min(AVERAGE_LOOSENING * settings.tolerance, LOOSEST)
            loose = min(APPROACH_LOOSENING * settings.tolerance, LOOSEST)
            self.approach_tolerance = self.tolerance if run.removes else loose

    def ending(self) -> Ending:
        run, start = self.run, (self.run.t, self.run.z.copy())
        if not 0 < run.horizon < np.inf:  # a rate has no finite value
            return self._without_values(Fate.STALLED)
        try:
            longer = (LOOSEST / self.approach_tolerance) ** (1 / 6)  # as for steps of order 5
            plan = [(steps * (longer if order > 2 else 1), order) for steps, order in APPROACH]
            root = find_root(run, self.approach_tolerance, plan)
            if not root and self.approach_tolerance > self.tolerance:
                run.restart(*start)  # in an oscillation, loose steps' errors add up
            return (root and self._at_root(root)) or self._in_motion()
        except Stalled:
            return self._without_values(Fate.STALLED)

    def _without_values(self, fate: Fate) -> Ending:
        return Ending(fate, self.run.t, self.run.z.copy())

    def _at_root(self, root: Root) -> Ending | None:
        if (kind := stability(root)) == Stability.NEUTRAL and self.settings.shortcuts:
            # Where a run stops on a continuum depends on each step of its way there.
            return self._without_values(Fate.BEYOND_PRECISION)
        if kind != Stability.UNSTABLE:
            return root.ending(self.run.t, self.run.z.copy())
        if self.pushed or not leave_focus(self.run, root):
            return self._without_values(Fate.UNSTABLE_EQUILIBRIUM)
        self.pushed, self.tolerance = True, self.settings.tolerance
        return None

    def _later_rest(self, swing: float) -> Ending | None:
        """Try implicit steps, and take them back unless they stop at a root that the run nears."""
        run = self.run
        t, z, implicit, max_step = run.t, run.z.copy(), run.implicit, run.stepper.max_step
        tolerance = max(self.approach_tolerance, FAINT_TOLERANCE * (swing < MIN_ORBIT))
        run.limit_steps(np.inf)
        root = find_root(run, tolerance, LATER_APPROACH)
        if root and (stability(root) != Stability.UNSTABLE or (swing < KICK and not self.pushed)):
            return self._at_root(root)
        run.restart(t, z)
        run.limit_steps(max_step)
        run.use(self.tolerance, implicit)
        return None

    def _irregular(self, average: Average, long_enough: bool) -> Ending | None:
        run, lost, patience = self.run, averages.lost_species(average), self.settings.max_steps
        if np.any(average.present & (run.z == ABSENT)):  # since removed
            return None
        drifting = averages.drifting_species(average, self.tolerance) & ~average.absent
        unsteady = (drifting | averages.vague_species(average)) & ~lost & ~average.absent
        if long_enough and not unsteady.any():
            return average.irregular_ending(Fate.IRREGULAR, lost)
        # A species with occasional bursts, or one that wanders at a tiny size, would take minutes
        # to get a steady mean. The lowest sizes are known well enough without.
        excused = lost | averages.wandering_species(average) & (run.steps > patience)
        if np.any(unsteady & (average.high - average.low > DEEP_TROUGH)):
            patience = int(DEEP_TROUGH_PATIENCE * patience)
        if run.steps > patience and unsteady.any() and np.all(excused | ~drifting):
            low = np.where(lost, ABSENT, average.low)
            return self._without_values(Fate.INTERMITTENT)._replace(low=low)
        if self.settings.shortcuts and not run.removes:
            averages.leap(average, drifting, lost)
        return None

    def _step_limit(self) -> float:
        most, species = self.settings.most_steps, max(len(self.run.z), SMALL_WEB_SPECIES)
        return min(max(most * SMALL_WEB_SPECIES / species, 2 * self.settings.max_steps), most)

    def _on_attractor(self, average: Average, steps: float) -> Ending | None:
        """Try the criteria for a cycle and for an irregular run. `steps` are the average's."""
        run, tolerance, max_steps = self.run, self.settings.tolerance, self.settings.max_steps
        if laps := find_laps(run, max(MIN_LAP_STEPS, LAP_SHARE * run.steps), tolerance):
            self.tolerance = tolerance  # the errors of looser steps would keep the laps apart
            if (cycle := cycle_of(*laps, tolerance)) and self.holds(cycle):
                return cycle
        may_close = laps and run.steps < CYCLE_PATIENCE * max_steps
        long_enough = steps >= MIN_IRREGULAR_AVERAGE * max_steps and not may_close
        ending = self._irregular(average, long_enough)
        return ending if ending and self.holds(ending) else None

    def _average(self, steps: float) -> Average:
        """Spend so many steps: a few on the choice of stepper, and the rest on an average."""
        run = self.run
        for _ in run.race(self.tolerance, run.t + run.horizon, steps / (PARTS + 1) / 2):
            pass
        return Average(run, [run.measure(steps / (PARTS + 1)) for _ in range(PARTS)])

    def _in_motion(self) -> Ending:
        run, turns, steps = self.run, Turns(self.run), float(FIRST_AVERAGE)
        while run.steps < self._step_limit():
            if is_last := run.steps + 3 * steps > self.budget:  # the next would be the shorter
                steps = max((1 - 2 * LAP_SHARE) * self.budget - run.steps, FIRST_AVERAGE)
            average, pushed = self._average(steps), self.pushed
            common = ~run.rare(average.highs[-1]) & ~average.absent
            swing = np.max(average.highs[-1] - average.lows[-1], where=common, initial=0.0)
            falling = average.rare & (average.growth_when_rare < 0)
            so_far = average.irregular_ending(Fate.UNSETTLED, falling)
            if ending := self._later_rest(swing) or turns.heteroclinic(average):
                return ending
            judged = run.t >= self.earliest and swing > MIN_ORBIT and pushed == self.pushed
            if judged and (ending := self._on_attractor(average, steps)):
                return ending
            if is_last:
                return so_far
            enough = MIN_IRREGULAR_AVERAGE * self.settings.max_steps
            steps = max(min(2 * steps, enough), run.steps / 2, FIRST_AVERAGE)
        return self._without_values(Fate.OUT_OF_STEPS)
