"""The search loop: integrate each run, segment by segment, until a test names its attractor.

Every test looks at the run's own history alone, so no result depends on the other runs.
"""

import numpy as np

from omnisa.dynamics.attractors import shortcuts
from omnisa.dynamics.attractors.attractors import Attractors
from omnisa.dynamics.attractors.criteria.aperiodic import (
    find_irregular,
    leave_unsettled,
)
from omnisa.dynamics.attractors.criteria.forced_cycle import find_seasonal_cycles
from omnisa.dynamics.attractors.criteria.heteroclinic import find_heteroclinic
from omnisa.dynamics.attractors.criteria.limit_cycle import find_cycles
from omnisa.dynamics.attractors.criteria.repetition import return_tolerance
from omnisa.dynamics.attractors.criteria.steady_state import find_rest, time_to_wait
from omnisa.dynamics.attractors.history import History
from omnisa.dynamics.attractors.precompile import compile_tests_elsewhere
from omnisa.dynamics.attractors.search_state import FaultFinder, SearchState
from omnisa.dynamics.attractors.shortcuts import coarse_pass
from omnisa.dynamics.attractors.shortcuts.coarse_stiff_pass import coarse_stiff_pass
from omnisa.dynamics.attractors.shortcuts.shooting import find_spirals, shoot_copies
from omnisa.dynamics.attractors.shortcuts.trapped_root import find_equilibria
from omnisa.dynamics.fates import Fate
from omnisa.dynamics.integration.batch import Batch
from omnisa.dynamics.integration.retries import attempt_all
from omnisa.dynamics.integration.workspace import ReturnCode
from omnisa.dynamics.systems.system import System
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Ints, Mask

FIRST_SEGMENT_STEPS = 256  # a few periods of a typical cycle
SEGMENT_GROWTH = 1.5  # factor on the steps from one segment to the next
MAX_SEGMENT_SHARE = 1 / 4  # of `max_steps`
MAX_SEGMENTS = 300  # more than the steps allow, and than a run at rest needs to reach `FOREVER`
CACHED_VALUES = 2**15  # runs times states in one coarse pass, so that they stay in the CPU's cache

# The first three judge the latest segment. The others may integrate further.
TESTS = (
    find_heteroclinic,
    find_rest,
    find_equilibria,
    find_seasonal_cycles,
    find_spirals,  # before the next, which would take a weakly unstable cycle for an attractor
    find_cycles,
    find_irregular,
    leave_unsettled,
)
SHORTCUTS = (find_equilibria, find_spirals)


def _begin(batch: Batch, conserve: bool) -> tuple[SearchState, Ints]:
    """Integrate past the last change of the equations. Return the search and the runs to go on."""
    rows = batch.advance_to(batch.everyone, batch.last_change)
    if conserve:
        batch.conserve(batch.system.totals(batch.parameters, batch.z))
    batch.steps[:], batch.weight[:] = 0, 1
    return SearchState(batch, History.begin(batch)), rows


def _next_segment(search: SearchState, rows: Ints, budget: int) -> None:
    """Integrate one more segment: in whole forcing periods, since a part may be untypical."""
    batch = search.batch
    steps = np.ceil(budget / np.where(batch.implicit, batch.implicit_cost, 1))
    free, seasonal = (rows[batch.seasons.periodic[rows] == which] for which in (False, True))
    # An undecided run whose orbit has closed drifts slowly. It goes on without stopping at returns.
    drifting = free[batch.stop[free] == ReturnCode.RETURNED]
    batch.until[drifting] = batch.t[drifting] + time_to_wait(search, drifting)
    batch.segment(drifting, steps)
    free = free[batch.sound(free) | (batch.steps[free] == 0)]
    batch.until[free] = batch.t[free] + time_to_wait(search, free)
    batch.segment(free, steps, return_tolerance(batch))
    affordable = budget * batch.mean_step[seasonal]
    batch.until[seasonal] = batch.t[seasonal] + batch.seasons.span(seasonal, affordable)
    batch.segment(seasonal, 2 * budget)
    search.history.note(batch, rows)


def _search(batch: Batch, faults_of: FaultFinder | None) -> Attractors:
    (search, rows), max_steps = _begin(batch, conserve=True), batch.settings.max_steps
    skipped = () if shortcuts.allowed(batch.system, batch.settings) else SHORTCUTS
    tests = [test for test in TESTS if test not in skipped]
    for segment in range(MAX_SEGMENTS):
        steps = min(FIRST_SEGMENT_STEPS * SEGMENT_GROWTH**segment, MAX_SEGMENT_SHARE * max_steps)
        budget = 1 + int(steps)
        _next_segment(search, rows, budget)
        for test in tests:
            test(search, rows, budget)
            if faults_of:
                search.reopen_refuted(rows, faults_of)
            rows = search.undecided(rows)
        batch.choose_steppers(rows)
        if coarse_pass.applies(batch.system, batch.settings):
            coarse_stiff_pass(search, rows, budget)
        rows = search.undecided(rows[batch.steps[rows] < batch.settings.most_steps])
        if not len(rows):
            break
    search.undecided(batch.everyone)
    return search.attractors


def _coarse_search(
    form: System, parameters: Floats, z: Floats, settings: Settings, patient: bool
) -> Attractors:
    batch = Batch(form, parameters, z, settings, form.equations.start)
    search, rows = _begin(batch, conserve=form.usually_conserves)
    for steps in coarse_pass.PATIENT_ROUNDS if patient else coarse_pass.QUICK_ROUNDS:
        rows = coarse_pass.coarse_round(search, rows, steps)
        if patient:
            shoot_copies(search, rows, coarse_pass.LAP_STEPS)
            rows = rows[search.open[rows]]
    return search.attractors


def find_attractors(
    system: System,
    parameters: Floats,
    z: Floats,
    settings: Settings,
    faults_of: FaultFinder | None = None,
) -> Attractors:
    """Find each run's attractor, from its `parameters` and its initial coordinates `z`.

    With `faults_of`, a run goes on until its verdict passes that test.
    """
    compile_tests_elsewhere()
    attractors = Attractors.blank(system, len(z))

    def attempt(form: System, rows: Ints) -> tuple[Ints, Mask]:
        stop, crossing = np.zeros(len(rows), int), np.zeros((len(rows), system.n), bool)
        left = np.arange(len(rows))
        if coarse_pass.applies(form, settings) and system.n <= coarse_pass.MAX_STATES:
            # The few runs that a quick pass leaves start again together, and so fill the lanes.
            for patient in (False, True):
                count = len(left) * system.n // CACHED_VALUES + 1
                for piece in np.array_split(rows[left], count) if len(left) else ():
                    given = parameters[piece], form.converted(z[piece], system.logged), settings
                    attractors.adopt(piece, _coarse_search(form, *given, patient))
                left = left[attractors.fate[rows[left]] > Fate.CYCLE]
        if len(left):
            starts = form.converted(z[rows[left]], system.logged)
            batch = Batch(form, parameters[rows[left]], starts, settings, form.equations.start)
            attractors.adopt(rows[left], found := _search(batch, faults_of))
            stop[left], crossing[left] = batch.stop * (found.fate == Fate.STALLED), batch.crossing
        return stop, crossing

    with np.errstate(all="ignore"):
        attempt_all(system, np.arange(len(z)), attempt)
    return attractors
