"""The compiled sweep, ratios and derivatives of a pair product. Each kernel serves a run of walkers, one at a time."""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_prime_sr._kernels.by_reference import by_reference, keep_alive
from torch_prime_sr._kernels.compiled import Array
from torch_prime_sr._kernels.lanes import SHORT_WIDTH, allocating, as_short_lanes, kernel, on_lanes, total
from torch_prime_sr.models._pairs import determinant_kernels as determinants
from torch_prime_sr.models._pairs import factor_kernels as factors
from torch_prime_sr.models._pairs.determinant_kernels import STAYS, size_of
from torch_prime_sr.models._pairs.factor_kernels import N_STATES, FactorTables

# A site's state has a bit for each spin.
UP, DOWN = 1, 2
# What a shift does to a walker.
_LEAVES_SPACE, _NARROW, _WIDE = range(3)
# An inverse is made anew if a move changes its determinant by more than this factor, and so costs it digits.
_LARGEST_SAFE_RATIO = 1e5
# The sum over the images is zero if it is this small beside its terms.
_CANCELLED = 1e-9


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


class _Walker(NamedTuple):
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
def _new_walker(tables: PairTables, n_sites: int) -> _Walker:
    (n_blocks, size, _, n_lanes), n, dtype = tables.pairs.shape, tables.n_pairs, tables.pairs.dtype
    return _Walker(
        # Numba need not ask whether an unsigned index counts from the end.
        np.empty(n, np.uint32),
        np.empty(n, np.uint32),
        np.empty((2, size), np.int64),
        _aligned((n_blocks, n, n, n_lanes), tables.pairs),
        np.empty((n_blocks, n_lanes), dtype),
        np.empty((n_blocks, n_lanes), dtype),
        np.empty(n_blocks),
        _aligned((1, max(n_blocks, n_sites), n, n_lanes), tables.pairs)[0],
        _aligned((1, 2, n, n_lanes), tables.pairs)[0],
        np.empty((n, SHORT_WIDTH), np.int64),
        np.empty(n_sites, np.int8),
        np.empty(n_sites, np.int64),
    )


@allocating
def _aligned(shape: tuple[int, int, int, int], like: Array) -> Array:
    """Return an empty array that begins at a cache line, so that no vector lies across two."""
    count = shape[0] * shape[1] * shape[2] * shape[3]
    flat = np.empty(count + SHORT_WIDTH, like.dtype)
    start = -np.int64(flat.ctypes.data) % 64 // flat.itemsize
    return flat[start : start + count].reshape(shape)


@on_lanes
def _seat(walker: _Walker, sites: Array) -> None:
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
def _invert(tables: PairTables, walker: _Walker, block: int, place: int) -> float:
    """Write one block's inverses to `inverses[place]`, and its terms to `weights`. Return the log of their scale."""
    pairs, inverse = as_short_lanes(tables.pairs)[block], walker.inverses[place]
    determinant, logarithm = determinants.invert(pairs, walker.ups, walker.downs, inverse, walker.partners)
    as_short_lanes(walker.weights)[block] = as_short_lanes(tables.coefficients)[block] * determinant
    return logarithm


@on_lanes
def _build(tables: PairTables, walker: _Walker, sites: Array) -> float:
    """Find all inverses and terms at the states `sites`, and return the log of the terms' common scale."""
    _seat(walker, sites)
    weights, logs, scale = as_short_lanes(walker.weights), walker.logs, -math.inf
    for block in range(len(weights)):
        logs[block] = _invert(tables, walker, block, block)
        scale = max(scale, logs[block])
    for block in range(len(weights)):
        weights[block] *= math.exp(logs[block] - scale)
    return scale


@on_lanes
def _sum(walker: _Walker) -> tuple[Any, float]:
    """Return the sum of the terms, and of their magnitudes."""
    weights = as_short_lanes(walker.weights)
    found, size = total(weights[0]), size_of(weights[0])
    for block in range(1, len(weights)):
        found, size = found + total(weights[block]), size + size_of(weights[block])
    return found, size


