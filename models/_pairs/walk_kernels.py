"""The compiled walk of a pair product, in which each image's ratio for any narrow move is read from a table.

Write `y = f x` for an image's pairs `f`, and solve for the `x` of the determinant's columns in place of the `y` of its
rows. In the names of `determinant_kernels`, the matrix of that linear map, or its *tableau*, holds `B`, `−p` for each
other column, `q` for each other row, and `s` for each of those columns and rows. A move exchanges one or two more
pairs of variables. Its ratio is the determinant of their entries, up to a sign, and it changes the tableau by a matrix
of rank one or two.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_prime_sr._kernels.by_reference import by_reference, keep_alive
from torch_prime_sr._kernels.compiled import Array
from torch_prime_sr._kernels.lanes import Lanes, allocating, as_short_lanes, full_like, inlined, kernel, on_lanes, total
from torch_prime_sr._updates import jump_kernels as jumps
from torch_prime_sr._updates.jumps import Terms
from torch_prime_sr.models._pairs import determinant_kernels as determinants
from torch_prime_sr.models._pairs import factor_kernels as factors
from torch_prime_sr.models._pairs import walker_kernels as walkers
from torch_prime_sr.models._pairs.determinant_kernels import STAYS, size_of
from torch_prime_sr.models._pairs.factor_kernels import FactorTables
from torch_prime_sr.models._pairs.walker_kernels import DOWN, NARROW, UP, Moves, PairTables, Walker


class _Tableaux(NamedTuple):
    entries: Array
    """`(k, size, size, n_lanes)`."""
    places: Array
    """The row or the column of each site's `y` and of its `x`, `(2, size)`."""
    spare: Array
    """`(2, size, n_lanes)`."""


@allocating
def _new_tableaux(tables: PairTables) -> _Tableaux:
    n_blocks, size, _, n_lanes = tables.pairs.shape
    return _Tableaux(
        walkers.aligned((n_blocks, size, size, n_lanes), tables.pairs),
        np.empty((2, size), np.int64),
        walkers.aligned((1, 2, size, n_lanes), tables.pairs)[0],
    )


@on_lanes
def _subtract_product(target: Array, weights: Array, matrix: Array, rows: Array) -> None:
    """Subtract `weights @ matrix[rows]` from `target`."""
    for index in range(0, len(rows) - 1, 2):
        determinants.add_two(target, -weights[index], matrix[rows[index]], -weights[index + 1], matrix[rows[index + 1]])
    if len(rows) % 2:
        determinants.add(target, -weights[len(rows) - 1], matrix[rows[len(rows) - 1]])


@on_lanes
def _fill(tableau: Array, pairs: Array, inverse: Array, walker: Walker, is_row: Array, spare: Array) -> None:
    """Write one block's tableau. The `x` of column `b` gets the row `ups[b]`, and the `y` of row `a` `downs[a]`."""
    ups, downs, zero = walker.ups, walker.downs, full_like(pairs[0, 0], 0)
    for b in range(len(ups)):
        own = tableau[ups[b]]
        for column in range(len(own)):
            own[column] = zero
        _subtract_product(own, inverse[b], pairs, ups)
        for a in range(len(ups)):
            own[downs[a]] = inverse[b, a]
    for row in range(len(pairs)):
        if not is_row[row]:
            own = tableau[row]
            for column in range(len(own)):
                own[column] = pairs[row, column]
            for b in range(len(ups)):
                spare[b], own[downs[b]] = -own[downs[b]], zero
            _subtract_product(own, spare, tableau, ups)


@on_lanes
def _build(tables: PairTables, walker: Walker, tableaux: _Tableaux, sites: Array) -> None:
    """Find all terms and tableaux at the states `sites`."""
    walkers.build(tables, walker, sites)
    places, ups, downs = tableaux.places, walker.ups, walker.downs
    is_row = places[0]
    for site in range(len(is_row)):
        is_row[site] = False
    for site in ups:
        is_row[site] = True
    for block in range(len(walker.weights)):
        tableau, inverse = as_short_lanes(tableaux.entries)[block], as_short_lanes(walker.inverses)[block]
        _fill(tableau, as_short_lanes(tables.pairs)[block], inverse, walker, is_row, as_short_lanes(tableaux.spare)[0])
    for site in range(places.shape[1]):
        places[0, site] = places[1, site] = site
    for slot in range(len(ups)):
        places[0, ups[slot]], places[1, downs[slot]] = downs[slot], ups[slot]


@inlined
def _pivots(walker: Walker, places: Array, move: Any) -> tuple[int, int, int, int]:
    """Return the tableau's row and column for the spin up that moves, and then those for the spin down."""
    a, up, b, down = move
    return places[0, up], places[0, walker.ups[a]], places[1, walker.downs[b]], places[1, down]


@inlined
def _ratio(tableau: Array, move: Any, pivots: Any) -> Lanes:
    i, j, k, m = pivots
    if move[3] == STAYS:
        return tableau[i, j]
    if move[1] == STAYS:
        return -tableau[k, m]
    return tableau[i, m] * tableau[k, j] - tableau[i, j] * tableau[k, m]


@on_lanes
def _exchange_one(tableau: Array, i: int, j: int, spare: Array) -> None:
    """Exchange the variable of row `i` with that of column `j`."""
    reciprocal, own, new = 1 / tableau[i, j], tableau[i], spare[0]
    for column in range(len(own)):
        new[column] = -reciprocal * own[column]
    new[j] = reciprocal
    for row in range(len(tableau)):
        determinants.add(tableau[row], determinants.taken(tableau[row], j), new)
    for column in range(len(own)):
        own[column] = new[column]


