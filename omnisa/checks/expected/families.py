"""The families of outputs that can be worked out from SciPy's solution, each with its function."""

from collections.abc import Callable
from typing import Any

from omnisa.checks.expected import equilibria, extremes, functionals, sizes, stability
from omnisa.checks.expected.estimate import Columns
from omnisa.checks.expected.solution import ReferenceSolution
from omnisa.outputs.base import Output
from omnisa.outputs.cascade import Cascade
from omnisa.outputs.custom import Formula, Python
from omnisa.outputs.extremes import Extreme, Peak
from omnisa.outputs.functionals import FirstTime, Highest, Integral, Mean
from omnisa.outputs.misfit import Misfit
from omnisa.outputs.persistence import Persistence
from omnisa.outputs.sizes import Diversity, Size
from omnisa.outputs.stability import Lyapunov, Period, Reactivity, Resilience, Variability
from omnisa.outputs.susceptibility import Susceptibility

# A column that a function leaves out, or an output whose class is not here, is not compared.
FAMILIES: dict[type[Output], Callable[[Any, ReferenceSolution], Columns]] = {
    Size: sizes.size,
    Diversity: sizes.diversity,
    Formula: sizes.formula,
    Python: sizes.function,
    Misfit: sizes.misfit,
    Extreme: extremes.extreme,
    Peak: extremes.peak,
    Persistence: extremes.persistence,
    Mean: functionals.mean,
    Integral: functionals.integral,
    Highest: functionals.highest,
    FirstTime: functionals.first_time,
    Resilience: stability.resilience,
    Reactivity: stability.reactivity,
    Period: stability.period,
    Lyapunov: stability.lyapunov,
    Variability: stability.variability,
    Cascade: equilibria.cascade,
    Susceptibility: equilibria.susceptibility,
}
