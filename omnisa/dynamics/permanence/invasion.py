"""Permanence, from the invasion rates on the boundary.

The invasion graph is after Hofbauer and Schreiber (2022), the linear programme Jansen's (1987).
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
import scipy  # its parts load on first use

from omnisa.dynamics.permanence.boundary import BoundaryState
from omnisa.util.arrays import Floats, Ints, Mask

MIN_INVASION_RATE = 1e-7  # the sign of a smaller one is within the error of a cycle's mean
MAX_EDGES = 2**22  # of the invasion graphs that are held in memory at a time


class Verdict(IntEnum):
    NO = 0
    YES = 1
    NEAR_ZERO = 2
    CYCLE = 3


def _jansen(rates: Floats) -> float:
    """The largest z for which some weighted mean of the rates is at least z in every state."""
    states, species = rates.shape
    scale = np.abs(rates).max() + np.finfo(float).tiny
    solution = scipy.optimize.linprog(
        np.r_[np.zeros(species), -1],
        A_ub=np.c_[-rates / scale, np.ones(states)],
        b_ub=np.zeros(states),
        A_eq=[np.r_[np.ones(species), 0]],
        b_eq=[1],
        bounds=[(0, None)] * species + [(None, None)],
    )
    return float(-solution.fun * scale)


def _edges(faces: Mask, rates: Floats, tolerance: Floats, attracting: Mask) -> Mask:
    """The invasion graphs: u to v if v's newcomers can invade u, and u's leavers decline at v."""
    bits = 1 << np.arange(faces.shape[1])
    members = faces @ bits
    barred = (rates <= -tolerance[..., None]) @ bits & ~members
    returning = (rates >= tolerance[..., None]) @ bits & ~members
    edges = (barred[:, :, None] & members == 0) & (members[:, None] & returning[:, None, :] == 0)
    own_face = attracting[:, :, None] & (members[:, None] == members)
    return edges & ~own_face & ~np.eye(len(members), dtype=bool)


def _cycles(edges: Mask, faces: Mask, rates: Floats, tolerance: Floats) -> tuple[Verdict, float]:
    """For one run: whether every cycle of boundary states repels, and the weakest repulsion."""
    labels = scipy.sparse.csgraph.connected_components(edges, connection="strong")[1]
    verdict, margin = Verdict.YES, np.inf
    for label in np.flatnonzero(np.bincount(labels) > 1):
        nodes = labels == label
        z = _jansen(rates[nodes][:, ~faces[nodes].all(axis=0)])
        margin, error = min(margin, z), tolerance[nodes].max()
        # Only for three single species is the programme necessary as well as sufficient.
        if z < -error and faces[nodes].shape == (3, 3) and (faces[nodes].sum(axis=0) == 1).all():
            return Verdict.NO, margin
        if z <= error:
            verdict = Verdict.CYCLE
    return verdict, margin


def judge(states: Sequence[BoundaryState], strict: bool) -> tuple[Ints, Floats]:
    """Each run's `Verdict` and margin: on all the states, or only on the attracting ones."""
    faces = np.array([state.face for state in states])
    rates, exists, attracting, tolerance = (
        np.stack([getattr(state, field) for state in states], axis=1)
        for field in ("rates", "exists", "attracting", "error")
    )
    tolerance, counts = tolerance + MIN_INVASION_RATE, exists & (attracting | strict)
    best = np.where(faces, -np.inf, rates).max(axis=2)
    # The smallest rate, so that the margin does not jump when a new state branches off.
    score = np.where(best > 0, best, np.where(faces, np.inf, rates).min(axis=2))
    margin = np.where(counts, score, np.inf).min(axis=1)
    tests = [(counts & test).any(axis=1) for test in (best < -tolerance, best <= tolerance)]
    verdict = np.select(tests, [Verdict.NO, Verdict.NEAR_ZERO], Verdict.YES)
    invadable = np.flatnonzero(verdict == Verdict.YES)
    for rows in np.array_split(invadable, 1 + len(invadable) * len(states) ** 2 // MAX_EDGES):
        edges = _edges(faces, rates[rows], tolerance[rows], attracting[rows])
        alive = counts[rows]
        while (dead_ends := alive & ~(edges & alive[:, None, :]).any(axis=2)).any():
            alive &= ~dead_ends
        for k in np.flatnonzero(alive.any(axis=1)):
            row, kept = rows[k], alive[k]
            graph = edges[k][np.ix_(kept, kept)], faces[kept]
            verdict[row], repulsion = _cycles(*graph, rates[row, kept], tolerance[row, kept])
            margin[row] = min(margin[row], repulsion)
    return verdict, margin
