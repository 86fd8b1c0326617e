"""Spins."""

from functools import reduce
from typing import Any

import numpy as np

from torch_prime_sr._input import checks
from torch_prime_sr.spaces._base import MOST_LEVELS, Space


class Spins(Space):
    """The Hilbert space of equal spins. A configuration holds `2Sᶻ` per site: ±1 for spin ½, and 2, 0 or −2 for spin 1.

    Args:
        n_sites: The number of spins.
        spin: The spin quantum number `S` of each site, a multiple of ½.
        magnetization: The sum of a configuration, which is `2 ΣSᶻ`, or None for all sectors.

    Example:
        >>> Spins(3, magnetization=1).states().tolist()
        [[1.0, 1.0, -1.0], [1.0, -1.0, 1.0], [-1.0, 1.0, 1.0]]
    """

    def __init__(self, n_sites: int, spin: float = 0.5, magnetization: int | None = None) -> None:
        n_sites, top = checks.n_sites("n_sites", n_sites), 2 * checks.positive("spin", spin)
        if top >= MOST_LEVELS:
            raise ValueError(f"spin can be at most {MOST_LEVELS // 2}, got {spin!r}. Give a shorter one.")
        if top % 1:
            raise ValueError(f"spin must be a multiple of 1/2, got {spin!r}.")
        most, totals = n_sites * int(top), []
        if magnetization is not None:
            if checks.integer("magnetization", magnetization, minimum=-most) > most or (most - magnetization) % 2:
                raise ValueError(
                    f"No state of {n_sites} spins has magnetization {magnetization}. The sum of 2m runs from {-most} "
                    f"to {most} in steps of 2."
                )
            totals = [int(most - magnetization) // 2]
        super().__init__(n_sites, range(int(top), -int(top) - 1, -2), tuple(totals))

    @property
    def can_invert(self) -> bool:
        return not self.magnetization

    @property
    def spin(self) -> float:
        return self.values.start / 2

    @property
    def magnetization(self) -> int | None:
        return self.n_modes * self.values.start - 2 * self.totals[0] if self.totals else None

    @property
    def sector(self) -> str:
        return f"magnetization={self.magnetization}"

    @property
    def least_polarised(self) -> "Spins":
        """The space of the same spins in the sector of the smallest magnetisation, which is 0 or 1."""
        return Spins(self.n_sites, self.spin, self.n_sites * self.values.start % 2)

    def local_matrix(self, word: str) -> "np.ndarray[Any, Any]":
        """Return one spin's matrix for a `word` of spin operators x, y, z, or of twice those, X, Y, Z (Pauli for ½)."""
        m = np.array(self.values) / 2
        up = np.diag(np.sqrt(self.spin * (self.spin + 1) - m[1:] * (m[1:] + 1)), 1)
        letters = {"x": (up + up.T) / 2, "y": (up - up.T) / 2j, "z": np.diag(m)}
        return np.asarray(reduce(np.matmul, (letters[each.lower()] * (1 + each.isupper()) for each in word)))

    def __repr__(self) -> str:
        return f"Spins({self.n_sites}, spin={self.spin:g}, {self.sector})"
