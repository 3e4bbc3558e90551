"""Global sensitivity analysis of food-web models.

The names in `__all__` are the whole public interface. They load on first use, so that the
command line answers at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from omnisa.models.model import Model
    from omnisa.models.registry import list_models, load_model, register
    from omnisa.problem.problem import Problem
    from omnisa.problem.study import Study, load_study
    from omnisa.util.errors import InputError, RunError
    from omnisa.workflows.compare import check
    from omnisa.workflows.evaluate import evaluate, simulate, sweep
    from omnisa.workflows.external import analyze, sample
    from omnisa.workflows.given_data import analyze_runs
    from omnisa.workflows.result import Result, load
    from omnisa.workflows.run import run

__version__ = "0.3.0"
__all__ = [
    "InputError",
    "Model",
    "Problem",
    "Result",
    "RunError",
    "Study",
    "analyze",
    "analyze_runs",
    "check",
    "evaluate",
    "list_models",
    "load",
    "load_model",
    "load_study",
    "register",
    "run",
    "sample",
    "simulate",
    "sweep",
]
_HOMES = {
    "workflows.compare": ("check",),
    "util.errors": ("InputError", "RunError"),
    "workflows.given_data": ("analyze_runs",),
    "workflows.evaluate": ("evaluate", "simulate", "sweep"),
    "models.model": ("Model",),
    "models.registry": ("list_models", "load_model", "register"),
    "workflows.external": ("analyze", "sample"),
    "problem.problem": ("Problem",),
    "workflows.result": ("Result", "load"),
    "workflows.run": ("run",),
    "problem.study": ("Study", "load_study"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"omnisa.{home}"), name)
    raise AttributeError(f"module 'omnisa' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
