"""The command line's options, and the reading of their values."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from omnisa.util.errors import InputError

Study = Annotated[str, Argument(help="A study file, or the name of a bundled study.")]
Model = Annotated[str, Argument(help="A model's name, file.toml, file.py:name, or a TOML table.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="The folder of a study's results.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Where to write; by default in reports/.")]
Jobs = Annotated[int | None, Option(help="How many cores to use; by default all.")]
Samples = Annotated[int | None, Option(help="Base points, or trajectories, in all.")]
Seed = Annotated[int | None, Option(help="The seed of all that is random.")]
Preset = Annotated[str | None, Option(help="One of the model's named parameter sets.")]
Outputs = Annotated[
    list[str] | None,
    Option("--output", metavar="NAME", help="An output's name, or its TOML table. May repeat."),
]
Values = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="A parameter or an initial size. May repeat."),
]


def _pairs(flag: str, texts: Sequence[str] | None, form: str) -> dict[str, list[float]]:
    """Read `NAME=` and as many numbers, between colons, as the form has."""
    pairs = {}
    for text in texts or ():
        name, _, given = (part.strip() for part in text.rpartition("="))
        try:
            numbers = [float(part) for part in given.split(":")]
        except ValueError:
            numbers = []
        if not name or len(numbers) != form.count(":") + 1 or not all(map(math.isfinite, numbers)):
            raise InputError(f"{flag} {text}: write it as NAME={form}, with finite numbers.")
        if name in pairs:
            raise InputError(f"{flag} {text}: {name} is given twice. Give it once.")
        pairs[name] = numbers
    return pairs


def values(
    texts: Sequence[str] | None, flag: str = "--set", form: str = "VALUE"
) -> dict[str, float]:
    return {name: number for name, (number,) in _pairs(flag, texts, form).items()}


def axes(texts: Sequence[str]) -> dict[str, list[float]]:
    grid = {}
    for name, (low, high, steps) in _pairs("--vary", texts, "LOW:HIGH:STEPS").items():
        if not (low < high and steps.is_integer() and 2 <= steps <= 10**6):
            raise InputError(
                f"--vary {name}={low:g}:{high:g}:{steps:g}: LOW must be below HIGH, and STEPS a "
                "whole number from 2 to a million."
            )
        grid[name] = [
            float(f"{low + (high - low) * k / (steps - 1):.15g}") for k in range(int(steps))
        ]
    return grid
