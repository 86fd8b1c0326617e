"""Bosons on a lattice."""

from collections.abc import Collection
from typing import Any

import numpy as np

from torch_prime_sr._input import checks
from torch_prime_sr.spaces._base import MOST_LEVELS, Space, Term


class Bosons(Space):
    """The Hilbert space of one species of bosons on a lattice. A configuration holds each site's occupation number.

    Args:
        n_sites: The number of sites.
        n_particles: The total number of bosons, or None if it is not conserved.
        max_occupation: The most bosons on one site. By default `n_particles`, so that nothing is truncated.

    Example:
        >>> Bosons(2, 2).states().tolist()
        [[0.0, 2.0], [1.0, 1.0], [2.0, 0.0]]
    """

    def __init__(self, n_sites: int, n_particles: int | None = None, max_occupation: int | None = None) -> None:
        n_sites = checks.n_sites("n_sites", n_sites)
        totals = () if n_particles is None else (checks.integer("n_particles", n_particles, minimum=0),)
        if max_occupation is None and not totals:
            raise ValueError("Bosons have infinitely many states. Give n_particles, max_occupation or both.")
        most = max(*totals, 1) if max_occupation is None else checks.integer("max_occupation", max_occupation)
        if sum(totals) > n_sites * most:
            raise ValueError(
                f"{n_particles} bosons do not fit on {n_sites} sites with at most {most} on each. Give fewer "
                "particles, or a higher max_occupation."
            )
        if (top := max(min([most, *totals]), 1)) >= MOST_LEVELS:
            raise ValueError(
                f"A site can hold at most {MOST_LEVELS - 1} bosons, and this space would allow {top}. Give a lower "
                "max_occupation (--max-occupation on the command line)."
            )
        super().__init__(n_sites, range(top + 1), totals)

    @property
    def n_particles(self) -> int | None:
        return self.totals[0] if self.totals else None

    @property
    def max_occupation(self) -> int:
        return self.values[-1]

    @property
    def sector(self) -> str:
        return f"n_particles={self.n_particles}, max_occupation={self.max_occupation}"

    @property
    def is_cut_off(self) -> bool:
        return self.n_particles is None or self.max_occupation < self.n_particles

    def projector(self, sites: Collection[int]) -> list[Term]:
        return [(1, "p" * len(sites), tuple(sites))]

    def local_matrix(self, word: str) -> "np.ndarray[Any, Any]":
        """Return one site's matrix for a `word` of +, - and n (`b†`, `b`, `n`), truncated at the end and at each p."""
        size = len(self.values)
        # Each column has one element, so following its level through the word spares the products of matrices.
        levels, elements = np.arange(size), np.ones(size)
        for letter in reversed(word):
            factors = {"+": np.sqrt(levels + 1), "-": np.sqrt(levels), "n": levels, "p": levels < size}
            elements, levels = elements * factors[letter], (levels + (letter == "+") - (letter == "-")).clip(min=0)
        matrix, stays = np.zeros((size, size)), levels < size
        matrix[levels[stays], stays.nonzero()[0]] = elements[stays]
        return matrix

    def __repr__(self) -> str:
        return f"Bosons({self.n_sites}, {self.sector})"
