"""The distributions of parameters, with named fields, as quantile functions."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import model_validator
from scipy import special

from omnisa.arrays import Floats
from omnisa.errors import InputError, unknown
from omnisa.files.schema import Number, Positive, Schema, validate


class Distribution(Schema):
    distribution: str
    bounded: ClassVar[bool] = False

    def quantile(self, u: Floats) -> Floats:
        raise NotImplementedError

    def extent(self) -> Floats:
        """The limits; for an unbounded distribution, all but a millionth at each end."""
        return self.quantile(np.array([1e-6, 1 - 1e-6]))

    def __str__(self) -> str:
        fields = (f"{key} {value:.6g}" for key, value in self if key != "distribution")
        return f"{self.distribution.replace('_', ' ')} ({', '.join(fields)})"


class Bounded(Distribution):
    low: Number
    high: Number
    bounded: ClassVar[bool] = True

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low >= self.high:
            mend = "Swap them" if self.low > self.high else "To fix it, give one number"
            raise InputError(f"low ({self.low:g}) must be below high ({self.high:g}). {mend}.")
        return self

    def extent(self) -> Floats:
        return np.array([self.low, self.high])


class Uniform(Bounded):
    def __str__(self) -> str:
        return f"uniform from {self.low:.6g} to {self.high:.6g}"

    def quantile(self, u: Floats) -> Floats:
        return u * (self.high - self.low) + self.low


class LogUniform(Bounded):
    low: Positive

    def quantile(self, u: Floats) -> Floats:
        return self.low * (self.high / self.low) ** u


class Normal(Distribution):
    mean: Number
    sd: Positive

    def quantile(self, u: Floats) -> Floats:
        return self.mean + self.sd * special.ndtri(u)


class TruncatedNormal(Bounded):
    """The mean and sd are those before truncation."""

    mean: Number
    sd: Positive

    def quantile(self, u: Floats) -> Floats:
        from scipy.stats import truncnorm

        return truncnorm.ppf(u, *(self.extent() - self.mean) / self.sd, self.mean, self.sd)


class LogNormal(Distribution):
    median: Positive
    sdlog: Positive

    def quantile(self, u: Floats) -> Floats:
        return self.median * np.exp(self.sdlog * special.ndtri(u))


class Triangular(Bounded):
    mode: Number

    @model_validator(mode="after")
    def _mode_inside(self) -> Self:
        if not self.low <= self.mode <= self.high:
            raise InputError(f"mode ({self.mode:g}) must lie from {self.low:g} to {self.high:g}.")
        return self

    def quantile(self, u: Floats) -> Floats:
        width = self.high - self.low
        peak = (self.mode - self.low) / width
        part = np.where(u < peak, np.sqrt(u * peak), 1 - np.sqrt((1 - u) * (1 - peak)))
        return self.low + width * part


class Beta(Bounded):
    alpha: Positive
    beta: Positive
    low: Number = 0.0
    high: Number = 1.0

    def quantile(self, u: Floats) -> Floats:
        return self.low + (self.high - self.low) * special.betaincinv(self.alpha, self.beta, u)


class Weibull(Distribution):
    shape: Positive
    scale: Positive
    location: Number = 0.0

    def quantile(self, u: Floats) -> Floats:
        return self.location + self.scale * (-np.log1p(-u)) ** (1 / self.shape)


DISTRIBUTIONS: dict[str, type[Distribution]] = {
    "uniform": Uniform,
    "loguniform": LogUniform,
    "normal": Normal,
    "truncated_normal": TruncatedNormal,
    "lognormal": LogNormal,
    "triangular": Triangular,
    "beta": Beta,
    "weibull": Weibull,
}
FIELDS = {field: None for kind in DISTRIBUTIONS.values() for field in kind.model_fields}


def read_distribution(given: Any) -> Distribution:
    """From `[low, high]`, or from a table with a distribution's name and fields."""
    if isinstance(given, Distribution):
        return given
    if isinstance(given, list | tuple | np.ndarray) and len(given) == 2:
        given = {"low": given[0], "high": given[1]}
    if not isinstance(given, Mapping):
        raise InputError(f"{given!r} is no range. Give [low, high], or a distribution's table.")
    name = str(given.get("distribution", "uniform"))
    spellings = {known.replace("_", ""): known for known in DISTRIBUTIONS}
    if not (known := spellings.get("".join(filter(str.isalpha, name.lower())))):
        raise unknown("distribution", name, DISTRIBUTIONS)
    return validate(DISTRIBUTIONS[known], {**given, "distribution": known})
