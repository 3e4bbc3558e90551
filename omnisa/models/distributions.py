"""The distributions of parameters: schemas with named fields, each with a quantile function."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import special

from omnisa.files.schema import Number, Positive, Schema, Whole, validate
from omnisa.util.arrays import Floats
from omnisa.util.errors import InputError

TAIL_MASS = 1e-6  # the probability cut from each open end, to make a distribution's extent finite
MIN_KEPT_MASS = 1e-9  # a truncation that keeps less leaves too few digits


class Distribution(Schema):
    distribution: str

    @property
    def bounded(self) -> bool:
        return True

    @property
    def discrete(self) -> bool:
        return False

    @property
    def whole(self) -> bool:
        """Whether all its values are integers."""
        return self.discrete and float(self.quantile(np.array(0.5))).is_integer()

    def quantile(self, u: Floats) -> Floats:
        """The inverse of the cumulative distribution function, for `u` in [0, 1]."""
        raise NotImplementedError

    def extent(self) -> Floats:
        """The lowest and highest value, with `TAIL_MASS` cut from each open end."""
        raise NotImplementedError

    def __str__(self) -> str:
        fields = (f"{key} {x:.6g}" for key, x in self if key != "distribution" and x is not None)
        return f"{self.distribution.replace('_', ' ')} ({', '.join(fields)})"


def _listed(numbers: Iterable[float]) -> str:
    return ", ".join(f"{x:.6g}" for x in numbers)


def _check_order(low: float, high: float) -> None:
    if low >= high:
        fix = "Swap them" if low > high else "To fix it, give one number"
        raise InputError(f"low ({low:g}) must be below high ({high:g}). {fix}.")


class Bounded(Distribution):
    low: Number
    high: Number

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        _check_order(self.low, self.high)
        return self

    def extent(self) -> Floats:
        return np.array([self.low, self.high])


class Unbounded(Distribution):
    """A distribution that `low` and `high` may truncate. Other fields apply before truncation."""

    low: Number | None = None
    high: Number | None = None

    def untruncated_quantile(self, u: Floats) -> Floats:
        raise NotImplementedError

    def untruncated_cdf(self, x: float) -> float:
        raise NotImplementedError

    @model_validator(mode="after")
    def _keeps_enough(self) -> Self:
        if self.low is not None and self.high is not None:
            _check_order(self.low, self.high)
        if not np.diff(self._cdf_at_limits)[0] > MIN_KEPT_MASS:
            raise InputError(f"`low` and `high` leave almost nothing of {self}. Widen them.")
        return self

    @property
    def _cdf_at_limits(self) -> tuple[float, float]:
        below = 0.0 if self.low is None else self.untruncated_cdf(self.low)
        return below, 1.0 if self.high is None else self.untruncated_cdf(self.high)

    @property
    def bounded(self) -> bool:
        return self.high is not None and bool(np.isfinite(self.quantile(np.array(0.0))))

    def quantile(self, u: Floats) -> Floats:
        if self.low is None and self.high is None:
            return self.untruncated_quantile(u)
        below, up_to = self._cdf_at_limits
        return np.clip(self.untruncated_quantile(below + u * (up_to - below)), self.low, self.high)

    def extent(self) -> Floats:
        below, up_to = self._cdf_at_limits
        return self.quantile(
            np.array([0 if below else TAIL_MASS, 1 if up_to < 1 else 1 - TAIL_MASS])
        )


class Uniform(Bounded):
    def __str__(self) -> str:
        return f"uniform from {self.low:.6g} to {self.high:.6g}"

    def quantile(self, u: Floats) -> Floats:
        return u * (self.high - self.low) + self.low


class LogUniform(Bounded):
    low: Positive

    def quantile(self, u: Floats) -> Floats:
        return self.low * (self.high / self.low) ** u


class Normal(Unbounded):
    mean: Number
    sd: Positive

    def untruncated_cdf(self, x: float) -> float:
        return special.ndtr((x - self.mean) / self.sd)

    def untruncated_quantile(self, u: Floats) -> Floats:
        return self.mean + self.sd * special.ndtri(u)


class TruncatedNormal(Bounded):
    """A normal distribution on [low, high]. The mean and sd apply before truncation."""

    mean: Number
    sd: Positive

    def quantile(self, u: Floats) -> Floats:
        from scipy.stats import truncnorm

        return truncnorm.ppf(u, *(self.extent() - self.mean) / self.sd, self.mean, self.sd)


class LogNormal(Unbounded):
    median: Positive
    sdlog: Positive

    def untruncated_cdf(self, x: float) -> float:
        return special.ndtr(np.log(x / self.median) / self.sdlog) if x > 0 else 0.0

    def untruncated_quantile(self, u: Floats) -> Floats:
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
        fraction = np.where(u < peak, np.sqrt(u * peak), 1 - np.sqrt((1 - u) * (1 - peak)))
        return self.low + width * fraction


class Beta(Bounded):
    alpha: Positive
    beta: Positive
    low: Number = 0.0
    high: Number = 1.0

    def quantile(self, u: Floats) -> Floats:
        return self.low + (self.high - self.low) * special.betaincinv(self.alpha, self.beta, u)


class Weibull(Unbounded):
    shape: Positive
    scale: Positive
    location: Number = 0.0

    def untruncated_cdf(self, x: float) -> float:
        return -np.expm1(-((max(x - self.location, 0) / self.scale) ** self.shape))

    def untruncated_quantile(self, u: Floats) -> Floats:
        return self.location + self.scale * (-np.log1p(-u)) ** (1 / self.shape)


class Gamma(Unbounded):
    shape: Positive
    scale: Positive

    def untruncated_cdf(self, x: float) -> float:
        return special.gammainc(self.shape, max(x, 0) / self.scale)

    def untruncated_quantile(self, u: Floats) -> Floats:
        return self.scale * special.gammaincinv(self.shape, u)


class Exponential(Unbounded):
    rate: Positive

    def untruncated_cdf(self, x: float) -> float:
        return -np.expm1(-self.rate * max(x, 0))

    def untruncated_quantile(self, u: Floats) -> Floats:
        return -np.log1p(-u) / self.rate


class Integer(Bounded):
    low: Whole
    high: Whole

    @property
    def discrete(self) -> bool:
        return True

    def __str__(self) -> str:
        return f"whole numbers from {self.low} to {self.high}"

    def quantile(self, u: Floats) -> Floats:
        return np.minimum(self.low + np.floor(u * (self.high - self.low + 1)), self.high)


class Choice(Distribution):
    values: tuple[Number, ...] = Field(min_length=2)
    weights: tuple[Positive, ...] | None = None

    @property
    def discrete(self) -> bool:
        return True

    @model_validator(mode="after")
    def _matching(self) -> Self:
        if self.weights is not None and len(self.weights) != len(self.values):
            counts = f"{len(self.values)} values have {len(self.weights)} weights"
            raise InputError(f"{counts}. Give one for each.")
        if len(set(self.values)) < 2:
            raise InputError("the values are all the same. To fix it, give one number.")
        return self

    def __str__(self) -> str:
        values, weights = _listed(self.values), _listed(self.weights or ())
        return f"one of {values}" + (f" (weights {weights})" if weights else "")

    @property
    def whole(self) -> bool:
        return all(value.is_integer() for value in self.values)

    def quantile(self, u: Floats) -> Floats:
        order = np.argsort(self.values)
        shares = np.cumsum(np.array(self.weights or [1] * len(order))[order])
        return np.array(self.values)[order][np.searchsorted(shares[:-1] / shares[-1], u, "right")]

    def extent(self) -> Floats:
        return np.array([min(self.values), max(self.values)])


class FromSciPy(Distribution):
    """A distribution of `scipy.stats`, stored as its name and arguments."""

    family: str
    arguments: tuple[float, ...] = ()
    keywords: dict[str, float] = {}

    @classmethod
    def of(cls, frozen: Any) -> Self:
        given = {"family": frozen.dist.name, "arguments": frozen.args, "keywords": frozen.kwds}
        return validate(cls, given | {"distribution": "scipy"})

    @model_validator(mode="after")
    def _known(self) -> Self:
        try:
            usable = bool(np.isfinite(self.quantile(np.array(0.5))))
        except (AttributeError, TypeError):
            usable = False
        if not usable:
            raise InputError(f"{self} is no distribution that SciPy has. Check its arguments.")
        return self

    def __str__(self) -> str:
        given = [f"{x:.6g}" for x in self.arguments]
        given += [f"{key}={x:.6g}" for key, x in self.keywords.items()]
        return f"SciPy's {self.family}({', '.join(given)})"

    def _frozen(self) -> Any:
        from scipy import stats

        family = getattr(stats, self.family)
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise TypeError(self.family)
        return family(*self.arguments, **self.keywords)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self._frozen().support()).all())

    @property
    def discrete(self) -> bool:
        return hasattr(self._frozen(), "pmf")

    def quantile(self, u: Floats) -> Floats:
        frozen = self._frozen()
        return np.maximum(frozen.ppf(u), frozen.support()[0])  # ppf(0) is 1 too low if discrete

    def extent(self) -> Floats:
        return self.quantile(np.array([0.0, 1.0] if self.bounded else [TAIL_MASS, 1 - TAIL_MASS]))


DISTRIBUTIONS: dict[str, type[Distribution]] = {
    "uniform": Uniform,
    "loguniform": LogUniform,
    "normal": Normal,
    "truncated_normal": TruncatedNormal,
    "lognormal": LogNormal,
    "triangular": Triangular,
    "beta": Beta,
    "weibull": Weibull,
    "gamma": Gamma,
    "exponential": Exponential,
    "integer": Integer,
    "choice": Choice,
    "scipy": FromSciPy,
}
RANGE_KEYS = {field: None for kind in DISTRIBUTIONS.values() for field in kind.model_fields}
