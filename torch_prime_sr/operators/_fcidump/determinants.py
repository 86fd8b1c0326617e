"""The energies and Fock matrices of the determinants of a file's orbitals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from torch_prime_sr.operators._fcidump.listing import CONSTANT, Integrals, equals

Array = np.ndarray[Any, Any]

# Energies closer than this, in Hartree, count as equal.
_SAME_ENERGY = 1e-9
# Only so many of the cheapest moves are tried as the first of two.
_FIRST_MOVES = 32
# The fit of occupations: its rounds, its pull towards the guess in Hartree², and in Hartree the size of an outlier.
_FITS, _PULL, _OUTLIER = 30, 1e-10, 1e-5


class Determinants:
    """Slater and Condon's rules. A determinant is given by its occupations, `(2, n_orbitals)`, spin up first."""

    def __init__(self, integrals: Integrals, n_orbitals: int) -> None:
        self.n_orbitals = size = n_orbitals
        self._constant = integrals.get(CONSTANT, 0.0)
        # The Fock matrix is linear in the occupations. Its three parts have a row for each pair p ≥ q that occurs.
        parts: list[list[tuple[int, int, float]]] = [[], [], []]
        for indices, value in integrals.items():
            for i, j, k, m in equals(indices) if any(indices) else ():
                if k == m and i >= j:
                    parts[bool(k)].append(((i - 1) * size + j - 1, max(k - 1, 0), value))
                if j == k and i >= m and k:
                    parts[2].append(((i - 1) * size + m - 1, k - 1, value))
        pairs = np.union1d(np.arange(size) * (size + 1), [pair for part in parts for pair, _, _ in part]).astype(int)
        core, direct, exchange = (
            scipy.sparse.csr_array((values, (pairs.searchsorted(rows), columns.astype(int))), (len(pairs), size))
            for rows, columns, values in (np.reshape(part, (-1, 3)).T for part in parts)
        )
        is_diagonal = pairs % (size + 1) == 0
        self._rows, self._columns = np.divmod(pairs[~is_diagonal], size)
        self._hopping, self._core = core.sum(1)[~is_diagonal], core.sum(1)[is_diagonal]
        self._direct, self._exchange = direct[~is_diagonal], exchange[~is_diagonal]
        self._opposite_spins = direct[is_diagonal].toarray()
        self._same_spin = self._opposite_spins - exchange[is_diagonal].toarray()

    def levels(self, occupations: Array) -> Array:
        """Return the diagonal of each spin's Fock matrix."""
        found: Array = self._core + occupations @ self._same_spin + occupations[::-1] @ self._opposite_spins
        return found

    def energy(self, occupations: Array) -> float:
        return self._constant + float((occupations * (self._core + self.levels(occupations))).sum()) / 2

    def gradient(self, occupations: Array, of_core: bool = False) -> Array:
        """Return half the slope of the energy, or of its one-electron part, as pairs of orbitals are mixed."""
        couplings = self._hopping if of_core else self._couplings(occupations)
        found: Array = (couplings * (occupations[:, self._rows] - occupations[:, self._columns])).sum(0)
        return found

    def within_shells(self, occupations: Array) -> Array:
        """Return the mean Fock matrix between equally filled orbitals. Canonical orbitals make it vanish."""
        counts = occupations.sum(0)
        found: Array = self._couplings(occupations).mean(0)[counts[self._rows] == counts[self._columns]]
        return found

    def canonical_filling(self, guess: Array) -> Array:
        """Return the electrons in each orbital that come closest to making the mean Fock matrix diagonal.

        It is a linear fit, and keeps to `guess` where the integrals say nothing.
        """
        slopes, weights = self._direct - self._exchange / 2, np.ones(len(self._hopping))
        counts: Array = guess.sum(0)
        for _ in range(_FITS if slopes.nnz else 0):
            weighted = slopes.T @ scipy.sparse.diags_array(weights)
            normal = (weighted @ slopes).toarray() + _PULL * np.eye(self.n_orbitals)
            counts = np.linalg.solve(normal, _PULL * guess.sum(0) - weighted @ self._hopping)
            # An open shell leaves a few elements that do not vanish. They count for less in the next fit.
            weights = 1 / np.hypot(1, (self._hopping + slopes @ counts) / _OUTLIER)
        return counts

    def _couplings(self, occupations: Array) -> Array:
        """Return each spin's Fock matrix below its diagonal, without the elements that always vanish."""
        found: Array = self._hopping + self._direct @ occupations.sum(0) - (self._exchange @ occupations.T).T
        return found

    def swaps(self, occupations: Array, most: int) -> Iterator[Array]:
        """Yield the determinants in which two orbitals have swapped all their electrons, from the lowest upwards."""
        steps, levels = occupations[:, :, None] - occupations[:, None], self.levels(occupations)
        on_site = self._opposite_spins.diagonal()
        costs = (steps * (levels[:, None] - levels[:, :, None]) - steps**2 * self._same_spin).sum(0)
        costs += steps.prod(0) * (on_site + on_site[:, None] - 2 * self._opposite_spins)
        for p, q in _cheapest(costs, steps.sum(0) > 0, most):
            swapped = occupations.copy()
            swapped[:, [p, q]] = occupations[:, [q, p]]
            yield swapped

    def lowest_by_swaps(self, occupations: Array) -> Array:
        """Lower the energy by swapping orbitals until no swap helps. The numbers of closed and open shells stay."""
        while True:
            lower = next(self.swaps(occupations, 1), occupations)
            if self.energy(lower) > self.energy(occupations) - _SAME_ENERGY:
                return occupations
            occupations = lower

    def lowest_by_hops(self, occupations: Array, irreps: Array) -> Array:
        """Lower the energy by moving one or two electrons at a time, keeping the product of the occupied `irreps`."""
        changes = irreps ^ irreps[:, None]
        while True:
            bar = self.energy(occupations) - _SAME_ENERGY
            lower = next(self._hops(occupations, changes == 0, 1), (occupations,))[0]
            if self.energy(lower) > bar:
                firsts = self._hops(occupations, changes >= 0, _FIRST_MOVES)
                seconds = (
                    end for first, p, q in firsts for end, _, _ in self._hops(first, changes == changes[p, q], 1)
                )
                lower = min(seconds, key=self.energy, default=occupations)
            if self.energy(lower) > bar:
                return occupations
            occupations = lower

    def _hops(self, occupations: Array, is_allowed: Array, most: int) -> Iterator[tuple[Array, int, int]]:
        """Yield the lowest determinants in which one electron has moved, with the orbitals that it left and entered."""
        levels = self.levels(occupations)
        costs = levels[:, None] - levels[:, :, None] - self._same_spin
        for spin, p, q in _cheapest(costs, is_allowed & (occupations[:, :, None] > occupations[:, None]), most):
            moved = occupations.copy()
            moved[spin, [p, q]] = 0, 1
            yield moved, p, q


def _cheapest(costs: Array, is_allowed: Array, most: int) -> Array:
    """Return the indices of the lowest allowed costs, one set in each row."""
    places, allowed = np.flatnonzero(is_allowed), costs[is_allowed]
    order = allowed.argmin(0, keepdims=True) if most == 1 and len(allowed) else allowed.argsort(kind="stable")[:most]
    return np.column_stack(np.unravel_index(places[order], costs.shape))
