"""Compiled inverses of `A = f[ups, downs]`, with one image of the pairs `f` in each lane, and their updates.

Row `a` of `A` belongs to the site `ups[a]`, and column `b` to `downs[b]`. A move gives a new site `r` to one row, a new
site `c` to one column, or both. With `B = A⁻¹`, `u = f[r, downs]` and `v = f[ups, c]`::

    p = B v,  q = u B,  s = f[r, c] − u·p,  det A' / det A = q[a] p[b] + B[b, a] s

A row that stays has `q = eₐ`, a column that stays has `p = e_b`, and in both cases `s = 0`.
"""

import math
from typing import Any

from torch_prime_sr._kernels.compiled import Array
from torch_prime_sr._kernels.lanes import Lanes, as_short_lanes, full_like, if_above, inlined, on_lanes, total

STAYS = -1
"""In place of the new site of a row or a column that a move leaves alone."""
# A lane looks for another pivot only if its own is below this share of the largest, since that takes scalar code.
_LEAST_PIVOT_SHARE = 0.01
# An image's determinant can vanish where the sum does not. Its pivot is then raised to this, for pairs of size 1.
_LEAST_PIVOT = 1e-9
_PIVOTS_PER_RESCALING = 8


@inlined
def size_of(lanes: Lanes) -> float:
    """Return the sum of the magnitudes over the lanes."""
    return float(total(abs(lanes)).real)


@inlined
def add(row: Array, factor: Lanes, other: Array) -> None:
    for index in range(len(row)):
        row[index] += factor * other[index]


@inlined
def add_two(row: Array, factor: Lanes, other: Array, second_factor: Lanes, second: Array) -> None:
    for index in range(len(row)):
        row[index] = row[index] + factor * other[index] + second_factor * second[index]


@inlined
def add_two_to_two(upper: Array, lower: Array, factors: Any, first: Array, second: Array) -> None:
    """Do `add_two` for two rows, which then share their loads. `factors` has two for `upper`, and two for `lower`."""
    a, b, c, d = factors
    for index in range(len(upper)):
        x, y = first[index], second[index]
        upper[index], lower[index] = upper[index] + a * x + b * y, lower[index] + c * x + d * y


@inlined
def taken(row: Array, index: int) -> Lanes:
    """Return an entry, and leave zero in its place."""
    value = row[index]
    row[index] = full_like(value, 0)
    return value


@on_lanes
def _swap_columns(numbers: Array, step: int, partners: Array) -> None:
    """Bring a large entry of row `step` to the diagonal, in the lanes that need one. `partners` records whence."""
    for lane in range(numbers.shape[2]):
        own = abs(numbers[step, step, lane].real) + abs(numbers[step, step, lane].imag)
        best, largest = step, own / _LEAST_PIVOT_SHARE
        for column in range(step + 1, len(numbers)):
            size = abs(numbers[step, column, lane].real) + abs(numbers[step, column, lane].imag)
            if size > largest:
                best, largest = column, size
        partners[lane] = best
        if best != step:
            for row in range(len(numbers)):
                # One of the two columns changes its sign, so that the determinant does not.
                left, right = numbers[row, step, lane], numbers[row, best, lane]
                numbers[row, step, lane], numbers[row, best, lane] = right, -left


@on_lanes
def _normalise_row(numbers: Array, step: int, partners: Array) -> Lanes:
    """Choose the pivot of row `step`, divide the row by it, and return it."""
    row = as_short_lanes(numbers)[step]
    largest = abs(row[step])
    for column in range(step + 1, len(row)):
        largest = if_above(abs(row[column]), largest, abs(row[column]), largest)
    partners[step, 0] = STAYS
    if size_of(if_above(_LEAST_PIVOT_SHARE * largest, abs(row[step]), 1, 0)) > 0:
        _swap_columns(numbers, step, partners[step])
    pivot = if_above(abs(row[step]), abs(full_like(largest, _LEAST_PIVOT)), row[step], _LEAST_PIVOT)
    reciprocal, row[step] = 1 / pivot, full_like(pivot, 1)
    for column in range(len(row)):
        row[column] = reciprocal * row[column]
    return pivot


