"""Many runs of one model, solved on demand. Outputs reach the solvers only through these names."""

from omnisa.dynamics.fates import REASONS, REGIMES, Fate, failures
from omnisa.dynamics.solvers.base import Found
from omnisa.ensemble.ensemble import Ensemble

__all__ = ["REASONS", "REGIMES", "Ensemble", "Fate", "Found", "failures"]
