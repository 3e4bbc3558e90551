"""The path within a step: each coordinate's change after the part s of it, as a quartic."""

from omnisa.dynamics.integration.columns import T, Z
from omnisa.dynamics.integration.workspace import Workspace, part
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.ops import where
from omnisa.dynamics.kernels.packs import Pack, packs

Curve = tuple[Pack, Pack, Pack, Pack]


@inner
def curve_of(w: Workspace, i: int) -> Curve:
    curve = packs(w.curve)
    return curve[0, i], curve[1, i], curve[2, i], curve[3, i]


@inner
def at(c: Curve, s: Pack) -> Pack:
    return s * (c[0] + s * (c[1] + s * (c[2] + s * c[3])))


@inner
def slope_at(c: Curve, s: Pack) -> Pack:
    return c[0] + s * (2 * c[1] + s * (3 * c[2] + s * 4 * c[3]))


@inner
def shorten(w: Workspace, h: Pack, cut: Pack, s: Pack) -> Pack:
    """End the steps that are `cut` after the part s. Returns the steps' new lengths."""
    state, curve, delta, trial = packs(w.state), packs(w.curve), packs(w.delta), packs(w.trial)
    z, clock = part(state, Z), packs(w.clock)
    for i in range(len(z)):
        delta[i] = where(cut, at(curve_of(w, i), s), delta[i])
        trial[i], power = where(cut, z[i] + delta[i], trial[i]), s
        for k in range(len(curve)):
            curve[k, i], power = where(cut, curve[k, i] * power, curve[k, i]), power * s
    clock[0] = where(cut, state[T] + s * h, clock[0])
    return where(cut, s * h, h)
