"""What a pair product's kernels share: their tables, one walker's determinants, and what a shift does to those."""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_prime_sr._kernels.compiled import Array
from torch_prime_sr._kernels.lanes import SHORT_WIDTH, Lanes, allocating, as_short_lanes, inlined, on_lanes, total
from torch_prime_sr.models._pairs import determinant_kernels as determinants
from torch_prime_sr.models._pairs.determinant_kernels import STAYS, size_of

# A site's state has a bit for each spin.
UP, DOWN = 1, 2
# What a shift does to a walker.
LEAVES_SPACE, NARROW, WIDE = range(3)
# An inverse is made anew if a move changes its determinant by more than this factor, and so costs it digits.
_LARGEST_SAFE_RATIO = 1e5
# The sum over the images is zero if it is this small beside its terms.
CANCELLED = 1e-9


class PairTables(NamedTuple):
    """The images of the pairs at their present values, in `k` blocks of lanes."""

    pairs: Array
    """`(k, size, size, n_lanes)`. The sites from `n_sites` on stand for unpaired orbitals."""
    coefficients: Array
    """What multiplies each image's determinant, `(k, n_lanes)`. It is zero in the lanes that only pad."""
    n_pairs: int


class Moves(NamedTuple):
    """A table of shifts. Entry `i`, of a shift as in `Shifts`, flips the bits `masks[i]` of `sites[i]`."""

    starts: Array
    sites: Array
    masks: Array
    forbidden: int
    """The state that no site may have, or -1."""


class Walker(NamedTuple):
    """What is known of the determinants at one walker's states."""

    ups: Array
    """The site of each row of the matrices. `downs` has those of the columns."""
    downs: Array
    slots: Array
    """The row and the column of each occupied site, `(2, size)`."""
    inverses: Array
    weights: Array
    """Each image's term of the sum, `(k, n_lanes)`, divided by a common scale."""
    ratios: Array
    logs: Array
    solved: Array
    """The vectors `p`, one for each block in a sweep, and one for each site in `ratios`."""
    spare: Array
    partners: Array
    new: Array
    """The sites' states after the move that is being looked at."""
    touched: Array


@allocating
def new_walker(tables: PairTables, n_sites: int) -> Walker:
    (n_blocks, size, _, n_lanes), n, dtype = tables.pairs.shape, tables.n_pairs, tables.pairs.dtype
    return Walker(
        # Numba need not ask whether an unsigned index counts from the end.
        np.empty(n, np.uint32),
        np.empty(n, np.uint32),
        np.empty((2, size), np.int64),
        aligned((n_blocks, n, n, n_lanes), tables.pairs),
        np.empty((n_blocks, n_lanes), dtype),
        np.empty((n_blocks, n_lanes), dtype),
        np.empty(n_blocks),
        aligned((1, max(n_blocks, n_sites), n, n_lanes), tables.pairs)[0],
        aligned((1, 2, n, n_lanes), tables.pairs)[0],
        np.empty((n, SHORT_WIDTH), np.int64),
        np.empty(n_sites, np.int8),
        np.empty(n_sites, np.int64),
    )


@allocating
def aligned(shape: tuple[int, int, int, int], like: Array) -> Array:
    """Return an empty array that begins at a cache line, so that no vector lies across two."""
    count = shape[0] * shape[1] * shape[2] * shape[3]
    flat = np.empty(count + SHORT_WIDTH, like.dtype)
    start = -np.int64(flat.ctypes.data) % 64 // flat.itemsize
    return flat[start : start + count].reshape(shape)


@on_lanes
def seat(walker: Walker, sites: Array) -> None:
    """Give the rows and the columns their sites, in rising order. Unpaired orbitals fill what is left."""
    for spin in range(2):
        own, count = walker.downs if spin else walker.ups, 0
        for site in range(len(sites)):
            if sites[site] >> spin & 1:
                own[count], walker.slots[spin, site] = site, count
                count += 1
        for extra in range(len(own) - count):
            own[count + extra] = len(sites) + extra


