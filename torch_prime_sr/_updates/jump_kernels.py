"""The part of a compiled walk that no model has a say in: the matrix elements, the waiting, and the choice of a jump.

A model's kernel calls `begin` for each walker. It then writes its ratios, asks for the `next_jump`, brings its own
tables up to date and calls `jump`, until there is no next one.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_prime_sr._kernels.compiled import Array
from torch_prime_sr._kernels.lanes import allocating, inlined, on_lanes, reordering
from torch_prime_sr._updates.jumps import INTEGRAL, N_JUMPS, TIME_LEFT, Terms

NO_JUMP = -1


class Walker(NamedTuple):
    """What is known of the operator at one walker's configuration."""

    levels: Array
    elements: Array
    """The value of each row of `Terms`, without the signs of fermions."""
    ratios: Array
    """`ψ(x + s) / ψ(x)` for each shift. Where the element is zero, any finite number will do."""
    rates: Array
    """The rate of each jump. A negative one is that of a jump that the fixed node forbids."""
    signs: Array
    """For fermions, the sign of passing all particles before each mode."""


@allocating
def new_walker(terms: Terms, like: Array) -> Walker:
    """Return room for one walker, with ratios of the dtype of `like`."""
    n_modes, n_shifts = len(terms.first_readers) - 1, len(terms.starts) - 1
    elements = np.empty(len(terms.first_monomials) - 1, terms.coefficients.dtype)
    return Walker(
        np.empty(n_modes, np.uint32), elements, np.zeros(n_shifts, like.dtype), np.empty(n_shifts), np.empty(n_modes)
    )


@inlined
def _row(terms: Terms, levels: Array, row: int) -> Any:
    factors, tables, first_factors, found = terms.factors, terms.tables, terms.first_factors, 0.0
    for monomial in range(terms.first_monomials[row], terms.first_monomials[row + 1]):
        value = terms.coefficients[monomial]
        for factor in range(first_factors[monomial], first_factors[monomial + 1]):
            value *= tables[factors[factor, 1], levels[factors[factor, 0]]]
        found += value
    return found


@on_lanes
def begin(terms: Terms, walker: Walker, configuration: Array) -> None:
    """Find all elements at a configuration."""
    levels, elements, first, step = walker.levels, walker.elements, terms.values[0], terms.values[1] - terms.values[0]
    for mode in range(len(levels)):
        levels[mode] = (configuration[mode] - first) / step
    for row in range(len(elements)):
        elements[row] = _row(terms, levels, row)


@on_lanes
def jump(terms: Terms, walker: Walker, configuration: Array, shift: int) -> None:
    """Apply a shift to the configuration, and find anew the elements that depend on its modes."""
    levels, elements, entries, readers = walker.levels, walker.elements, terms.entries, terms.readers
    for entry in range(terms.starts[shift], terms.starts[shift + 1]):
        mode, level, n_levels = entries[entry, 0], levels[entries[entry, 0]] + entries[entry, 1], entries[entry, 2]
        levels[mode] = level - n_levels * (level >= n_levels)
        configuration[mode] = terms.values[levels[mode]]
    for entry in range(terms.starts[shift], terms.starts[shift + 1]):
        mode = entries[entry, 0]
        for reader in range(terms.first_readers[mode], terms.first_readers[mode + 1]):
            elements[readers[reader]] = _row(terms, levels, readers[reader])


@on_lanes
def _give_signs(terms: Terms, walker: Walker) -> None:
    """Multiply the ratios by the signs that the elements of fermions leave out."""
    signs, ratios, sign = walker.signs, walker.ratios, 1.0
    for mode in range(len(signs)):
        signs[mode], sign = sign, -sign if walker.levels[mode] else sign
    for shift in range(len(ratios)):
        for entry in range(terms.starts[shift], terms.starts[shift + 1]):
            ratios[shift] *= signs[terms.entries[entry, 0]]


@reordering
def _sums(walker: Walker) -> tuple[float, float]:
    """Return the sum of the rates, and the local energy.

    This writes nothing. A loop that did would add in an order that depends on how close its arrays lie in memory.
    """
    rates, diagonal, total, energy = walker.rates, walker.elements[len(walker.rates) :], 0.0, 0.0
    for shift in range(len(rates)):
        total += rates[shift] if rates[shift] > 0 else 0.0
        energy -= rates[shift]
    for row in range(len(diagonal)):
        energy += diagonal[row].real
    return total, energy


@on_lanes
def next_jump(terms: Terms, walker: Walker, uniforms: Array, totals: Array) -> int:
    """Let a walker whose ratios are known wait for its next jump. Return that shift, or `NO_JUMP` if it is done."""
    step, elements, ratios, rates = int(totals[N_JUMPS]), walker.elements, walker.ratios, walker.rates
    if step == len(uniforms):
        return NO_JUMP
    if terms.is_fermionic:
        _give_signs(terms, walker)
    for shift in range(len(rates)):
        rates[shift] = -(elements[shift] * ratios[shift]).real
    rate, energy = _sums(walker)
    stay = -math.log(1 - uniforms[step, 0]) / rate
    has_time = stay < totals[TIME_LEFT] and math.isfinite(energy)
    stay = stay if has_time else totals[TIME_LEFT]
    totals[TIME_LEFT] -= stay
    totals[INTEGRAL] += stay * energy
    if not has_time:
        return NO_JUMP
    totals[N_JUMPS] += 1
    rest, chosen = uniforms[step, 1] * rate, 0
    while rest >= rates[chosen] and chosen < len(rates) - 1:
        rest, chosen = rest - max(rates[chosen], 0.0), chosen + 1
    while not rates[chosen] > 0:  # Round-off has led past the last possible jump.
        chosen -= 1
    return chosen
