"""The rates of a food web, by the formula of `BioenergeticRates`, as products of matrices.

Written out, the rates of a large web would take minutes to prepare.
"""

import numpy as np

from omnisa.equations.algebra import evaluate_all
from omnisa.equations.ode import BioenergeticRates
from omnisa.util.arrays import Floats


class WebRates:
    """One run's rates, as a function of the sizes."""

    def __init__(self, web: BioenergeticRates, parameters: dict[str, float]) -> None:
        h, alpha, omnivory, *constants = map(float, evaluate_all(web.constants, parameters))
        of = dict(zip(web.OF_EACH, np.reshape(constants, (-1, web.size)), strict=True))
        weights = np.zeros((web.size, web.size))
        for consumer, resource, weight, omnivorous in web.links:
            weights[consumer, resource] = weight * (omnivory if omnivorous else 1)
        producers, supplies, consumers = (
            np.isin(np.arange(web.size), members)
            for members in (web.producers, web.supplies, [link[0] for link in web.links])
        )
        self.h, self.interference = h, of["interference"]
        self.floor = np.where(consumers, of["floor"], 1.0)
        self.handling = of["satiation"][:, None] * weights * of["bulk"]
        self.gains = of["gain"][:, None] * weights * of["worth"]
        self.losses = of["exposure"][:, None] * weights.T * of["harm"]
        # Without feeding, the rate is supply + sizes * (growth - crowding @ sizes).
        self.supply = np.where(supplies, of["growth"] * of["capacity"], 0.0)
        self.growth = np.where(supplies, -of["growth"], producers * of["growth"] - of["metabolism"])
        rivals = np.where(np.eye(web.size), 1.0, alpha * producers)
        self.crowding = np.where(producers, of["growth"] / of["capacity"], 0.0)[:, None] * rivals

    def __call__(self, sizes: Floats) -> Floats:
        food = sizes**self.h
        effort = sizes / (self.floor + self.interference * sizes + self.handling.dot(food))
        own = self.supply + sizes * (self.growth - self.crowding.dot(sizes))
        return own + effort * self.gains.dot(food) - food * self.losses.dot(effort)
