"""Fused Numba loops for the formulas in `_rbm_ratios`, whose names and tables they share."""

from typing import Any

import numba
from torch import Tensor

from torch_prime_sr._runtime.compiled import Array, compiled, run

# Walkers that take each term together, so that its rows of the tables are read from the fastest cache.
_GROUP = 16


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
    down[first] ^= 1
    down[second] ^= 1


@compiled(parallel=True)
def _flip_ratios(
    down: Array, p: Array, q: Array, hidden: Array, visible: Array, flips: Array, wanted: Array, ratios: Array
) -> None:
    for group in numba.prange(-(-len(down) // _GROUP)):
        for term in range(len(flips)):
            first, second = flips[term, 0], flips[term, 1] if flips.shape[1] == 2 else -1
            for walker in range(group * _GROUP, min((group + 1) * _GROUP, len(down))):
                if wanted[walker, term]:
                    ratios[walker, term] = _ratio(down[walker], p[walker], q[walker], hidden, visible, first, second)


@compiled(parallel=True)
def _metropolis(
    down: Array, p: Array, q: Array, hidden: Array, visible: Array, sites: Array, thresholds: Array, accepted: Array
) -> None:
    for walker in numba.prange(len(down)):
        spins, own_p, own_q = down[walker], p[walker], q[walker]
        for move in range(len(sites)):
            first = sites[move, walker, 0]
            second = sites[move, walker, 1] if sites.shape[2] == 2 else -1
            if second >= 0 and spins[first] == spins[second]:
                continue
            if abs(_ratio(spins, own_p, own_q, hidden, visible, first, second)) ** 2 > thresholds[move, walker]:
                _accept(spins, own_p, own_q, hidden, first, second)
                accepted[walker] += 1


def flip_ratios(
    down: Tensor, p: Tensor, q: Tensor, hidden: Tensor, visible: Tensor, flips: Tensor, wanted: Tensor
) -> Tensor:
    """Return the ratio for each walker and set of at most two sites, `(n, n_terms)`, or 0 where it is not wanted."""
    ratios = p.new_zeros(wanted.shape)
    run(_flip_ratios, down, p, q, hidden, visible, flips, wanted, ratios)
    return ratios


def metropolis(
    down: Tensor, p: Tensor, q: Tensor, hidden: Tensor, visible: Tensor, sites: Tensor, thresholds: Tensor
) -> Tensor:
    """Run the moves, changing `down`, `p` and `q` in place. Return each walker's number of accepted moves."""
    accepted = down.new_zeros(len(down))
    run(_metropolis, down, p, q, hidden, visible, sites, thresholds.double(), accepted)
    return accepted