@on_lanes
def _look_at(moves: Moves, shift: int, walker: _Walker, sites: Array) -> tuple[int, int, tuple[int, int, int, int]]:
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
            return _LEAVES_SPACE, n_touched, (row, up, column, down)
        if gained & UP:
            up, n_up, up_gain = site, n_up + 1, up_gain + 1
        if lost & UP:
            row, up_gain = walker.slots[0, site], up_gain - 1
        if gained & DOWN:
            down, n_down, down_gain = site, n_down + 1, down_gain + 1
        if lost & DOWN:
            column, down_gain = walker.slots[1, site], down_gain - 1
    kind = _LEAVES_SPACE if up_gain or down_gain or not n_touched else _WIDE if max(n_up, n_down) > 1 else _NARROW
    return kind, n_touched, (row, up, column, down)


@on_lanes
def _copy(source: Array, target: Array, touched: Array) -> None:
    for site in touched:
        target[site] = source[site]


@on_lanes
def _propose(tables: PairTables, walker: _Walker, move: Any) -> tuple[Any, float]:
    """Write each image's ratio for a narrow move to `ratios`. Return the new sum, and that of its magnitudes."""
    (a, up, b, down), ups, downs = move, walker.ups, walker.downs
    found, size = 0 * walker.weights[0, 0], 0.0
    for block in range(len(walker.weights)):
        inverse, pairs = as_short_lanes(walker.inverses)[block], as_short_lanes(tables.pairs)[block]
        if down == STAYS:
            ratio = determinants.row_ratio(inverse, pairs, downs, a, up)
        elif up == STAYS:
            ratio = determinants.column_ratio(inverse, pairs, ups, b, down)
        else:
            solved = as_short_lanes(walker.solved)[block]
            determinants.solve_column(inverse, pairs, ups, down, as_short_lanes(walker.spare)[0], solved)
            ratio = determinants.double_ratio(inverse, pairs, downs, move, solved)
        as_short_lanes(walker.ratios)[block], terms = ratio, ratio * as_short_lanes(walker.weights)[block]
        found, size = found + total(terms), size + size_of(terms)
    return found, size


@on_lanes
def _accept(tables: PairTables, walker: _Walker, move: Any, size: float, scale: float) -> float:
    """Make the proposed move, after which the terms' magnitudes add up to `size`. Return their new log scale."""
    (a, up, b, down), ups, downs = move, walker.ups, walker.downs
    weights, is_spoilt, scale = as_short_lanes(walker.weights), walker.logs, scale + math.log(size)
    for block in range(len(weights)):
        ratio, pairs = as_short_lanes(walker.ratios)[block], as_short_lanes(tables.pairs)[block]
        is_spoilt[block] = not size_of(abs(ratio) + abs(1 / ratio)) < _LARGEST_SAFE_RATIO
        if not is_spoilt[block]:
            inverse, solved = as_short_lanes(walker.inverses)[block], as_short_lanes(walker.solved)[block]
            determinants.update(inverse, pairs, ups, downs, move, solved, as_short_lanes(walker.spare))
            weights[block] *= ratio * (1 / size)
    if up != STAYS:
        ups[a], walker.slots[0, up] = up, a
    if down != STAYS:
        downs[b], walker.slots[1, down] = down, b
    for block in range(len(weights)):
        if is_spoilt[block]:
            logarithm = _invert(tables, walker, block, block)
            weights[block] *= math.exp(logarithm - scale)
    return scale


@kernel
def sweep(
    pair_tables: PairTables,
    factor_tables: FactorTables,
    all_moves: Moves,
    states: Array,
    choices: Array,
    thresholds: Array,
    accepted: Array,
    logs: Array,
) -> None:
    """Offer the shifts `choices`, `(n, n_proposals)`, to walkers whose `states`, `(n, n_sites)`, change in place."""
    held = _new_walker(pair_tables, states.shape[1]), factors.new_state(factor_tables)
    tables, factor, moves = by_reference(pair_tables), by_reference(factor_tables), by_reference(all_moves)
    walker, units, new = by_reference(held[0]), by_reference(held[1]), held[0].new
    for index in range(len(states)):
        new[:] = states[index]
        logs[index] = _sweep_one(
            tables, factor, moves, walker, units, states[index], choices[index], thresholds[index], accepted[index]
        )
    keep_alive(held)


