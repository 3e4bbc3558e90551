"""One output's runs as the problem, X and Y that SALib's analyses take."""

import math
from typing import Any

import numpy as np

from omnisa.analysis.findings import Finding
from omnisa.methods.efast import Efast
from omnisa.methods.given_data import GivenData
from omnisa.methods.morris import Morris
from omnisa.methods.salib import resolves_variance
from omnisa.methods.shapley import Shapley
from omnisa.methods.sobol import Sobol
from omnisa.methods.sobol2002 import Sobol2002
from omnisa.models import distributions as dists
from omnisa.util.arrays import Floats
from omnisa.util.errors import InputError, log

DEFAULT_LEVELS = 4  # `num_levels` of SALib's `morris.analyze`
DEFAULT_HARMONICS = 4  # `M` of its `fast.analyze`


def _dist_and_bounds(given: dists.Distribution) -> tuple[str, list[float]]:
    """A distribution in SALib's terms.

    One that SALib lacks gets its extent, and a name that SALib's samplers refuse.
    """
    match given:
        case dists.Uniform():
            return "unif", [given.low, given.high]
        case dists.LogUniform():
            return "logunif", [given.low, given.high]
        case dists.Triangular(low=low, high=high):
            return "triang", [low, high, (given.mode - low) / (high - low)]
        case dists.Normal(low=None, high=None):
            return "norm", [given.mean, given.sd]
        case dists.Normal() | dists.TruncatedNormal():
            low = -math.inf if given.low is None else given.low
            high = math.inf if given.high is None else given.high
            return "truncnorm", [low, high, given.mean, given.sd]
        case dists.LogNormal(low=None, high=None):
            return "lognorm", [math.log(given.median), given.sdlog]
        case dists.Weibull(low=None, high=None):
            return "weibull", [given.shape, given.scale, given.location]
    return str(given), given.extent().tolist()


def _check(finding: Finding) -> None:
    output, method = finding.output, finding.method
    if finding.subject.correlations:
        raise InputError("SALib's problems have independent parameters, and these are correlated.")
    if not isinstance(method, Sobol | Sobol2002 | Morris | Efast | Shapley | GivenData):
        raise InputError(f"SALib has no analysis for the design of {method.name}.")
    if finding.undefined:
        raise InputError(
            f"{output} has no value in {finding.undefined:,} of {finding.values.size:,} runs, and "
            "SALib would turn those gaps into wrong indices. `runs()` has the reasons."
        )
    if finding.constant:
        raise InputError(f"{output} is constant, so it has no indices.")


def _warn_of_default(argument: str) -> None:
    log.warning(f"Pass {argument} to SALib's analyze. With its default, it misreads these runs.")


def to_salib(finding: Finding) -> tuple[dict[str, Any], Floats, Floats]:
    """The problem dict, X of shape (runs, parameters), and Y of shape (runs,)."""
    _check(finding)
    subject, method, factors = finding.subject, finding.method, finding.subject.factors
    x, y = finding.sample.design.rows(), finding.analysed.y
    ranges = [_dist_and_bounds(one.range) for one in subject.varied.values() if one.range]
    problem: dict[str, Any] = {"num_vars": len(factors), "names": list(factors.names)}
    if isinstance(method, Sobol):
        kind, rows = method.salib_rows(factors)
        x, y = x[:, rows], y[:, rows]
        if kind != "parameter":
            labels = {j: label for label, own in factors.members(kind).items() for j in own}
            problem["groups"] = [labels[j] for j in range(len(factors))]
    if isinstance(method, Sobol | Sobol2002):
        if not resolves_variance(y):
            raise InputError(
                f"SALib would find no variance in {finding.output}, and give indices of 0: too few "
                'runs differ from the rest, or the values are extreme. Try transform = "rank".'
            )
        # SALib expects second-order rows, and objects only if their number does not divide.
        if not getattr(method, "second_order", False) and y.size % (2 * y.shape[1] - 2) == 0:
            _warn_of_default("calc_second_order=False")
    elif isinstance(method, Morris) and method.levels != DEFAULT_LEVELS:
        _warn_of_default(f"num_levels={method.levels}")
    elif isinstance(method, Efast):
        log.warning(f"SALib takes one curve for each parameter: it gets the first of {len(y)}.")
        x, y = x[:1], y[:1]
        if method.harmonics != DEFAULT_HARMONICS:
            _warn_of_default(f"M={method.harmonics}")
    elif not subject.given:
        # SALib sorts, slices or compares these columns, and ties would mislead it.
        for j in map(factors.names.index, factors.discrete):
            x[..., j], ranges[j] = finding.unit().rows()[..., j], ("unif", [0.0, 1.0])
    problem["bounds"] = [bounds for _, bounds in ranges]
    if any(name != "unif" for name, _ in ranges):
        problem["dists"] = [name for name, _ in ranges]
    return problem, np.ascontiguousarray(x.reshape(-1, len(factors))), y.flatten()
