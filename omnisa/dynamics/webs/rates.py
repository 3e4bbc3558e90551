"""The per-capita rates of `BioenergeticRates`, and their Jacobian in log sizes."""

from omnisa.dynamics.kernels.jit import inner
from omnisa.dynamics.kernels.simd import (
    WIDTH,
    Vector,
    Vectors,
    exp,
    if_above,
    minimum,
    splat,
    total,
    vectors,
)
from omnisa.dynamics.webs import layout as row
from omnisa.dynamics.webs.layout import Web

MIN_FEEDBACK = 1e-2  # within one step; a species with less is left out of the Jacobian's columns
MAX_RESPONSE = 1e3  # of a species' log size to a change in the others', in that feedback


@inner
def _over_links(web: Web, block: int, first: int, second: int) -> tuple[Vector, Vector]:
    """A block of the weights times two rows of the table. Later blocks are of the transpose."""
    tiles, table, columns = vectors(web.tiles), web.table, web.tile_columns
    x = y = splat(0.0)
    for group in range(web.group_starts[block], web.group_starts[block + 1]):
        # Each group is summed by itself, so that it need not wait for the one before.
        a = tiles[group, 0] * table[first, columns[group, 0]]
        b = tiles[group, 0] * table[second, columns[group, 0]]
        for k in range(1, row.GROUP):
            a += tiles[group, k] * table[first, columns[group, k]]
            b += tiles[group, k] * table[second, columns[group, k]]
        x, y = x + a, y + b
    return x, y


@inner
def rates(web: Web, state: Vectors, z: int, out: int) -> None:
    """Put in the row `out` of the state the per-capita rates at the log sizes in its row z."""
    v, blocks, producers = vectors(web.table), len(web.places) // WIDTH, splat(0.0)
    for i in range(blocks):
        size, power = exp(state[z, i]), exp((web.hill - 1) * state[z, i])
        v[row.SIZE, i], v[row.EXPOSED, i] = size, v[row.EXPOSURE, i] * power
        v[row.FILLING, i] = v[row.BULK, i] * (size * power)
        v[row.FEEDING, i] = v[row.WORTH, i] * (size * power)
        producers += v[row.PRODUCER, i] * size
    for i in range(blocks):
        filling, feeding = _over_links(web, i, row.FILLING, row.FEEDING)
        busy = v[row.FLOOR, i] + v[row.INTERFERENCE, i] * v[row.SIZE, i]
        v[row.INVERSE, i] = inverse = 1.0 / (busy + v[row.SATIATION, i] * filling)
        v[row.INTAKE, i] = v[row.GAIN, i] * feeding * inverse
        v[row.EFFORT, i] = v[row.HARM, i] * v[row.SIZE, i] * inverse
    rivals = web.alpha * total(producers)
    for i in range(blocks):
        size, pressure = v[row.SIZE, i], _over_links(web, blocks + i, row.EFFORT, row.EFFORT)[0]
        v[row.LOSS, i] = loss = v[row.EXPOSED, i] * pressure
        v[row.INFLOW, i] = inflow = v[row.SUPPLY, i] / if_above(v[row.SUPPLY, i], 0.0, size, 1.0)
        own = v[row.INTRINSIC, i] - v[row.CROWDING, i] * ((1 - web.alpha) * size + rivals)
        state[out, i] = own + inflow + v[row.INTAKE, i] - loss


