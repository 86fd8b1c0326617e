"""The compiled sweep, ratios and derivatives of a pair product. Each kernel serves a run of walkers, one at a time."""

import math
from typing import Any

import numpy as np

from torch_prime_sr._kernels.by_reference import by_reference, keep_alive
from torch_prime_sr._kernels.compiled import Array
from torch_prime_sr._kernels.lanes import as_short_lanes, kernel, on_lanes, total
from torch_prime_sr.models._pairs import determinant_kernels as determinants
from torch_prime_sr.models._pairs import factor_kernels as factors
from torch_prime_sr.models._pairs import walker_kernels as walkers
from torch_prime_sr.models._pairs.determinant_kernels import STAYS, size_of
from torch_prime_sr.models._pairs.factor_kernels import N_STATES, FactorTables
from torch_prime_sr.models._pairs.walker_kernels import (
    CANCELLED,
    DOWN,
    LEAVES_SPACE,
    NARROW,
    UP,
    WIDE,
    Moves,
    PairTables,
    Walker,
)


@on_lanes
def _propose(tables: PairTables, walker: Walker, move: Any) -> tuple[Any, float]:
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
def _accept(tables: PairTables, walker: Walker, move: Any, size: float, scale: float) -> float:
    """Make the proposed move, after which the terms' magnitudes add up to `size`. Return their new log scale."""
    ups, downs = walker.ups, walker.downs
    weights, is_spoilt, scale = as_short_lanes(walker.weights), walker.logs, scale + math.log(size)
    for block in range(len(weights)):
        ratio, pairs = as_short_lanes(walker.ratios)[block], as_short_lanes(tables.pairs)[block]
        is_spoilt[block] = not walkers.is_safe(ratio)
        if not is_spoilt[block]:
            inverse, solved = as_short_lanes(walker.inverses)[block], as_short_lanes(walker.solved)[block]
            determinants.update(inverse, pairs, ups, downs, move, solved, as_short_lanes(walker.spare))
            weights[block] *= ratio * (1 / size)
    walkers.reseat(walker, move)
    for block in range(len(weights)):
        if is_spoilt[block]:
            logarithm = walkers.invert(tables, walker, block, block)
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
    held = walkers.new_walker(pair_tables, states.shape[1]), factors.new_state(factor_tables)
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
    walker: Walker,
    units: Any,
    sites: Array,
    choices: Array,
    thresholds: Array,
    accepted: Array,
) -> float:
    scale, new = walkers.build(tables, walker, sites), walker.new
    factors.build(factor, units, sites)
    present, size = walkers.sum_of_terms(walker)
    for proposal in range(len(choices)):
        kind, n_touched, move = walkers.look_at(moves, choices[proposal], walker, sites)
        touched, is_taken = walker.touched[:n_touched], False
        if kind != LEAVES_SPACE and thresholds[proposal] < math.inf:
            gain, new_scale = factors.log_ratio(factor, units, sites, new, touched), scale
            if kind == WIDE:
                new_scale = walkers.build(tables, walker, new)
            proposed, new_size = walkers.sum_of_terms(walker) if kind == WIDE else _propose(tables, walker, move)
            ratio = abs(proposed / present) * math.exp(gain + new_scale - scale)
            # A walker that starts where ψ vanishes wanders until it finds the support.
            is_lost = abs(present) <= CANCELLED * size
            is_taken = is_lost or (ratio * ratio > thresholds[proposal] and abs(proposed) > CANCELLED * new_size)
            if is_taken:
                factors.update(factor, units, sites, new, touched)
                walkers.copy(new, sites, touched)
                if kind == NARROW:
                    new_scale = _accept(tables, walker, move, new_size, scale) if new_size > 0 else math.nan
            if math.isnan(new_scale) or (kind == WIDE and not is_taken):
                new_scale = walkers.build(tables, walker, sites)
            if is_taken or kind == WIDE:
                scale, (present, size) = new_scale, walkers.sum_of_terms(walker)
        walkers.copy(sites, new, touched)
        accepted[proposal] = is_taken
    if abs(present) <= CANCELLED * size:
        return -math.inf
    return math.log(abs(present)) + scale + factors.logarithm(factor, units, sites)


