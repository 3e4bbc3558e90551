"""Dense output: each coordinate's change after the fraction s of a step, as a quartic in s."""

from omnisa.dynamics.integration.columns import T, Z
from omnisa.dynamics.integration.workspace import Workspace, part
from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.ops import where
from omnisa.dynamics.kernels.packs import Pack, packs

Quartic = tuple[Pack, Pack, Pack, Pack]  # the coefficients of s, s², s³ and s⁴


@inner
def quartic_of(work: Workspace, i: int) -> Quartic:
    dense = packs(work.dense)
    return dense[0, i], dense[1, i], dense[2, i], dense[3, i]


@inner
def at(c: Quartic, s: Pack) -> Pack:
    return s * (c[0] + s * (c[1] + s * (c[2] + s * c[3])))


@inner
def slope_at(c: Quartic, s: Pack) -> Pack:
    """The derivative with respect to s."""
    return c[0] + s * (2 * c[1] + s * (3 * c[2] + s * 4 * c[3]))


@inner
def shorten(work: Workspace, h: Pack, cut: Pack, s: Pack) -> Pack:
    """End the steps that are `cut` at the fraction s. Returns the steps' new lengths."""
    state, dense, clock = packs(work.state), packs(work.dense), packs(work.clock)
    z, delta, trial = part(state, Z), packs(work.delta), packs(work.trial)
    for i in range(len(z)):
        delta[i] = where(cut, at(quartic_of(work, i), s), delta[i])
        trial[i], power = where(cut, z[i] + delta[i], trial[i]), s
        for k in range(len(dense)):
            dense[k, i], power = where(cut, dense[k, i] * power, dense[k, i]), power * s
    clock[0] = where(cut, state[T] + s * h, clock[0])
    return where(cut, s * h, h)
