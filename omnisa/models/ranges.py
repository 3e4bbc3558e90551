"""Reading a range in any of its short or long forms."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from omnisa.files.schema import validate
from omnisa.models.distributions import DISTRIBUTIONS, Distribution, FromSciPy
from omnisa.util.errors import InputError, unknown


def is_from_scipy(given: Any) -> bool:
    """Whether `given` is a frozen distribution of `scipy.stats`."""
    return hasattr(given, "ppf") and hasattr(given, "dist")


def read_distribution(given: Any) -> Distribution:
    """Read `[low, high]`, a longer list of choices, a frozen SciPy distribution, or a table."""
    if is_from_scipy(given):
        return FromSciPy.of(given)
    if isinstance(given, list | tuple | np.ndarray) and len(given) > 2:
        given = {"distribution": "choice", "values": list(given)}
    if isinstance(given, Distribution):
        return given
    if isinstance(given, list | tuple | np.ndarray) and len(given) == 2:
        given = {"low": given[0], "high": given[1]}
    if not isinstance(given, Mapping):
        raise InputError(f"{given!r} is no range. Give [low, high], or a distribution's table.")
    name = str(given.get("distribution", "choice" if "values" in given else "uniform"))
    spellings = {known.replace("_", ""): known for known in DISTRIBUTIONS}
    if not (known := spellings.get("".join(filter(str.isalpha, name.lower())))):
        raise unknown("distribution", name, DISTRIBUTIONS)
    return validate(DISTRIBUTIONS[known], {**given, "distribution": known})


def is_percentage(given: Any) -> bool:
    return isinstance(given, str) and given.rstrip().endswith("%")


def percent_range(value: Any, given: Any) -> Any:
    """Turn a range such as "20%" into limits around the value. Return any other unchanged."""
    if not is_percentage(given):
        return given
    match = re.fullmatch(r"\s*(?:±|\+/?-)?\s*(\d*[.,]?\d+)\s*%\s*", given)
    if not match or not (fraction := float(match[1].replace(",", ".")) / 100):
        raise InputError(f'{given!r} is no range. Write one in per cent as "20%".')
    if not isinstance(value, int | float | np.number) or not value:
        fix = "Give one, or [low, high]"
        raise InputError(f"a range of {given} needs a value other than 0. {fix}.")
    return sorted([value * (1 - fraction), value * (1 + fraction)])