@inner
def _place_species(web: Web, step: float) -> int:
    """Put first the species that act on the others within such a step. Return their number."""
    v, n, crowding = vectors(web.table), len(web.places), splat(0.0)
    blocks = n // WIDTH
    for i in range(blocks):
        v[row.SCRATCH, i] = web.hill * v[row.GAIN, i] * v[row.INVERSE, i]
        crowding += v[row.CROWDING, i]
    rivalry, count = web.alpha * total(crowding), 0
    for i in range(blocks):
        on_prey = v[row.EFFORT, i] * _over_links(web, i, row.EXPOSED, row.EXPOSED)[0]
        on_consumers = v[row.FEEDING, i] * _over_links(web, blocks + i, row.SCRATCH, row.SCRATCH)[0]
        effect = on_prey + on_consumers + rivalry * v[row.PRODUCER, i] * v[row.SIZE, i]
        response = step * (v[row.GROWTH, i] + v[row.INTAKE, i] + v[row.LOSS, i])
        feedback = step * effect * (1.0 + minimum(response, MAX_RESPONSE))
        v[row.DAMPING, i] = if_above(feedback, MIN_FEEDBACK, 1.0, 0.0)
        count += int(total(v[row.DAMPING, i]))
    common, rare = 0, count
    for i in web.columns:
        if web.table[row.DAMPING, i]:
            web.places[i], common = common, common + 1
        else:
            web.places[i], rare = rare, rare + 1
    return count


@inner
def _add_feeding(web: Web, i: int, columns: int) -> None:
    """Add the slopes of consumer i's intake, and of its prey's losses to it."""
    table, matrix, places, n = web.table, web.matrix, web.places, len(web.places)
    v, own, first, last = vectors(matrix), places[i], web.link_starts[i], web.link_starts[i + 1]
    gain = web.hill * table[row.GAIN, i] * table[row.INVERSE, i]
    sated = web.hill * table[row.SATIATION, i] * table[row.INVERSE, i]
    intake, effort, low, high = table[row.INTAKE, i], table[row.EFFORT, i], n, 0
    for link in range(first, last):
        j, weight = web.resources[link], web.weights[link]
        if places[j] < columns:
            slope = gain * table[row.FEEDING, j] - intake * sated * table[row.FILLING, j]
            matrix[places[j], own] -= weight * slope
        if own < columns:  # the spare row collects the losses
            matrix[n, places[j]] = weight * effort * table[row.EXPOSED, j]
            low, high = min(low, int(places[j])), max(high, int(places[j]))
    if low > high:
        return
    low, high = low // WIDTH, high // WIDTH + 1
    for link in range(first, last):  # each prey sates the consumer, and so relieves the others
        j = web.resources[link]
        column = places[j]
        if column < columns:
            relief = sated * web.weights[link] * table[row.FILLING, j]
            for block in range(low, high):
                v[column, block] -= relief * v[n, block]
    free = 1 - table[row.INTERFERENCE, i] * table[row.SIZE, i] * table[row.INVERSE, i]
    for block in range(low, high):
        v[own, block] += free * v[n, block]
        v[n, block] = 0.0


@inner
def linearise(web: Web, step: float) -> int:
    """Put minus the Jacobian at the latest rates in the matrix. Return its number of columns.

    A species that is too rare to act on the others within the step keeps its row, but of its
    column only the diagonal entry, which is its `DAMPING`.
    """
    table, v, matrix, n = web.table, vectors(web.table), vectors(web.matrix), len(web.places)
    columns, blocks = (_place_species(web, step) + WIDTH - 1) // WIDTH * WIDTH, n // WIDTH
    for i in range(blocks):
        crowded = v[row.INTAKE, i] * v[row.INTERFERENCE, i] * v[row.INVERSE, i]
        crowded += (1 - web.alpha) * v[row.CROWDING, i]
        refuge = (web.hill - 1) * v[row.LOSS, i]
        v[row.DAMPING, i] = crowded * v[row.SIZE, i] + refuge + v[row.INFLOW, i]
    for i in range(n):
        web.matrix[n, web.places[i]] = web.alpha * table[row.CROWDING, i]
    for i in range(n):
        column = web.places[i]
        if column < columns:
            rival = table[row.PRODUCER, i] * table[row.SIZE, i]
            for block in range(blocks):
                matrix[column, block] = rival * matrix[n, block]
            web.matrix[column, column] += table[row.DAMPING, i]
    for block in range(blocks):
        matrix[n, block] = 0.0
    for i in range(n if columns else 0):
        _add_feeding(web, i, columns)
    return columns
