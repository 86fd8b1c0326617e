"""The determinant whose orbitals a file holds, or else a low one to start from.

The lowest determinant need not be that of Hartree and Fock: in a stretched bond an open shell lies below it. Theirs is
the closed or high-spin shell that meets Brillouin's condition, so that no mixing of two orbitals changes its energy.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from torch_prime_sr.operators._fcidump.determinants import Array, Determinants
from torch_prime_sr.operators._fcidump.header import Header
from torch_prime_sr.operators._fcidump.point_group import Sector

# In Hartree. An element of the Fock matrix of this size would lower the energy by a few μHa.
_CONVERGED = 1e-3
_NEARLY_CONVERGED = 0.15
_ROUND_OFF = 1e-6
_SWAPS_TRIED = 128
_MOST_STEPS = 12


@dataclass(frozen=True)
class Start:
    energy: float
    occupations: Array
    """`(2, n_orbitals)`."""
    is_hartree_fock: bool


def stated_determinants(header: Header, levels: dict[int, float], n_orbitals: int, totals: Array) -> list[Array]:
    """Return those that OCC and CLOSED name, and that the file's orbital energies do."""
    found, labels = [], np.array(header.numbers("ORBSYM", n_orbitals) or [1] * n_orbitals)
    if (occupied := header.numbers("OCC", 8)) and len(labels) == n_orbitals and {*labels} <= {*range(1, 9)}:
        # Both count the first orbitals of each irrep.
        places = np.array([np.count_nonzero(labels[:orbital] == label) for orbital, label in enumerate(labels)])
        counts = occupied, header.numbers("CLOSED", 8) or occupied
        filled = np.array([places < np.pad(count, (0, 8))[labels - 1] for count in counts], dtype=float)
        filled = filled if totals[0] >= totals[1] else filled[::-1]
        found += [filled] if (filled.sum(1) == totals).all() else []
    if len(levels) == n_orbitals:
        found.append(_filled(np.array([level for _, level in sorted(levels.items())]), totals))
    return found


@dataclass(frozen=True, eq=False)
class Starts:
    """Finds determinants with `totals` electrons of each spin. Those that the file has `stated` are tried first."""

    determinants: Determinants
    stated: list[Array]
    totals: Array

    def within(self, sector: Sector | None) -> Start:
        """Return the Hartree-Fock determinant if the sector has one, and otherwise a low one of the sector."""
        for solution in self._solutions:
            if sector is None or sector.holds(solution):
                return Start(self.determinants.energy(solution), solution, True)
        return self.lowest(sector)

    def lowest(self, sector: Sector | None) -> Start:
        determinants, found = self.determinants, self._lowest_restricted
        if sector and not sector.holds(found):
            found = determinants.lowest_by_hops(sector.filled(determinants.levels(found), self.totals), sector.irreps)
        elif _largest(determinants.gradient(found)) > _NEARLY_CONVERGED or not _obeys_aufbau(determinants, found):
            # Natural orbitals keep their closed shells, which have the right spin. On sites those would be ions.
            irreps = sector.irreps if sector else np.zeros(determinants.n_orbitals, int)
            found = determinants.lowest_by_hops(found, irreps)
        return Start(determinants.energy(found), found, False)

    @property
    def _guesses(self) -> list[Array]:
        first = _filled(np.arange(self.determinants.n_orbitals), self.totals)
        return [*self.stated, first, _filled(self.determinants.levels(0 * first)[0], self.totals)]

    @cached_property
    def _lowest_restricted(self) -> Array:
        return min(map(self.determinants.lowest_by_swaps, self._guesses), key=self.determinants.energy)

    @cached_property
    def _solutions(self) -> list[Array]:
        """The self-consistent determinants, the likeliest first."""
        determinants, lowest = self.determinants, self._lowest_restricted
        orders = determinants.levels(lowest).sum(0), -determinants.canonical_filling(lowest)
        guesses = [*self._guesses, lowest, *(_filled(order, self.totals) for order in orders)]
        distinct = {guess.tobytes(): guess for guess in guesses}.values()
        tried = {found.tobytes(): found for guess in distinct for found in _towards_brillouin(determinants, guess)}
        solutions = [found for found in tried.values() if _is_self_consistent(determinants, found)]
        least = min((_off_diagonal(determinants, found) for found in solutions), default=0)
        return sorted(solutions, key=partial(self._rank, min(max(30 * least, _ROUND_OFF), _CONVERGED)))

    def _rank(self, tolerance: float, occupations: Array) -> tuple[float, ...]:
        """Order determinants by the evidence that the orbitals were made for them, and then by energy."""
        is_stated = any((occupations == named).all() for named in self.stated)
        is_canonical = _off_diagonal(self.determinants, occupations) < tolerance
        # Many programs list the orbitals by their levels, which are those of their own determinant.
        levels = self.determinants.levels(occupations).mean(0)
        is_in_order = (np.diff(levels) > -_CONVERGED).all() and (np.diff(occupations) <= 0).all()
        # A field that fills only one of two equivalent orbitals would have made them differ.
        alone = self.determinants.levels(0 * occupations)[0]
        order = alone.argsort()
        splits_level = ((np.diff(alone[order]) < _ROUND_OFF) & (np.diff(occupations.sum(0)[order]) != 0)).any()
        return not is_stated, not is_canonical, splits_level, not is_in_order, self.determinants.energy(occupations)


def _filled(levels: Array, totals: Array) -> Array:
    return np.array(levels.argsort(kind="stable").argsort() < totals[:, None], dtype=float)


def _towards_brillouin(determinants: Determinants, occupations: Array) -> Iterator[Array]:
    """Swap orbitals while that lowers the gradient, and yield all determinants that are tried on the way."""

    def steepness(candidate: Array) -> float:
        return float(np.abs(determinants.gradient(candidate)).sum())

    for _ in range(_MOST_STEPS):
        yield from (near := [occupations, *determinants.swaps(occupations, _SWAPS_TRIED)])
        if steepness(best := min(near, key=steepness)) > 0.95 * steepness(occupations) - _CONVERGED:
            break
        occupations = best


def _is_self_consistent(determinants: Determinants, occupations: Array) -> bool:
    if _largest(determinants.gradient(occupations)) > _CONVERGED:
        return False
    # Symmetry or distance can leave nothing to cancel. Then any filling has no gradient, and the levels must tell.
    has_cancelled = _largest(determinants.gradient(occupations, of_core=True)) > 20 * _CONVERGED
    return has_cancelled or _obeys_aufbau(determinants, occupations)


def _obeys_aufbau(determinants: Determinants, occupations: Array) -> bool:
    levels, is_filled = determinants.levels(occupations), occupations > 0
    highest, lowest = levels.max(1, where=is_filled, initial=-np.inf), levels.min(1, where=~is_filled, initial=np.inf)
    return bool((highest < lowest + _CONVERGED).all())


def _off_diagonal(determinants: Determinants, occupations: Array) -> float:
    return max(_largest(determinants.gradient(occupations)), _largest(determinants.within_shells(occupations)))


def _largest(values: Array) -> float:
    return float(np.abs(values).max(initial=0))
