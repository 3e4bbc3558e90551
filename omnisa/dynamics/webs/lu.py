"""Block LU factorisation of `shift - Jacobian`, in place, with the diagonal blocks inverted.

There is no pivoting. Species are ordered by trophic level, so that each consumer's pivot has gained
from its prey; and the factors only guide Newton's method, which checks its own convergence.
"""

from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.simd import WIDTH, Vector, Vectors, vectors, with_entry
from omnisa.dynamics.webs.layout import DAMPING, SCRATCH, Web


@inner
def _times(a: Vectors, i: int, k: int, x: Vector) -> Vector:
    """The block in row i and column k of blocks, times x."""
    even, odd = a[WIDTH * k, i] * x[0], a[WIDTH * k + 1, i] * x[1]
    for j in range(2, WIDTH, 2):
        even, odd = even + a[WIDTH * k + j, i] * x[j], odd + a[WIDTH * k + j + 1, i] * x[j + 1]
    return even + odd


@inner
def _invert(a: Vectors, k: int) -> None:
    """Invert diagonal block k, by Gauss-Jordan elimination on its columns."""
    for p in range(WIDTH):
        pivot = a[WIDTH * k + p, k]
        pivot = with_entry(pivot, p, 1.0) * (1 / pivot[p])
        for j in range(WIDTH * k, WIDTH * (k + 1)):
            a[j, k] = with_entry(a[j, k], p, 0.0) - a[j, k][p] * pivot
        a[WIDTH * k + p, k] = pivot


@inner
def _eliminate(a: Vectors, k: int, column: int, blocks: int) -> None:
    """Apply step k of the elimination to one column."""
    a[column, k] = x = _times(a, k, k, a[column, k])
    for i in range(k + 1, blocks):
        a[column, i] -= _times(a, i, k, x)


@inner
def factorise(web: Web, columns: int, shift: float) -> None:
    """Factorise what `linearise` has left. `DAMPING` becomes the factor for each species' row."""
    a, blocks = vectors(web.matrix), columns // WIDTH
    for i in range(len(web.places)):
        is_rare = web.places[i] >= columns
        web.table[DAMPING, i] = 1 / (shift + web.table[DAMPING, i]) if is_rare else 1.0
    for j in range(columns):
        web.matrix[j, j] += shift
    for k in range(blocks):
        _invert(a, k)
        for column in range(WIDTH * (k + 1), columns):
            _eliminate(a, k, column, blocks)


@inner
def solve(web: Web, columns: int, x: Vectors, which: int) -> None:
    """Replace a row of x by the solution that has it as its right-hand side."""
    a, n, blocks = vectors(web.matrix), len(web.places), columns // WIDTH
    table, v = web.table, vectors(web.table)
    for i in range(n // WIDTH):
        v[SCRATCH, i] = x[which, i]
    for i in range(n):
        web.matrix[n, web.places[i]] = table[SCRATCH, i]
    for k in range(blocks):
        _eliminate(a, k, n, blocks)
    for k in range(blocks - 1, -1, -1):
        known = a[n, k]
        for i in range(k - 1, -1, -1):
            a[n, i] -= _times(a, i, k, known)
        for i in range(blocks, n // WIDTH):
            a[n, i] -= _times(a, i, k, known)
    for i in range(n):
        table[SCRATCH, i] = web.matrix[n, web.places[i]]
    for i in range(n // WIDTH):
        x[which, i] = v[SCRATCH, i] * v[DAMPING, i]
