"""Fused Numba loops for the formulas in `updates`, whose names and tables they share."""

import math
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from torch_prime_sr._kernels.compiled import Array, compiled, run
from torch_prime_sr.spaces._shifts import Shifts

# Walkers that take each term together, so that its rows of the tables are read from the fastest cache.
_GROUP = 16


@compiled(parallel=False)
def flipped_rungs(down: Array, starts: Array, entries: Array, shift: int, rungs: Array) -> int:
    """List those that a shift flips, with a -1 after them. Return their number, or 0 if it leaves the sector."""
    count = charge = 0
    for entry in range(starts[shift], starts[shift + 1]):
        n_levels, level = entries[entry, 2], 0
        lowest = entries[entry, 0] * (n_levels - 1)
        for rung in range(lowest, lowest + n_levels - 1):
            level += down[rung]
        new = level + entries[entry, 1]
        new -= n_levels * (new >= n_levels)
        charge += entries[entry, 3] * (new - level)
        for rung in range(min(level, new), max(level, new)):
            rungs[count] = lowest + rung
            count += 1
    rungs[count] = -1
    return 0 if charge else count


@compiled(parallel=False)
def _ratio(down: Array, p: Array, q: Array, hidden: Array, visible: Array, first: int, second: int) -> Any:
    ratio = visible[down[first], first] * visible[down[second], second]
    for_p, for_q = hidden[down[first], first], hidden[1 - down[first], first]
    if second < 0:
        for unit in range(len(p)):
            ratio *= p[unit] * for_p[unit] + q[unit] * for_q[unit]
    else:
        also_p, also_q = hidden[down[second], second], hidden[1 - down[second], second]
        for unit in range(len(p)):
            ratio *= p[unit] * for_p[unit] * also_p[unit] + q[unit] * for_q[unit] * also_q[unit]
    return ratio


@compiled(parallel=False)
def _accept(down: Array, p: Array, q: Array, hidden: Array, first: int, second: int) -> None:
    for_p, for_q = hidden[down[first], first], hidden[1 - down[first], first]
    also_p, also_q = hidden[down[second], second], hidden[1 - down[second], second]
    for unit in range(len(p)):
        new_p, new_q = p[unit] * for_p[unit] * also_p[unit], q[unit] * for_q[unit] * also_q[unit]
        inverse = 1 / (new_p + new_q)
        p[unit], q[unit] = new_p * inverse, new_q * inverse


@compiled(parallel=False, inline=False)
def _ratio_of_all(
    down: Array, p: Array, q: Array, hidden: Array, visible: Array, rungs: Array, count: int, spare: Array
) -> Any:
    """Two flips at a time cannot overflow."""
    ratio = _ratio(down, p, q, hidden, visible, rungs[0], rungs[1])
    if count > 2:
        for unit in range(len(p)):
            spare[0, unit], spare[1, unit] = p[unit], q[unit]
        for at in range(2, count, 2):
            _accept(down, spare[0], spare[1], hidden, rungs[at - 2], rungs[at - 1])
            ratio *= _ratio(down, spare[0], spare[1], hidden, visible, rungs[at], rungs[at + 1])
    return ratio


@compiled(parallel=False)
def _log_coshes(p: Array, q: Array) -> float:
    """Return `Σ log|2 cosh θ| = −½ Σ log|p q|`, with few logarithms."""
    total, product = 0.0, p[0] * q[0]
    for unit in range(1, len(p)):
        if not 1e-20 < abs(product.real) + abs(product.imag) < 1e20:
            total, product = total + math.log(abs(product)), p[unit] * q[unit]
        else:
            product *= p[unit] * q[unit]
    return -(total + math.log(abs(product))) / 2


@compiled(parallel=True)
def _ratios(
    down: Array,
    p: Array,
    q: Array,
    hidden: Array,
    visible: Array,
    starts: Array,
    entries: Array,
    wanted: Array,
    found: Array,
) -> None:
    for group in numba.prange(-(-len(down) // _GROUP)):
        rungs, spare = np.empty(down.shape[1], np.int64), np.empty((2, p.shape[1]), p.dtype)
        for shift in range(len(starts) - 1):
            for at in range(group * _GROUP, min((group + 1) * _GROUP, len(down))):
                if wanted[at, shift]:
                    count = flipped_rungs(down[at], starts, entries, shift, rungs)
                    if 0 < count <= 2:  # Spares the usual case a call with many arrays.
                        found[at, shift] = _ratio(down[at], p[at], q[at], hidden, visible, rungs[0], rungs[1])
                    elif count:
                        found[at, shift] = _ratio_of_all(down[at], p[at], q[at], hidden, visible, rungs, count, spare)


@compiled(parallel=True)
def _sweep(
    down: Array,
    p: Array,
    q: Array,
    hidden: Array,
    visible: Array,
    starts: Array,
    entries: Array,
    choices: Array,
    thresholds: Array,
    accepted: Array,
    logs: Array,
) -> None:
    for walker in numba.prange(len(down)):
        spins, own_p, own_q = down[walker], p[walker], q[walker]
        rungs, spare = np.empty(len(spins), np.int64), np.empty((2, p.shape[1]), p.dtype)
        for move in range(len(choices)):
            count = flipped_rungs(spins, starts, entries, choices[move, walker], rungs)
            if count == 0:
                continue
            if count <= 2:
                ratio = _ratio(spins, own_p, own_q, hidden, visible, rungs[0], rungs[1])
            else:
                ratio = _ratio_of_all(spins, own_p, own_q, hidden, visible, rungs, count, spare)
            if ratio.real**2 + ratio.imag**2 > thresholds[move, walker]:
                for at in range(0, count, 2):
                    _accept(spins, own_p, own_q, hidden, rungs[at], rungs[at + 1])
                for at in range(count):
                    spins[rungs[at]] ^= 1
                accepted[move, walker] = True
        logs[walker] = _log_coshes(own_p, own_q)


def ratios(state: tuple[Tensor, ...], shifts: Shifts, wanted: Tensor) -> Tensor:
    """Take `down`, `p`, `q` and the two tables, and return what `CompiledLoops.ratios` does."""
    found = state[1].new_zeros(wanted.shape)
    run(_ratios, *state, shifts.starts, shifts.entries, wanted, found)
    return found


def sweep(state: tuple[Tensor, ...], shifts: Shifts, choices: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
    """Run the moves, changing the `state` in place. Return which were accepted, and the hidden units' log|ψ|."""
    accepted, logs = (
        choices.new_zeros(choices.shape, dtype=torch.bool),
        choices.new_empty(len(state[0]), dtype=torch.float64),
    )
    run(_sweep, *state, shifts.starts, shifts.entries, choices, thresholds.double(), accepted, logs)
    return accepted, logs
