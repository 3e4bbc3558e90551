"""Linear algebra on small matrices, one in each lane."""

from omnisa.dynamics.kernels.cache import inner
from omnisa.dynamics.kernels.packs import Pack, Packs, bits, spread, sqrt, where

SQUARINGS = 36
"""After 2**36 steps, a decay 1e10 times slower than the fastest rate has shown itself."""
SHRUNK, GROWN = 0.3, 1e10
"""The norm of a power of a matrix below which it surely shrinks, and above which it is given up."""


@inner
def factor(a: Packs, pivots: Packs) -> None:
    """Replace the matrix by its LU factors, with 1/U on the diagonal."""
    n = len(a)
    for k in range(n):
        best, largest = spread(k), abs(a[k, k])
        for i in range(k + 1, n):
            larger = abs(a[i, k]) > largest
            best, largest = where(larger, i, best), where(larger, abs(a[i, k]), largest)
        pivots[k] = best
        for i in range(k + 1, n):
            swap = best == i
            for j in range(n if bits(swap) else 0):
                a[k, j], a[i, j] = where(swap, a[i, j], a[k, j]), where(swap, a[k, j], a[i, j])
        a[k, k] = 1 / a[k, k]
        for i in range(k + 1, n):
            a[i, k] *= a[k, k]
            for j in range(k + 1, n):
                a[i, j] -= a[i, k] * a[k, j]


@inner
def substitute(lu: Packs, pivots: Packs, b: Packs) -> None:
    """Replace the vector b by the solution of `a @ x = b`."""
    n = len(lu)
    for k in range(n):
        for i in range(k + 1, n):
            swap = pivots[k] == i
            b[k], b[i] = where(swap, b[i], b[k]), where(swap, b[k], b[i])
        for j in range(k):
            b[k] -= lu[k, j] * b[j]
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            b[i] -= lu[i, j] * b[j]
        b[i] *= lu[i, i]


@inner
def dot(u: Packs, v: Packs) -> Pack:
    total = u[0] * v[0]
    for i in range(1, len(u)):
        total += u[i] * v[i]
    return total


@inner
def norm(a: Packs) -> Pack:
    total = spread(0)
    for i in range(len(a)):
        total += dot(a[i], a[i])
    return sqrt(total)


@inner
def lyapunov(jacobian: Packs, p: Packs, room: Packs, pivots: Packs) -> Pack:
    """Whether the Jacobian is stable; if so, `e @ P @ e` falls along its flow.

    This is Smith's method. The Cayley transform A of the Jacobian shrinks under squaring just
    if the Jacobian is stable, and P is the sum of `(A**k).T @ A**k`.
    """
    n = len(p)
    a, transposed, product = room[0], room[1], room[2]
    shift = 0.5 * norm(jacobian) / n**0.5
    for i in range(n):
        for j in range(n):
            p[i, j] = spread(1.0 if i == j else 0.0)
            transposed[j, i] = shift * p[i, j] + jacobian[i, j]
            a[i, j] = shift * p[i, j] - jacobian[i, j]
    factor(a, pivots)
    for j in range(n):
        substitute(a, pivots, transposed[j])
    busy, stable = shift > 0, shift < 0
    for _ in range(SQUARINGS):
        size = norm(transposed)
        stable |= busy & (size < SHRUNK)
        busy &= (size >= SHRUNK) & (size < GROWN)
        if not bits(busy):
            break
        for i in range(n):
            for j in range(n):
                a[i, j] = transposed[j, i] = where(busy, transposed[j, i], 0)
        for j in range(n):
            for i in range(n):
                product[j, i] = dot(p[i], transposed[j])
        for j in range(n):
            for i in range(j + 1):
                p[i, j] = p[j, i] = p[i, j] + dot(transposed[i], product[j])
        for j in range(n):
            for i in range(n):
                product[j, i] = dot(a[i], transposed[j])
        transposed, product = product, transposed
    return stable
