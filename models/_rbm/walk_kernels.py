"""The compiled walk of an RBM, in the names of `updates`.

With each `e⁻ᵟ` taken out of the product over the units, a ratio is `Π (p e²ᵟ + q)`, which reads one row of one table
for each flip. The rows that a walker needs change by only one or two with each jump, and so stay in the cache.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_prime_sr._kernels.by_reference import by_reference, keep_alive
from torch_prime_sr._kernels.compiled import Array
from torch_prime_sr._kernels.lanes import SHORT_WIDTH, as_short_lanes, full_like, inlined, kernel, on_lanes, product_of
from torch_prime_sr._updates import jump_kernels as jumps
from torch_prime_sr._updates.jumps import Terms
from torch_prime_sr.models._rbm.kernels import flipped_rungs


class FlipTables(NamedTuple):
    """What flipping a rung does, by whether it is down and by the rung. A last rung of ones serves the padding."""

    hidden: Array
    """Each unit's `e²ᵟ`, `(2, n_rungs + 1, k, n_lanes)`."""
    linear: Array
    """The factor from the visible bias and from all `e⁻ᵟ`, `(2, n_rungs + 1)`."""


@inlined
def _ratio(tables: FlipTables, down: Array, shares: Array, first: int, second: int) -> Any:
    """Take `p` and `q` as the rows of `shares`. Four products at a time keep the processor's multipliers busy."""
    hidden, p, q = as_short_lanes(tables.hidden), as_short_lanes(shares)[0], as_short_lanes(shares)[1]
    own, other = hidden[down[first], first], hidden[down[second], second]
    a = b = c = d = full_like(p[0], 1)
    for group in range(len(p) // 4):
        i, j, k, m = np.uint32(4 * group), np.uint32(4 * group + 1), np.uint32(4 * group + 2), np.uint32(4 * group + 3)
        w, x, y, z = own[i], own[j], own[k], own[m]
        if second >= 0:
            w, x, y, z = w * other[i], x * other[j], y * other[k], z * other[m]
        a, b, c, d = a * (p[i] * w + q[i]), b * (p[j] * x + q[j]), c * (p[k] * y + q[k]), d * (p[m] * z + q[m])
    return tables.linear[down[first], first] * tables.linear[down[second], second] * product_of((a * b) * (c * d))


@on_lanes
def _flip(tables: FlipTables, down: Array, source: Array, target: Array, first: int, second: int) -> None:
    """Write the `p` and `q` after two flips of those in `source` to `target`, which may be the same."""
    hidden, old, new = as_short_lanes(tables.hidden), as_short_lanes(source), as_short_lanes(target)
    own, other = hidden[down[first], first], hidden[down[second], second]
    for unit in range(len(own)):
        p, q = old[0, unit] * own[unit] * other[unit], old[1, unit]
        inverse = 1 / (p + q)
        new[0, unit], new[1, unit] = p * inverse, q * inverse


@inlined
def _flipped(starts: Array, entries: Array, down: Array, shift: int, rungs: Array) -> int:
    """Do what `flipped_rungs` does, sooner for the usual shift of one or two modes that have two levels."""
    first, count = starts[shift], starts[shift + 1] - starts[shift]
    if count > 2 or entries[first, 2] > 2:
        return flipped_rungs(down, starts, entries, shift, rungs)
    # A Hamiltonian has no element that leaves the sector.
    rungs[0], rungs[1] = entries[first, 0], entries[first + 1, 0] if count == 2 else -1
    return int(count)


@on_lanes
def _write_ratios(
    tables: FlipTables, terms: Terms, walker: jumps.Walker, down: Array, shares: Array, rungs: Array, spare: Array
) -> None:
    """Take two flips at a time, which cannot overflow."""
    elements, ratios, starts, entries = walker.elements, walker.ratios, terms.starts, terms.entries
    for shift in range(len(ratios)):
        count = _flipped(starts, entries, down, shift, rungs) if elements[shift] else 0
        ratios[shift] = _ratio(tables, down, shares, rungs[0], rungs[1]) if count else 0
        for at in range(2, count, 2):
            _flip(tables, down, shares if at == 2 else spare, spare, rungs[at - 2], rungs[at - 1])
            ratios[shift] *= _ratio(tables, down, spare, rungs[at], rungs[at + 1])


@kernel
def walk(
    flip_tables: FlipTables,
    all_terms: Terms,
    all_down: Array,
    all_shares: Array,
    configurations: Array,
    uniforms: Array,
    totals: Array,
) -> None:
    """Do what `CompiledWalk.walk` does, for walkers with these rungs, and `p` and `q` as `(n, 2, k, n_lanes)`."""
    held = jumps.new_walker(all_terms, all_shares)
    tables, terms, walker = by_reference(flip_tables), by_reference(all_terms), by_reference(held)
    rungs = np.empty(all_down.shape[1], np.int64)
    spare = np.empty_like(all_shares[0])
    for index in range(len(configurations)):
        down, shares = all_down[index], all_shares[index]
        jumps.begin(terms, walker, configurations[index])
        while True:
            _write_ratios(tables, terms, walker, down, shares, rungs, spare)
            shift = jumps.next_jump(terms, walker, uniforms[index], totals[index])
            if shift == jumps.NO_JUMP:
                break
            count = _flipped(terms.starts, terms.entries, down, shift, rungs)
            for at in range(0, count, 2):
                _flip(tables, down, shares, shares, rungs[at], rungs[at + 1])
            for at in range(count):
                down[rungs[at]] ^= 1
            jumps.jump(terms, walker, configurations[index], shift)
    keep_alive(held)


def in_lanes(values: Tensor, filler: float) -> Tensor:
    """Turn the last axis, of the hidden units, into `(k, n_lanes)`, where `k` is a multiple of four."""
    n_lanes = SHORT_WIDTH // (1 + values.is_complex())
    padding = values.new_full((*values.shape[:-1], -values.shape[-1] % (4 * n_lanes)), filler)
    return torch.unflatten(torch.cat([values, padding], dim=-1), -1, (-1, n_lanes))