@on_lanes
def _sweep_one(
    tables: PairTables,
    factor: FactorTables,
    moves: Moves,
    walker: _Walker,
    units: Any,
    sites: Array,
    choices: Array,
    thresholds: Array,
    accepted: Array,
) -> float:
    scale, new = _build(tables, walker, sites), walker.new
    factors.build(factor, units, sites)
    present, size = _sum(walker)
    for proposal in range(len(choices)):
        kind, n_touched, move = _look_at(moves, choices[proposal], walker, sites)
        touched, is_taken = walker.touched[:n_touched], False
        if kind != _LEAVES_SPACE and thresholds[proposal] < math.inf:
            gain, new_scale = factors.log_ratio(factor, units, sites, new, touched), scale
            if kind == _WIDE:
                new_scale = _build(tables, walker, new)
            proposed, new_size = _sum(walker) if kind == _WIDE else _propose(tables, walker, move)
            ratio = abs(proposed / present) * math.exp(gain + new_scale - scale)
            # A walker that starts where ψ vanishes wanders until it finds the support.
            is_lost = abs(present) <= _CANCELLED * size
            is_taken = is_lost or (ratio * ratio > thresholds[proposal] and abs(proposed) > _CANCELLED * new_size)
            if is_taken:
                factors.update(factor, units, sites, new, touched)
                _copy(new, sites, touched)
                if kind == _NARROW:
                    new_scale = _accept(tables, walker, move, new_size, scale) if new_size > 0 else math.nan
            if math.isnan(new_scale) or (kind == _WIDE and not is_taken):
                new_scale = _build(tables, walker, sites)
            if is_taken or kind == _WIDE:
                scale, (present, size) = new_scale, _sum(walker)
        _copy(sites, new, touched)
        accepted[proposal] = is_taken
    if abs(present) <= _CANCELLED * size:
        return -math.inf
    return math.log(abs(present)) + scale + factors.logarithm(factor, units, sites)


@on_lanes
def _passing_sign(sites: Array, spin: int, start: Any, end: int) -> int:
    """Return the sign of sorting the rows or columns after a hop, which passes those of its spin that lie between."""
    count = 0
    for site in range(min(start, end) + 1, max(start, end) if end != STAYS else 0):
        count += sites[site] & spin != 0
    return 1 - 2 * (count % 2)


@kernel
def ratios(
    pair_tables: PairTables, factor_tables: FactorTables, all_moves: Moves, states: Array, wanted: Array, found: Array
) -> None:
    """Write `ψ(x + s) / ψ(x)` to `found`, `(n, n_shifts)`, where it is `wanted`. The rest must be zero already."""
    held = _new_walker(pair_tables, states.shape[1]), factors.new_state(factor_tables)
    tables, factor, moves = by_reference(pair_tables), by_reference(factor_tables), by_reference(all_moves)
    walker, units, new = by_reference(held[0]), by_reference(held[1]), held[0].new
    listed = np.empty((wanted.shape[1], 6), np.int64)
    for index in range(len(states)):
        new[:] = states[index]
        _ratios_of_one(tables, factor, moves, walker, units, states[index], wanted[index], found[index], listed)
    keep_alive(held)


@on_lanes
def _ratios_of_one(
    tables: PairTables,
    factor: FactorTables,
    moves: Moves,
    walker: _Walker,
    units: Any,
    sites: Array,
    wanted: Array,
    found: Array,
    listed: Array,
) -> None:
    """`listed` gets a row for each allowed shift: its number, its kind, and the move."""
    _seat(walker, sites)
    factors.build(factor, units, sites)
    n_listed = 0
    for shift in range(len(wanted)):
        if wanted[shift]:
            kind, n_touched, move = _look_at(moves, shift, walker, sites)
            _copy(sites, walker.new, walker.touched[:n_touched])
            row = listed[n_listed]
            row[0], row[1], row[2], row[3], row[4], row[5] = shift, kind, move[0], move[1], move[2], move[3]
            n_listed += kind != _LEAVES_SPACE
    # The sites that a column moves to, together with a row.
    needed, n_needed = walker.touched, 0
    for site in range(len(sites)):
        needed[site] = False
    for row in listed[:n_listed]:
        if row[1] == _NARROW and row[3] != STAYS and row[5] != STAYS:
            needed[row[5]] = True
    for site in range(len(sites)):
        if needed[site]:
            needed[n_needed], n_needed = site, n_needed + 1
    present, scale = _narrow_sums(tables, walker, listed[:n_listed], found, needed[:n_needed])
    for row in listed[:n_listed]:
        if row[1] == _NARROW:
            found[row[0]] *= _passing_sign(sites, UP, np.int64(walker.ups[row[2]]), row[3])
            found[row[0]] *= _passing_sign(sites, DOWN, np.int64(walker.downs[row[4]]), row[5])
    for row in listed[:n_listed]:
        touched = walker.touched[: _look_at(moves, row[0], walker, sites)[1]]
        gain = factors.log_ratio(factor, units, sites, walker.new, touched)
        if row[1] == _WIDE:
            gain += _build(tables, walker, walker.new) - scale
            found[row[0]] = _sum(walker)[0]
        found[row[0]] *= math.exp(gain) / present
        _copy(sites, walker.new, touched)


