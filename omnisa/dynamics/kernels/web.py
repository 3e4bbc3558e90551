"""The kernels of `BioenergeticRates`: loops over the links, so a large web needs no more code."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from omnisa.dynamics.kernels.packs import LANES
from omnisa.dynamics.kernels.vector import INDEX, Vector, constant_table, splat
from omnisa.dynamics.structure.logs import BOTTOM
from omnisa.equations.ode import BioenergeticRates

WIDE = 8  # lanes computed together; the sums of so many stay in the nearest cache
NARROW = 4  # the same when few lanes are in use, so that slow runs do not pay for idle lanes


class WebProgram(NamedTuple):
    web: BioenergeticRates
    plain: tuple[int, ...]  # the indices of the states that are not in log size


@dataclass(frozen=True)
class _VectorArray:
    """An array in the generated code. Each element is a vector, for one group of lanes."""

    builder: ir.IRBuilder
    pointer: ir.Value
    spacing: int  # in vectors, from one element to the next

    def at(self, place: Any) -> "_VectorArray":
        place = INDEX(place) if isinstance(place, int) else place
        offset = self.builder.mul(place, INDEX(self.spacing))
        return _VectorArray(self.builder, self.builder.gep(self.pointer, [offset]), self.spacing)

    def __getitem__(self, place: Any) -> Vector:
        return Vector(self.builder, self.builder.load(self.at(place).pointer, align=8))

    def __setitem__(self, place: Any, vector: Vector) -> None:
        self.builder.store(vector.value, self.at(place).pointer, align=8)


class _Writer:
    """Emits a web's kernel for one group of lanes, in the notation of `BioenergeticRates`.

    For each species, `power` is B**(h - 1), `filling` is bulk * B**h, `feeding` is worth * B**h,
    and `pressure` is the sum of w * harm * B / D over its consumers.
    """

    def __init__(
        self, builder: ir.IRBuilder, program: WebProgram, lanes: int, group: ir.Value
    ) -> None:
        web, plain = program
        self.builder, self.web, self.n, self.plain = builder, web, web.size, plain
        self.kind = kind = ir.VectorType(ir.DoubleType(), lanes)
        arrays = (builder.bitcast(array, kind.as_pointer()) for array in builder.function.args[1:4])
        self.z, q, self.out = (
            _VectorArray(builder, builder.gep(array, [group]), LANES // lanes) for array in arrays
        )
        self.zero = Vector(builder, ir.Constant(kind, None))
        self.h, self.alpha, self.omnivory = q[0], q[1], q[2]
        self.of = {name: q.at(3 + k * self.n) for k, name in enumerate(BioenergeticRates.OF_EACH)}
        columns = zip(*web.links, strict=True)
        consumers, self.resources, self.weights, self.omnivorous = map(np.array, columns)
        self.starts = np.searchsorted(consumers, np.arange(self.n + 1))
        self.size, self.power, self.pressure = self._allocate(), self._allocate(), self._allocate()
        self.filling, self.feeding = self._allocate(), self._allocate()

    def _allocate(self) -> _VectorArray:
        with self.builder.goto_entry_block():
            return _VectorArray(self.builder, self.builder.alloca(self.kind, INDEX(self.n)), 1)

    def _read(self, table: Any, place: ir.Value, kind: ir.Type = INDEX) -> ir.Value:
        numbers = np.asarray(table, np.int64 if kind == INDEX else float)
        first = constant_table(self.builder, numbers, kind)
        return self.builder.load(self.builder.gep(first, [place]))

    def _number(self, table: Any, place: ir.Value) -> Vector:
        number = self._read(table, place, ir.DoubleType())
        return Vector(self.builder, splat(self.builder, number, self.kind))

    @contextlib.contextmanager
    def each(self, places: Sequence[int] | int) -> Iterator[ir.Value]:
        """Emit a loop over these indices, or over a range."""
        count = places if isinstance(places, int) else len(places)
        with cgutils.for_range(self.builder, INDEX(count)) as loop:
            yield loop.index if isinstance(places, int) else self._read([*places, 0], loop.index)

    @contextlib.contextmanager
    def each_prey(self, i: ir.Value) -> Iterator[tuple[ir.Value, Vector]]:
        """Emit a loop over the prey of consumer i. Yields the prey and its link's weight."""
        first, last = self._read(self.starts[:-1], i), self._read(self.starts[1:], i)
        with cgutils.for_range_slice(self.builder, first, last, INDEX(1)) as (k, _):
            usual = self._number(np.where(self.omnivorous, 0, self.weights), k)
            weight = self.omnivory * self._number(self.omnivorous * self.weights, k) + usual
            yield self._read(self.resources, k), weight

    def _sizes(self) -> None:
        with self.each(self.n) as i:
            self.power[i] = self.z[i]
        for j in self.plain:
            self.power[j] = self.z[j].log()
        with self.each(self.n) as i:
            z = self.power[i]
            self.size[i] = z.exp()
            # B**(h - 1), which is 1 for an absent species if h is 1.
            self.power[i] = power = (z.choose("<", BOTTOM, BOTTOM, z) * (self.h - 1)).exp()
            self.filling[i] = power * self.size[i] * self.of["bulk"][i]
            self.feeding[i] = power * self.size[i] * self.of["worth"][i]
            self.out[i], self.pressure[i] = self.zero - self.of["metabolism"][i], self.zero

    def _food(self, i: ir.Value) -> list[Vector]:
        """The weighted sums of `filling` and `feeding` over the prey, kept in registers."""
        b, before = self.builder, self.builder.block
        with self.each_prey(i) as (j, weight):
            (head,) = before.terminator.operands
            with b.goto_block(head):
                b.position_at_start(head)
                sums = [Vector(b, b.phi(self.kind)) for _ in range(2)]
            for total, food in zip(sums, (self.filling, self.feeding), strict=True):
                total.value.add_incoming(self.zero.value, before)
                total.value.add_incoming((total + weight * food[j]).value, b.block)
        return sums

    def _row(self, i: Any) -> _VectorArray:
        """Row i of the Jacobian."""
        i = INDEX(i) if isinstance(i, int) else i
        return self.out.at(self.n).at(self.builder.mul(i, INDEX(self.n)))

    def _feed(self, with_jacobian: bool) -> None:
        with self.each(np.flatnonzero(np.diff(self.starts)).tolist()) as i:
            of, (filling, feeding) = self.of, self._food(i)
            busy = of["floor"][i] + of["interference"][i] * self.size[i]
            inverse = self.zero.like(1) / (busy + of["satiation"][i] * filling)
            self.out[i] += (gain := of["gain"][i] * feeding * inverse)
            effort = of["harm"][i] * self.size[i] * inverse
            with self.each_prey(i) as (j, weight):
                self.pressure[j] += weight * effort
            if with_jacobian:
                self._feeding_jacobian(i, gain, effort, inverse)
        with self.each(self.n) as i:
            self.out[i] -= (loss := self.of["exposure"][i] * self.power[i] * self.pressure[i])
            if with_jacobian:
                self._row(i)[i] -= (self.h - 1) * loss

    def _feeding_jacobian(self, i: ir.Value, gain: Vector, effort: Vector, inverse: Vector) -> None:
        """Add the derivatives of consumer i's gain, and of its prey's losses. `inverse` is 1/D."""
        of, row = self.of, self._row(i)
        # The derivatives of log D: in the consumer's own log size, and per unit of weighted B**h.
        crowded = of["interference"][i] * self.size[i] * inverse
        sated = self.h * of["satiation"][i] * inverse
        row[i] -= gain * crowded
        with self.each_prey(i) as (j, weight):
            row[j] += weight * (
                self.h * of["gain"][i] * inverse * self.feeding[j] - gain * sated * self.filling[j]
            )
            loss, prey_row = weight * effort * of["exposure"][j] * self.power[j], self._row(j)
            prey_row[i] -= loss - loss * crowded
            relief = loss * sated
            with self.each_prey(i) as (other, other_weight):
                prey_row[other] += relief * other_weight * self.filling[other]

    def _grow(self, with_jacobian: bool) -> None:
        """Add the producers' logistic growth, and the inflow of the supplies."""
        growth, capacity = self.of["growth"], self.of["capacity"]
        total = self._allocate()
        total[0] = self.zero
        with self.each(self.web.producers) as i:
            total[0] += self.size[i]
        with self.each(self.web.producers) as i:
            own, slope = self.size[i], growth[i] / capacity[i]
            self.out[i] += growth[i] - slope * (own + self.alpha * (total[0] - own))
            if with_jacobian:
                self._row(i)[i] -= slope * (own - self.alpha * own)
                with self.each(self.web.producers) as j:
                    self._row(i)[j] -= slope * self.alpha * self.size[j]
        with self.each(self.web.supplies) as i:
            inflow = growth[i] * capacity[i] / self.size[i]
            self.out[i] += inflow - growth[i]
            if with_jacobian:
                self._row(i)[i] -= inflow.choose("<", math.inf, inflow, 0)

    def write(self, with_jacobian: bool) -> None:
        """Emit the per-capita rates and their Jacobian in log sizes; convert the `plain` states."""
        with self.each(self.n**2 if with_jacobian else 0) as k:
            self._row(0)[k] = self.zero
        self._sizes()
        self._feed(with_jacobian)
        self._grow(with_jacobian)
        for j in self.plain:
            with self.each(self.n if with_jacobian else 0) as k:
                self._row(j)[k] *= self.size[j]
                self._row(k)[j] /= self.size[j]
            if with_jacobian:
                self._row(j)[j] += self.out[j]
            self.out[j] *= self.size[j]


def write_web(program: WebProgram, with_jacobian: bool, builder: ir.IRBuilder) -> None:
    width = builder.function.args[4]
    with builder.if_else(builder.icmp_signed("<=", width, INDEX(NARROW))) as (narrow, wide):
        with narrow:
            _Writer(builder, program, NARROW, INDEX(0)).write(with_jacobian)
        with wide:
            groups = builder.udiv(builder.add(width, INDEX(WIDE - 1)), INDEX(WIDE))
            with cgutils.for_range(builder, groups) as loop:
                _Writer(builder, program, WIDE, loop.index).write(with_jacobian)
