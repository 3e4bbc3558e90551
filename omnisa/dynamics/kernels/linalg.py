"""Dense linear algebra on packs, with one matrix in each lane."""

from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.ops import bitmask, broadcast, sqrt, where
from omnisa.dynamics.kernels.packs import Pack, Packs

PANEL = 4  # columns eliminated together in the blocked LU factorisation
MAX_SQUARINGS = 36  # after 2**36 steps, a decay 1e10 times slower than the fastest has shown
STABLE_NORM = 0.3  # if a power of a matrix has a smaller norm, the higher powers tend to 0
MAX_NORM = 1e10  # if it has a larger one, the matrix is taken to be unstable


@inner
def _pivot(a: Packs, k: int) -> Pack:
    """Bring the largest entry of column k up to the diagonal. Returns the row that it was in."""
    n, best, largest = len(a), broadcast(k), abs(a[k, k])
    for i in range(k + 1, n):
        larger = abs(a[i, k]) > largest
        best, largest = where(larger, i, best), where(larger, abs(a[i, k]), largest)
    for i in range(k + 1, n):
        swap = best == i
        for j in range(n if bitmask(swap) else 0):
            a[k, j], a[i, j] = where(swap, a[i, j], a[k, j]), where(swap, a[k, j], a[i, j])
    return best


@inner
def _eliminate_panel(a: Packs, k: int) -> None:
    """Eliminate the `PANEL` columns from k on, two rows at a time to save memory traffic."""
    n, rest = len(a), k + PANEL
    for i in range(k + 1, rest):
        for above in range(k, i):
            for j in range(rest, n):
                a[i, j] -= a[i, above] * a[above, j]
    for i in range(rest, n, 2):
        one, two = a[i], a[min(i + 1, n - 1)]
        p0, p1, p2, p3 = one[k], one[k + 1], one[k + 2], one[k + 3]
        q0, q1, q2, q3 = two[k], two[k + 1], two[k + 2], two[k + 3]
        for j in range(rest, n):
            u0, u1, u2, u3 = a[k, j], a[k + 1, j], a[k + 2, j], a[k + 3, j]
            first = one[j] - p0 * u0 - p1 * u1 - p2 * u2 - p3 * u3
            two[j] = two[j] - q0 * u0 - q1 * u1 - q2 * u2 - q3 * u3
            one[j] = first


@inner
def factor(a: Packs, pivots: Packs) -> None:
    """Replace the matrix by its LU factors, with partial pivoting. The diagonal holds 1/U."""
    n = len(a)
    for first in range(0, n, PANEL):
        last = min(first + PANEL, n)
        for k in range(first, last):
            pivots[k] = _pivot(a, k)
            a[k, k] = inverse = 1 / a[k, k]
            for i in range(k + 1, n):
                a[i, k] = ratio = a[i, k] * inverse
                for j in range(k + 1, last):
                    a[i, j] -= ratio * a[k, j]
        if last < n:
            _eliminate_panel(a, first)


@inner
def substitute(lu: Packs, pivots: Packs, b: Packs) -> None:
    """Replace the vector b by the solution of `a @ x = b`, given the factors of a."""
    n = len(lu)
    for k in range(n):
        x = b[k]
        for i in range(k + 1, n if bitmask(pivots[k] > k) else 0):
            swap = pivots[k] == i
            x, b[i] = where(swap, b[i], x), where(swap, x, b[i])
        for j in range(k):
            x -= lu[k, j] * b[j]
        b[k] = x
    for i in range(n - 1, -1, -1):
        x = b[i]
        for j in range(i + 1, n):
            x -= lu[i, j] * b[j]
        b[i] = x * lu[i, i]


@inner
def dot(u: Packs, v: Packs) -> Pack:
    total = u[0] * v[0]
    for i in range(1, len(u)):
        total += u[i] * v[i]
    return total


@inner
def norm(a: Packs) -> Pack:
    """The Frobenius norm."""
    total = broadcast(0)
    for i in range(len(a)):
        total += dot(a[i], a[i])
    return sqrt(total)


@inner
def solve_lyapunov(jacobian: Packs, p: Packs, buffers: Packs, pivots: Packs) -> Pack:
    """Return whether the Jacobian is stable. If so, `e @ p @ e` becomes a Lyapunov function.

    This is Smith's method. The Cayley transform A of the Jacobian shrinks under squaring just if
    the Jacobian is stable, and p is the sum of `(A**k).T @ A**k`. `buffers` is (3, n, n).
    """
    n = len(p)
    a, transposed, product = buffers[0], buffers[1], buffers[2]
    shift = 0.5 * norm(jacobian) / n**0.5
    for i in range(n):
        for j in range(n):
            p[i, j] = broadcast(1.0 if i == j else 0.0)
            transposed[j, i] = shift * p[i, j] + jacobian[i, j]
            a[i, j] = shift * p[i, j] - jacobian[i, j]
    factor(a, pivots)
    for j in range(n):
        substitute(a, pivots, transposed[j])
    busy, stable = shift > 0, shift < 0
    for _ in range(MAX_SQUARINGS):
        size = norm(transposed)
        stable |= busy & (size < STABLE_NORM)
        busy &= (size >= STABLE_NORM) & (size < MAX_NORM)
        if not bitmask(busy):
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