@on_lanes
def invert(tables: PairTables, walker: Walker, block: int, place: int) -> float:
    """Write one block's inverses to `inverses[place]`, and its terms to `weights`. Return the log of their scale."""
    pairs, inverse = as_short_lanes(tables.pairs)[block], walker.inverses[place]
    determinant, logarithm = determinants.invert(pairs, walker.ups, walker.downs, inverse, walker.partners)
    as_short_lanes(walker.weights)[block] = as_short_lanes(tables.coefficients)[block] * determinant
    return logarithm


@on_lanes
def build(tables: PairTables, walker: Walker, sites: Array) -> float:
    """Find all inverses and terms at the states `sites`, and return the log of the terms' common scale."""
    seat(walker, sites)
    weights, logs, scale = as_short_lanes(walker.weights), walker.logs, -math.inf
    for block in range(len(weights)):
        logs[block] = invert(tables, walker, block, block)
        scale = max(scale, logs[block])
    for block in range(len(weights)):
        weights[block] *= math.exp(logs[block] - scale)
    return scale


@on_lanes
def sum_of_terms(walker: Walker) -> tuple[Any, float]:
    """Return the sum of the terms, and of their magnitudes."""
    weights = as_short_lanes(walker.weights)
    found, size = total(weights[0]), size_of(weights[0])
    for block in range(1, len(weights)):
        found, size = found + total(weights[block]), size + size_of(weights[block])
    return found, size


@on_lanes
def look_at(moves: Moves, shift: int, walker: Walker, sites: Array) -> tuple[int, int, tuple[int, int, int, int]]:
    """Apply a shift to `walker.new`, which must equal `sites`.

    Return its kind, the number of sites that it has touched, and for a narrow one the row, its new site, the column and
    its new site.
    """
    new, touched, n_touched = walker.new, walker.touched, 0
    for entry in range(moves.starts[shift], moves.starts[shift + 1]):
        site = moves.sites[entry]
        if moves.masks[entry] and new[site] == sites[site]:
            touched[n_touched] = site
            n_touched += 1
        new[site] ^= moves.masks[entry]
    row, up, column, down = 0, STAYS, 0, STAYS
    n_up = n_down = up_gain = down_gain = 0
    for site in touched[:n_touched]:
        gained, lost = new[site] & ~sites[site], sites[site] & ~new[site]
        if new[site] == moves.forbidden:
            return LEAVES_SPACE, n_touched, (row, up, column, down)
        if gained & UP:
            up, n_up, up_gain = site, n_up + 1, up_gain + 1
        if lost & UP:
            row, up_gain = walker.slots[0, site], up_gain - 1
        if gained & DOWN:
            down, n_down, down_gain = site, n_down + 1, down_gain + 1
        if lost & DOWN:
            column, down_gain = walker.slots[1, site], down_gain - 1
    kind = LEAVES_SPACE if up_gain or down_gain or not n_touched else WIDE if max(n_up, n_down) > 1 else NARROW
    return kind, n_touched, (row, up, column, down)


@on_lanes
def copy(source: Array, target: Array, touched: Array) -> None:
    """Copy the states of the `touched` sites."""
    for site in touched:
        target[site] = source[site]


@on_lanes
def passing_sign(sites: Array, spin: int, start: Any, end: int) -> int:
    """Return the sign of sorting the rows or columns after a hop, which passes those of its spin that lie between."""
    count = 0
    for site in range(min(start, end) + 1, max(start, end) if end != STAYS else 0):
        count += sites[site] & spin != 0
    return 1 - 2 * (count % 2)


@inlined
def is_safe(ratio: Lanes) -> bool:
    """Return whether a block's tables may be updated by a move with this ratio, and need not be made anew."""
    return size_of(abs(ratio) + abs(1 / ratio)) < _LARGEST_SAFE_RATIO


@inlined
def reseat(walker: Walker, move: Any) -> None:
    """Give the row and the column of a narrow move their new sites."""
    a, up, b, down = move
    if up != STAYS:
        walker.ups[a], walker.slots[0, up] = up, a
    if down != STAYS:
        walker.downs[b], walker.slots[1, down] = down, b