@on_lanes
def invert(pairs: Array, ups: Array, downs: Array, numbers: Array, partners: Array) -> tuple[Lanes, float]:
    """Write `B` into `numbers`, `(n, n, n_lanes)`, and return `d` and `l` such that `det A = d exp(l)`.

    This is the elimination of Gauss and Jordan. It takes two pivots at a time, which halves the passes over memory.
    """
    matrix, size = as_short_lanes(numbers), len(ups)
    for a in range(size):
        source, row = pairs[ups[a]], matrix[a]
        for b in range(size):
            row[b] = source[downs[b]]
    determinant, logarithm = full_like(pairs[0, 0], 1), 0.0
    for step in range(0, size, 2):
        last = min(step + 1, size - 1)
        first, second = matrix[step], matrix[last]
        for own in range(step, last + 1):
            determinant *= _normalise_row(numbers, own, partners)
            # The partner of a row that has none is every other row.
            for a in range(step if last > step else 0, last + 1):
                if a != own:
                    add(matrix[a], -taken(matrix[a], own), matrix[own])
        for a in range(0, size - 1 if last > step else 0, 2):
            if a != step:
                upper, lower = matrix[a], matrix[a + 1]
                factors = -taken(upper, step), -taken(upper, last), -taken(lower, step), -taken(lower, last)
                add_two_to_two(upper, lower, factors, first, second)
        if size % 2 and last > step:
            row = matrix[size - 1]
            add_two(row, -taken(row, step), first, -taken(row, last), second)
        if (step + 2) % _PIVOTS_PER_RESCALING == 0:
            scale = size_of(determinant)
            determinant, logarithm = determinant * (1 / scale), logarithm + math.log(scale)
    _undo_swaps(numbers, partners)
    return determinant, logarithm


@on_lanes
def _undo_swaps(numbers: Array, partners: Array) -> None:
    """Columns that traded places in a matrix are rows that have done so in its inverse."""
    for step in range(len(numbers) - 1, -1, -1):
        for lane in range(numbers.shape[2] if partners[step, 0] != STAYS else 0):
            other = partners[step, lane]
            for column in range(len(numbers) if other != step else 0):
                upper, lower = numbers[step, column, lane], numbers[other, column, lane]
                numbers[step, column, lane], numbers[other, column, lane] = -lower, upper


@on_lanes
def solve_column(inverse: Array, pairs: Array, ups: Array, site: int, column: Array, solved: Array) -> None:
    """Write `v = f[ups, site]` into `column`, and `p = B v` into `solved`."""
    size = len(ups)
    for a in range(size):
        column[a] = pairs[ups[a], site]
    # Three sums at a time keep the processor's multipliers busy. Past the end the last one is repeated.
    for i in range(0, size, 3):
        j, k = min(i + 1, size - 1), min(i + 2, size - 1)
        upper, middle, lower = inverse[i], inverse[j], inverse[k]
        x = y = z = full_like(column[0], 0)
        for a in range(size):
            value = column[a]
            x, y, z = x + value * upper[a], y + value * middle[a], z + value * lower[a]
        solved[i], solved[j], solved[k] = x, y, z


@on_lanes
def solve_columns(inverse: Array, pairs: Array, ups: Array, sites: Array, columns: Array, solved: Array) -> None:
    """Write the `p` of each of `sites` into that row of `solved`. Two sites and two rows of `B` share their loads."""
    size, left, right = len(ups), columns[0], columns[1]
    for index in range(0, len(sites), 2):
        site, other = sites[index], sites[min(index + 1, len(sites) - 1)]
        for a in range(size):
            left[a], right[a] = pairs[ups[a], site], pairs[ups[a], other]
        for b in range(0, size, 2):
            below = min(b + 1, size - 1)
            upper, lower = inverse[b], inverse[below]
            w = x = y = z = full_like(left[0], 0)
            for a in range(size):
                w, x = w + left[a] * upper[a], x + left[a] * lower[a]
                y, z = y + right[a] * upper[a], z + right[a] * lower[a]
            solved[site, b], solved[site, below], solved[other, b], solved[other, below] = w, x, y, z