@kernel
def ratios(
    pair_tables: PairTables, factor_tables: FactorTables, all_moves: Moves, states: Array, wanted: Array, found: Array
) -> None:
    """Write `ψ(x + s) / ψ(x)` to `found`, `(n, n_shifts)`, where it is `wanted`. The rest must be zero already."""
    held = walkers.new_walker(pair_tables, states.shape[1]), factors.new_state(factor_tables)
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
    walker: Walker,
    units: Any,
    sites: Array,
    wanted: Array,
    found: Array,
    listed: Array,
) -> None:
    """`listed` gets a row for each allowed shift: its number, its kind, and the move."""
    walkers.seat(walker, sites)
    factors.build(factor, units, sites)
    n_listed = 0
    for shift in range(len(wanted)):
        if wanted[shift]:
            kind, n_touched, move = walkers.look_at(moves, shift, walker, sites)
            walkers.copy(sites, walker.new, walker.touched[:n_touched])
            row = listed[n_listed]
            row[0], row[1], row[2], row[3], row[4], row[5] = shift, kind, move[0], move[1], move[2], move[3]
            n_listed += kind != LEAVES_SPACE
    # The sites that a column moves to, together with a row.
    needed, n_needed = walker.touched, 0
    for site in range(len(sites)):
        needed[site] = False
    for row in listed[:n_listed]:
        if row[1] == NARROW and row[3] != STAYS and row[5] != STAYS:
            needed[row[5]] = True
    for site in range(len(sites)):
        if needed[site]:
            needed[n_needed], n_needed = site, n_needed + 1
    present, scale = _narrow_sums(tables, walker, listed[:n_listed], found, needed[:n_needed])
    for row in listed[:n_listed]:
        if row[1] == NARROW:
            found[row[0]] *= walkers.passing_sign(sites, UP, np.int64(walker.ups[row[2]]), row[3])
            found[row[0]] *= walkers.passing_sign(sites, DOWN, np.int64(walker.downs[row[4]]), row[5])
    for row in listed[:n_listed]:
        touched = walker.touched[: walkers.look_at(moves, row[0], walker, sites)[1]]
        gain = factors.log_ratio(factor, units, sites, walker.new, touched)
        if row[1] == WIDE:
            gain += walkers.build(tables, walker, walker.new) - scale
            found[row[0]] = walkers.sum_of_terms(walker)[0]
        found[row[0]] *= math.exp(gain) / present
        walkers.copy(sites, walker.new, touched)


@on_lanes
def _narrow_sums(tables: PairTables, walker: Walker, listed: Array, found: Array, needed: Array) -> tuple[Any, float]:
    """Write the sum over the images after each narrow move to `found`. Return the present sum, and their log scale.

    The blocks are taken one at a time, so that a block's inverses stay in the cache for all moves.
    """
    present, scale, ups, downs = 0 * found[0], -math.inf, walker.ups, walker.downs
    inverse, solved = as_short_lanes(walker.inverses)[0], as_short_lanes(walker.solved)
    for block in range(len(walker.weights)):
        logarithm, pairs = walkers.invert(tables, walker, block, 0), as_short_lanes(tables.pairs)[block]
        shrink, scale = math.exp(min(scale - logarithm, 0.0)), max(scale, logarithm)
        weights = as_short_lanes(walker.weights)[block] * math.exp(logarithm - scale)
        present = shrink * present + total(weights)
        determinants.solve_columns(inverse, pairs, ups, needed, as_short_lanes(walker.spare), solved)
        for row in listed:
            shift, kind, a, up, b, down = row[0], row[1], row[2], row[3], row[4], row[5]
            if kind != NARROW:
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
    held = walkers.new_walker(pair_tables, states.shape[1])
    tables, walker, inverse = by_reference(pair_tables), by_reference(held), held.inverses[0]
    for index in range(len(states)):
        walkers.seat(walker, states[index])
        sums, present, scale = found[index], 0 * found[0, 0], -math.inf
        for block in range(len(entries)):
            logarithm = walkers.invert(tables, walker, block, 0)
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
def _add_terms(walker: Walker, numbers: Array, weights: Any, entries: Array, sums: Array) -> None:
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
