"""The bound on SciPy's work. It is a count of steps, and so the same on any machine."""

from dataclasses import dataclass


class Ended(Exception):
    """The run cannot go on. The message is its regime: diverged, failed or unsettled."""


@dataclass
class Budget:
    """The steps that may be taken, and those that have been. Several integrators may share one."""

    steps: float
    spent: float = 0.0

    @property
    def exhausted(self) -> bool:
        return self.spent > self.steps

    def check(self) -> None:
        if self.exhausted:
            raise Ended("unsettled")