@inlined
def row_ratio(inverse: Array, pairs: Array, downs: Array, a: int, site: int) -> Lanes:
    """Return the ratio of the determinants when row `a` alone moves to `site`."""
    source, ratio = pairs[site], full_like(pairs[0, 0], 0)
    for b in range(len(downs)):
        ratio += source[downs[b]] * inverse[b, a]
    return ratio


@inlined
def column_ratio(inverse: Array, pairs: Array, ups: Array, b: int, site: int) -> Lanes:
    """Return the ratio of the determinants when column `b` alone moves to `site`."""
    row, ratio = inverse[b], full_like(pairs[0, 0], 0)
    for a in range(len(ups)):
        ratio += pairs[ups[a], site] * row[a]
    return ratio


@inlined
def _overlaps(inverse: Array, source: Array, downs: Array, a: int, site: int, solved: Array) -> tuple[Lanes, Lanes]:
    """Return `q[a]` and `s`, for the row `source` of the pairs."""
    along, rest = full_like(source[0], 0), source[site]
    for b in range(len(downs)):
        value = source[downs[b]]
        along, rest = along + value * inverse[b, a], rest - value * solved[b]
    return along, rest


@inlined
def double_ratio(inverse: Array, pairs: Array, downs: Array, move: Any, solved: Array) -> Lanes:
    """Return the ratio of the determinants when a row and a column both move, given `p` as `solved`."""
    a, up, b, down = move
    along, rest = _overlaps(inverse, pairs[up], downs, a, down, solved)
    return along * solved[b] + inverse[b, a] * rest


@on_lanes
def update(inverse: Array, pairs: Array, ups: Array, downs: Array, move: Any, solved: Array, spare: Array) -> None:
    """Make `inverse` that of the matrix after a move. If both a row and a column move, `solved` must hold `p`."""
    (a, up, b, down), size, zero = move, len(ups), full_like(pairs[0, 0], 0)
    x, y, rest = spare[0], spare[1], zero
    if up == STAYS:
        solve_column(inverse, pairs, ups, down, x, solved)
    for index in range(size):
        y[index] = zero
        if down == STAYS:
            solved[index] = full_like(zero, int(index == b))
    # Until it is overwritten below, y holds q.
    if up == STAYS:
        y[a] = full_like(zero, 1)
    else:
        source = pairs[up]
        for row in range(0, size - 1, 2):
            add_two(y, source[downs[row]], inverse[row], source[downs[row + 1]], inverse[row + 1])
        if size % 2:
            add(y, source[downs[size - 1]], inverse[size - 1])
        if down != STAYS:
            rest = _overlaps(inverse, source, downs, a, down, solved)[1]
    own, corner, q_a, p_b = inverse[b], inverse[b, a], y[a], solved[b]
    scale = 1 / (q_a * p_b + corner * rest)
    for index in range(size):
        q, entry = y[index], own[index]
        x[index], y[index] = scale * (corner * q - q_a * entry), scale * (p_b * q + rest * entry)
    x[a], y[a] = -corner * scale, -p_b * scale
    for row in range(0, size - 1, 2):
        upper, lower = inverse[row], inverse[row + 1]
        add_two_to_two(upper, lower, (solved[row], -taken(upper, a), solved[row + 1], -taken(lower, a)), x, y)
    if size % 2:
        add_two(inverse[size - 1], solved[size - 1], x, -taken(inverse[size - 1], a), y)
    for index in range(size):
        own[index] = -x[index]
