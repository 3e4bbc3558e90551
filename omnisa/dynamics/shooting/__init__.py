"""Shooting for a stable cycle: Newton's method on the Poincaré map, damped so as to follow the run.

With d the displacement in one lap and A the map's derivative, k laps of the linearised map move a
run by `(I + A + ... + A**(k-1)) d`. Each iteration doubles k while this jump stays within a trust
region. Where the powers of A vanish, all Floquet multipliers are below 1 and the jump is Newton's
step. Otherwise it leads away from an unstable orbit, as the run itself would go.

The next lap tests each jump. If its displacement is far from the predicted one, the jump is undone.
If not, what it missed by is carried along as an error, which must stay small.
"""
