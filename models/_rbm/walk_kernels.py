"""The compiled walk of an RBM, in the names of `updates`.

With each `e⁻ᵟ` taken out of the product over the units, a ratio is `Π (p e²ᵟ + q)`, which reads one row of one table
for each flip. The rows that a walker needs change by only one or two with each jump, and so stay in the cache.
"""

from typing import Any, NamedTuple

import numpy as np

from torch_prime_sr._kernels.by_reference import by_reference, keep_alive
from torch_prime_sr._kernels.compiled import Array
from torch_prime_sr._kernels.lanes import kernel, on_lanes, reordering
from torch_prime_sr._updates import jump_kernels as jumps
from torch_prime_sr._updates.jumps import Terms
from torch_prime_sr.models._rbm.kernels import flipped_rungs


class FlipTables(NamedTuple):
    """What flipping a rung does, by whether it is down and by the rung. A last rung of ones serves the padding."""

    hidden: Array
    """Each unit's `e²ᵟ`, `(2, n_rungs + 1, n_hidden)`."""
    linear: Array
    """The factor from the visible bias and from all `e⁻ᵟ`, `(2, n_rungs + 1)`."""


@reordering
def _ratio(tables: FlipTables, down: Array, p: Array, q: Array, first: int, second: int) -> Any:
    ratio = tables.linear[down[first], first] * tables.linear[down[second], second]
    own, other = tables.hidden[down[first], first], tables.hidden[down[second], second]
    if second < 0:
        for unit in range(len(p)):
            ratio *= p[unit] * own[unit] + q[unit]
    else:
        for unit in range(len(p)):
            ratio *= p[unit] * own[unit] * other[unit] + q[unit]
    return ratio


@on_lanes
def _flip(tables: FlipTables, down: Array, p: Array, q: Array, first: int, second: int) -> None:
    own, other = tables.hidden[down[first], first], tables.hidden[down[second], second]
    for unit in range(len(p)):
        new = p[unit] * own[unit] * other[unit]
        inverse = 1 / (new + q[unit])
        p[unit], q[unit] = new * inverse, q[unit] * inverse


@on_lanes
def _ratio_of_all(tables: FlipTables, down: Array, p: Array, q: Array, rungs: Array, count: int, spare: Array) -> Any:
    """Take two flips at a time, which cannot overflow."""
    ratio = _ratio(tables, down, p, q, rungs[0], rungs[1])
    for unit in range(len(p) if count > 2 else 0):
        spare[0, unit], spare[1, unit] = p[unit], q[unit]
    for at in range(2, count, 2):
        _flip(tables, down, spare[0], spare[1], rungs[at - 2], rungs[at - 1])
        ratio *= _ratio(tables, down, spare[0], spare[1], rungs[at], rungs[at + 1])
    return ratio


@on_lanes
def _write_ratios(
    tables: FlipTables, terms: Terms, walker: jumps.Walker, down: Array, p: Array, q: Array, rungs: Array, spare: Array
) -> None:
    elements, ratios = walker.elements, walker.ratios
    for shift in range(len(ratios)):
        count = flipped_rungs(down, terms.starts, terms.entries, shift, rungs) if elements[shift] else 0
        ratios[shift] = _ratio_of_all(tables, down, p, q, rungs, count, spare) if count else 0


@kernel
def walk(
    flip_tables: FlipTables,
    all_terms: Terms,
    all_down: Array,
    all_p: Array,
    all_q: Array,
    configurations: Array,
    uniforms: Array,
    totals: Array,
) -> None:
    """Do what `CompiledWalk.walk` does, for walkers with these rungs, `p` and `q`."""
    held = jumps.new_walker(all_terms, all_p)
    tables, terms, walker = by_reference(flip_tables), by_reference(all_terms), by_reference(held)
    rungs, spare = np.empty(all_down.shape[1], np.int64), np.empty((2, all_p.shape[1]), all_p.dtype)
    for index in range(len(configurations)):
        down, p, q = all_down[index], all_p[index], all_q[index]
        jumps.begin(terms, walker, configurations[index])
        while True:
            _write_ratios(tables, terms, walker, down, p, q, rungs, spare)
            shift = jumps.next_jump(terms, walker, uniforms[index], totals[index])
            if shift == jumps.NO_JUMP:
                break
            count = flipped_rungs(down, terms.starts, terms.entries, shift, rungs)
            for at in range(0, count, 2):
                _flip(tables, down, p, q, rungs[at], rungs[at + 1])
            for at in range(count):
                down[rungs[at]] ^= 1
            jumps.jump(terms, walker, configurations[index], shift)
    keep_alive(held)
