"""The solver's claim about each run's attractor, in plain sizes."""

from typing import Any, NamedTuple, Self

import numpy as np

from omnisa.util.arrays import Floats, Ints, Mask


class Claim(NamedTuple):
    """A point on each run's attractor. Every field has a row for each run."""

    t: Floats
    sizes: Floats
    parameters: Floats
    unit: Floats  # the magnitude to which each size's error is relative; 0 if it is exactly 0
    judged: Mask  # False for an accumulator, which need not settle
    lost: Mask  # the species that tend to 0, but are still there
    log_remnant: Floats  # the log size that a lost species still had when the run was decided

    @property
    def point(self) -> tuple[Floats, Floats, Floats]:
        """The arguments of the plain rates."""
        return self.t, self.sizes, self.parameters

    def only(self, rows: Ints) -> Self:
        """The claim for `rows`, stored column by column, which is how formulas read them."""
        fields: list[Any] = [field.T.take(rows, axis=-1).T for field in self]
        return type(self)(*fields)

    def with_sizes(self, where: Mask, sizes: Floats | float) -> Self:
        return self._replace(sizes=np.where(where, sizes, self.sizes))