@on_lanes
def _narrow_sums(tables: PairTables, walker: _Walker, listed: Array, found: Array, needed: Array) -> tuple[Any, float]:
    """Write the sum over the images after each narrow move to `found`. Return the present sum, and their log scale.

    The blocks are taken one at a time, so that a block's inverses stay in the cache for all moves.
    """
    present, scale, ups, downs = 0 * found[0], -math.inf, walker.ups, walker.downs
    inverse, solved = as_short_lanes(walker.inverses)[0], as_short_lanes(walker.solved)
    for block in range(len(walker.weights)):
        logarithm, pairs = _invert(tables, walker, block, 0), as_short_lanes(tables.pairs)[block]
        shrink, scale = math.exp(min(scale - logarithm, 0.0)), max(scale, logarithm)
        weights = as_short_lanes(walker.weights)[block] * math.exp(logarithm - scale)
        present = shrink * present + total(weights)
        determinants.solve_columns(inverse, pairs, ups, needed, as_short_lanes(walker.spare), solved)
        for row in listed:
            shift, kind, a, up, b, down = row[0], row[1], row[2], row[3], row[4], row[5]
            if kind != _NARROW:
                continue
            if down == STAYS:
                ratio = determinants.row_ratio(inverse, pairs, downs, a, up)
            elif up == STAYS:
                ratio = determinants.column_ratio(inverse, pairs, ups, b, down)
            else:
                ratio = determinants.double_ratio(inverse, pairs, downs, (a, up, b, down), solved[down])
            found[shift] = shrink * found[shift] + total(weights * ratio)
    return present, scale


@kernel
def pair_derivatives(pair_tables: PairTables, entries: Array, states: Array, found: Array) -> None:
    """Add the derivative of log ψ by each entry of the images to the column of `found` that `entries` names."""
    held = _new_walker(pair_tables, states.shape[1])
    tables, walker, inverse = by_reference(pair_tables), by_reference(held), held.inverses[0]
    for index in range(len(states)):
        _seat(walker, states[index])
        sums, present, scale = found[index], 0 * found[0, 0], -math.inf
        for block in range(len(entries)):
            logarithm = _invert(tables, walker, block, 0)
            if logarithm > scale:
                shrink, scale = math.exp(scale - logarithm), logarithm
                present *= shrink
                sums *= shrink
            weights = as_short_lanes(held.weights)[block] * math.exp(logarithm - scale)
            present += total(weights)
            _add_terms(walker, inverse, weights, entries[block], sums)
        sums *= 1 / present if present else math.nan
    keep_alive(held)


@on_lanes
def _add_terms(walker: _Walker, numbers: Array, weights: Any, entries: Array, sums: Array) -> None:
    inverse, ups, downs = as_short_lanes(numbers), walker.ups, walker.downs
    for b in range(len(downs)):
        for a in range(len(ups)):
            inverse[b, a] = weights * inverse[b, a]
    for a in range(len(ups)):
        for b in range(len(downs)):
            columns, terms = entries[ups[a], downs[b]], numbers[b, a]
            for lane in range(len(columns)):
                sums[columns[lane]] += terms[lane]


@kernel
def factor_derivatives(tables: FactorTables, orbits: Array, states: Array, counts: Array, slopes: Array) -> None:
    """Count the pairs of sites `i ≤ j` by orbit and states, `(n, n_orbits, 4, 4)`, and add up the units' slopes."""
    held = factors.new_state(tables)
    for index in range(len(states)):
        sites, own = states[index], counts[index].reshape(-1)
        for first in range(len(sites)):
            for second in range(first, len(sites)):
                own[N_STATES * (N_STATES * orbits[first, second] + sites[first]) + sites[second]] += 1
        factors.add_slopes(by_reference(tables), by_reference(held), sites, slopes[index])
    keep_alive(held)