@on_lanes
def _exchange_two(tableau: Array, pivots: Any, spare: Array) -> None:
    """Do so for two rows and two columns at once, since either exchange alone may be singular."""
    (i, j, k, m), size, x, y = pivots, len(tableau), spare[0], spare[1]
    upper, lower = tableau[i], tableau[k]
    scale = 1 / (upper[j] * lower[m] - upper[m] * lower[j])
    a, b, c, d = scale * lower[m], -scale * upper[m], -scale * lower[j], scale * upper[j]
    for column in range(size):
        x[column], y[column] = -(a * upper[column] + b * lower[column]), -(c * upper[column] + d * lower[column])
    x[j], x[m], y[j], y[m] = a, b, c, d
    for row in range(0, size - 1, 2):
        first, second = tableau[row], tableau[row + 1]
        of_first = determinants.taken(first, j), determinants.taken(first, m)
        of_second = determinants.taken(second, j), determinants.taken(second, m)
        determinants.add_two_to_two(first, second, of_first + of_second, x, y)
    if size % 2:
        last = tableau[size - 1]
        determinants.add_two(last, determinants.taken(last, j), x, determinants.taken(last, m), y)
    for column in range(size):
        upper[column], lower[column] = x[column], y[column]


@on_lanes
def _move(walker: Walker, tableaux: _Tableaux, move: Any) -> bool:
    """Bring the terms and the tableaux up to date, or return False if that would cost them too many digits."""
    (a, up, b, down), places, weights = move, tableaux.places, as_short_lanes(walker.weights)
    pivots, spare, size = _pivots(walker, places, move), as_short_lanes(tableaux.spare), walkers.sum_of_terms(walker)[1]
    for block in range(len(weights)):
        tableau = as_short_lanes(tableaux.entries)[block]
        ratio = _ratio(tableau, move, pivots)
        if not walkers.is_safe(ratio):
            return False
        weights[block] *= ratio * (1 / size)
        if down == STAYS:
            _exchange_one(tableau, pivots[0], pivots[1], spare)
        elif up == STAYS:
            _exchange_one(tableau, pivots[2], pivots[3], spare)
        else:
            _exchange_two(tableau, pivots, spare)
    if up != STAYS:
        places[0, up], places[0, walker.ups[a]] = pivots[1], pivots[0]
    if down != STAYS:
        places[1, walker.downs[b]], places[1, down] = pivots[3], pivots[2]
    walkers.reseat(walker, move)
    return True


@on_lanes
def _write_ratios(
    factor: FactorTables, moves: Moves, walker: Walker, units: Any, tableaux: _Tableaux, jumper: Any, sites: Array
) -> None:
    weights, entries, ratios = as_short_lanes(walker.weights), as_short_lanes(tableaux.entries), jumper.ratios
    present = walkers.sum_of_terms(walker)[0]
    for shift in range(len(ratios)):
        ratios[shift] = 0
        if not jumper.elements[shift]:
            continue
        kind, n_touched, move = walkers.look_at(moves, shift, walker, sites)
        touched = walker.touched[:n_touched]
        if kind == NARROW:
            pivots = _pivots(walker, tableaux.places, move)
            terms = sizes = full_like(weights[0], 0)
            for block in range(len(weights)):
                term = weights[block] * _ratio(entries[block], move, pivots)
                terms, sizes = terms + term, sizes + abs(term)
            if not abs(total(terms)) <= walkers.CANCELLED * size_of(sizes):
                sign = walkers.passing_sign(sites, UP, np.int64(walker.ups[move[0]]), move[1])
                sign *= walkers.passing_sign(sites, DOWN, np.int64(walker.downs[move[2]]), move[3])
                gain = factors.log_ratio(factor, units, sites, walker.new, touched)
                ratios[shift] = total(terms) * (sign * math.exp(gain) / present)
        walkers.copy(sites, walker.new, touched)


@kernel
def walk(
    pair_tables: PairTables,
    factor_tables: FactorTables,
    all_moves: Moves,
    all_terms: Terms,
    states: Array,
    configurations: Array,
    uniforms: Array,
    totals: Array,
) -> None:
    """Do what `CompiledWalk.walk` does, for walkers with these `states`. No shift may be wide."""
    held = (
        walkers.new_walker(pair_tables, states.shape[1]),
        factors.new_state(factor_tables),
        _new_tableaux(pair_tables),
        jumps.new_walker(all_terms, pair_tables.pairs),
    )
    tables, factor, moves = by_reference(pair_tables), by_reference(factor_tables), by_reference(all_moves)
    walker, units, tableaux = by_reference(held[0]), by_reference(held[1]), by_reference(held[2])
    terms, jumper, new = by_reference(all_terms), by_reference(held[3]), held[0].new
    for index in range(len(states)):
        sites, is_known = states[index], False
        for site in range(len(sites)):
            new[site] = sites[site]
        factors.build(factor, units, sites)
        jumps.begin(terms, jumper, configurations[index])
        while True:
            if not is_known:
                _build(tables, walker, tableaux, sites)
            _write_ratios(factor, moves, walker, units, tableaux, jumper, sites)
            shift = jumps.next_jump(terms, jumper, uniforms[index], totals[index])
            if shift == jumps.NO_JUMP:
                break
            _, n_touched, move = walkers.look_at(moves, shift, walker, sites)
            factors.update(factor, units, sites, new, walker.touched[:n_touched])
            walkers.copy(new, sites, walker.touched[:n_touched])
            is_known = _move(walker, tableaux, move)
            jumps.jump(terms, jumper, configurations[index], shift)
    keep_alive(held)
