"""The rates of a food web, by the formula of `Feeding`, as products of matrices.

Written out, the rates of a large web would take minutes to prepare.
"""

import numpy as np

from omnisa.algebra import evaluate_all
from omnisa.arrays import Floats
from omnisa.equations import Feeding


class WebRates:
    """One run's rates, as a function of the sizes."""

    def __init__(self, web: Feeding, parameters: dict[str, float]) -> None:
        self.h, self.alpha, omnivory, *constants = evaluate_all(web.constants, parameters)
        self.of = dict(zip(web.OF_EACH, np.reshape(constants, (-1, web.size)), strict=True))
        self.weights = np.zeros((web.size, web.size))
        for consumer, resource, weight, omnivorous in web.links:
            self.weights[consumer, resource] = weight * (omnivory if omnivorous else 1)
        self.producers, self.supplies, self.consumers = (
            np.isin(np.arange(web.size), members)
            for members in (web.producers, web.supplies, [link[0] for link in web.links])
        )

    def __call__(self, sizes: Floats) -> Floats:
        of, food = self.of, sizes**self.h
        eating = of["satiation"] * (self.weights @ (of["bulk"] * food))
        busy = of["floor"] + of["interference"] * sizes + eating
        effort = np.where(self.consumers, sizes / busy, 0.0)
        gains = of["gain"] * effort * (self.weights @ (of["worth"] * food))
        losses = of["exposure"] * food * ((of["harm"] * effort) @ self.weights)
        crowding = (sizes + self.alpha * (sizes @ self.producers - sizes)) / of["capacity"]
        growth = np.where(self.producers, of["growth"] * (1 - crowding), 0.0)
        supply = of["growth"] * (of["capacity"] - sizes)
        return np.where(self.supplies, supply, (growth - of["metabolism"]) * sizes) + gains - losses
