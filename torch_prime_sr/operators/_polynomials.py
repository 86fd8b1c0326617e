"""The one form of every lattice operator, and its algebra.

An operator is `Σ_s f_s(x) |x⟩⟨x + s|`. A shift `s` raises the levels of a few modes, going round at the top, so on two
levels it flips them. Each `f_s` is a sum of products of functions of single modes, each given by its table of values.
For fermions `f_s` leaves out a sign for each particle before each mode that `s` flips.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import lru_cache, reduce
from itertools import combinations, product
from typing import Any

import numpy as np

from torch_prime_sr.spaces import Space
from torch_prime_sr.spaces._base import Factors, Table
from torch_prime_sr.spaces._base import Term as Term
from torch_prime_sr.spaces._shifts import Shift

Polynomial = dict[Factors, complex]
Polynomials = dict[Shift, Polynomial]

SIGN: Table = (1, -1)
# Coefficients below this fraction of the largest are dropped: far above round-off, and far below a term that matters.
NEGLIGIBLE = 1e-12
# Beyond this many, arrays are quicker than multiplying tables out term by term.
_MANY_LEVELS = 16


def from_terms(space: Space, terms: Iterable[Term]) -> Polynomials:
    """Multiply the terms out and add them up. The diagonal comes first, even where it is empty."""
    total: Polynomials = defaultdict(lambda: defaultdict(complex), {(): defaultdict(complex)})
    for coefficient, letters, modes in terms:
        words: dict[int, str] = {}
        for letter, mode in zip(letters, modes, strict=True):
            words[mode] = words.get(mode, "") + letter
        if space.is_fermionic:
            coefficient *= _ordering_sign([mode for letter, mode in zip(letters, modes, strict=True) if letter != "n"])
        order = sorted(words)
        for pieces in product(*(_pieces(space, words[mode]) for mode in order)):
            shift = tuple((mode, piece[0]) for mode, piece in zip(order, pieces, strict=True) if piece[0])
            factors = tuple((mode, piece[1]) for mode, piece in zip(order, pieces, strict=True) if piece[1])
            total[shift][factors] += coefficient * math.prod(piece[2] for piece in pieces)
    if not all(cmath.isfinite(value) for polynomial in total.values() for value in polynomial.values()):
        raise ValueError(
            "This operator's elements are too large for floating point. Use a larger unit, or lower powers."
        )
    least = NEGLIGIBLE * largest(total)
    kept = {shift: {key: value for key, value in each.items() if abs(value) > least} for shift, each in total.items()}
    return {shift: each for shift, each in kept.items() if each or not shift}


def _ordering_sign(modes: list[int]) -> int:
    """Return the sign of sorting fermions' operators, times that of counting particles after them and not before."""
    n_flipped = sum(modes.count(mode) % 2 for mode in set(modes))
    return -1 if (sum(a > b for a, b in combinations(modes, 2)) + n_flipped // 2) % 2 else 1


@lru_cache(maxsize=4096)
def _pieces(space: Space, word: str) -> list[tuple[int, Table, complex]]:
    """Split one mode's operator into shifts, each with a table and a coefficient."""
    with np.errstate(over="ignore", invalid="ignore"):
        matrix, levels = space.local_matrix(word), np.arange(len(space.values))
    if not np.isfinite(matrix).all():
        return [(0, (), math.inf)]
    rows, columns = matrix.nonzero()
    shifts = np.unique((columns - rows) % len(levels)).tolist()
    diagonals = ((shift, matrix[levels, (levels + shift) % len(levels)].tolist()) for shift in shifts)
    return [(shift, *each) for shift, table in diagonals for each in _normalised(tuple(table))]


def n_pieces(space: Space, letter: str) -> int:
    """Return the number of pieces that a letter expands into, by which it multiplies the size of a product."""
    return len(_pieces(space, letter))


@lru_cache(maxsize=4096)
def _normalised(table: Table) -> list[tuple[Table, complex]]:
    """Split a table into normalised tables with coefficients, so that like terms merge. An empty table stands for 1."""
    if len(table) == 2:
        return [each for each in (((), (table[0] + table[1]) / 2), (SIGN, (table[0] - table[1]) / 2)) if each[1]]
    if not (first := next((each for each in table if abs(each) > NEGLIGIBLE), 0)):
        return []
    scaled = tuple(np.round(np.array(table) / first, 14).tolist())
    return [(() if set(scaled) == {1} else scaled, first)]


def largest(polynomials: Polynomials) -> float:
    return max((abs(value) for each in polynomials.values() for value in each.values()), default=0)


def times(polynomial: Polynomial, mode: int, table: Table) -> Iterator[tuple[Factors, complex]]:
    """Yield the terms of a polynomial times one mode's function."""
    for factors, value in polynomial.items():
        others = dict(factors)
        joined = tuple(a * b for a, b in zip(table, others.pop(mode, (1,) * len(table)), strict=True))
        for own, scale in _normalised(joined):
            yield tuple(sorted((others | ({mode: own} if own else {})).items())), value * scale


def is_zero(terms: Iterable[tuple[Factors, complex]], tolerance: float) -> bool:
    """Return whether the terms cancel. Beyond two levels, they are added in the basis of 1 and level indicators."""
    # Like terms usually cancel as they stand, which spares multiplying their tables out.
    merged: Polynomial = defaultdict(complex)
    for factors, value in terms:
        merged[factors] += value
    sizes = {mode: len(table) for factors, value in merged.items() if value for mode, table in factors}
    if len(sizes) <= 2 and max(sizes.values(), default=0) > _MANY_LEVELS:
        return bool(
            np.abs(sum(value * _on_grid(factors, sizes) for factors, value in merged.items() if value)).max()
            <= tolerance
        )
    total: dict[object, complex] = defaultdict(complex)
    for factors, value in merged.items():
        if not (factors and value) or len(factors[0][1]) == 2:
            total[factors] += value
            continue
        choices = [
            [(mode, level, each - (level > 0) * table[0]) for level, each in enumerate(table)]
            for mode, table in factors
        ]
        for choice in product(*choices):
            total[tuple(each[:2] for each in choice if each[1])] += value * math.prod(each[2] for each in choice)
    return all(abs(value) <= tolerance for value in total.values())


def _on_grid(factors: Factors, sizes: dict[int, int]) -> "np.ndarray[Any, Any]":
    """Return the values of a product, with an axis for each mode of `sizes`."""
    tables = (np.array(dict(factors).get(mode, (1,) * size)) for mode, size in sizes.items())
    return reduce(np.multiply.outer, tables)


def first_difference(first: Polynomials, second: Polynomials) -> Shift | None:
    """Return a shift in which two operators differ, if there is one."""
    tolerance = 10 * NEGLIGIBLE * largest(first)
    for shift in first | second:
        negated = ((factors, -value) for factors, value in second.get(shift, {}).items())
        if not is_zero([*first.get(shift, {}).items(), *negated], tolerance):
            return shift
    return None


def first_leak(space: Space, polynomials: Polynomials, modes: Collection[int], tolerance: float) -> Shift | None:
    """Return a shift that does not commute with the sum of the levels of these modes, if there is one."""
    tolerance *= largest(polynomials)
    for shift, polynomial in polynomials.items():
        changes = ((mode, _by_change(space, steps, complex)) for mode, steps in shift if mode in modes)
        if not is_zero((each for change in changes for each in times(polynomial, *change)), tolerance):
            return shift
    return None


def rotated(space: Space, polynomials: Polynomials, modes: Collection[int]) -> Polynomials:
    """Return the operator in a basis whose states have a sign for each level of each of these modes."""
    result = dict(polynomials)
    for shift in polynomials:
        for mode, steps in (each for each in shift if each[0] in modes):
            result[shift] = dict(times(result[shift], mode, _by_change(space, steps, lambda each: (-1) ** (each % 2))))
    return result


def _by_change(space: Space, steps: int, function: Callable[[int], complex]) -> Table:
    return tuple(function((level + steps) % len(space.values) - level) for level in range(len(space.values)))


def is_never_positive(polynomial: Polynomial) -> bool:
    """Return whether a bound shows a polynomial to be real and ≤ 0. It is tight for usual terms of one or two modes."""
    if any(
        value.imag or any(each.imag for _, table in factors for each in table) for factors, value in polynomial.items()
    ):
        return False
    bound = 0.0
    for factors, value in polynomial.items():
        extremes = [value.real]
        for _, table in factors:
            extremes = [pick(a * b.real for a in extremes for b in table) for pick in (min, max)]
        bound += max(extremes)
    return bound <= NEGLIGIBLE * max(map(abs, polynomial.values()))
