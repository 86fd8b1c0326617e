"""The lines of integrals in an FCIDUMP file."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

Indices = tuple[int, int, int, int]
"""The indices of `(ij|kl)` in chemists' order. They count from 1, and are 0 where there is none."""
Integrals = dict[Indices, float]
"""The value of each integral, keyed by its `representative` indices."""

CONSTANT: Indices = (0, 0, 0, 0)
ROUNDING = 1e-7
"""By how much two lines for one integral may differ."""
NOISE = 1e-5
"""In Hartree. A smaller integral may be what a mean field has left of one that vanishes by symmetry."""


def equals(indices: Indices) -> set[Indices]:
    """Return the orders in which a real integral has one value, even if the orbitals are complex."""
    i, j, k, m = indices
    return {indices, (j, i, m, k), (k, m, i, j), (m, k, j, i)} if k else {indices, (j, i, 0, 0)}


def representative(indices: Indices) -> Indices:
    return max(equals(indices))


def partner(indices: Indices) -> Indices:
    """Return `(ji|kl)` for `(ij|kl)`. The two are equal if the orbitals are real."""
    i, j, k, m = indices
    return representative((j, i, k, m))


@dataclass
class Listing:
    """What a file lists, before any symmetry of real orbitals is assumed."""

    integrals: Integrals = field(default_factory=dict)
    orders: set[Indices] = field(default_factory=set)
    """The indices as they were written."""
    last: Indices = CONSTANT
    levels: dict[int, float] = field(default_factory=dict)
    """The orbitals' energies, which are no part of the Hamiltonian."""

    def core(self, i: int, j: int) -> float:
        return self.integrals.get(representative((i, j, 0, 0)), 0)

    def coulomb(self, i: int, j: int) -> float:
        return self.integrals.get(representative((i, i, j, j)), 0)

    def exchange(self, i: int, j: int) -> float:
        """Return `(ij|ji)`, or else `(ij|ij)`, which stands for it in a file of real orbitals."""
        indices = representative((i, j, j, i))
        return self.integrals.get(indices) or self.integrals.get(partner(indices), 0)


def read_listing(path: Path, lines: list[str], n_orbitals: int) -> Listing:
    listing = Listing()
    for number, line in enumerate(lines, 1):
        if not (words := re.split("[!#]", line)[0].replace(",", " ").split()):
            continue
        try:
            # Fortran leaves the letter out of an exponent of three digits.
            value = float(re.sub(r"[dD]|(?<=\d)(?=[+-]\d)", "e", words[0]))
            i, j, k, m = map(int, words[1:])
        except ValueError:
            raise ValueError(
                f"{path}, line {number}: expected a real number and four indices, got {line.strip()!r}. If the file "
                "was cut short, write it again."
            ) from None
        n_given = sum(map(bool, indices := (i, j, k, m)))
        if not (math.isfinite(value) and n_given != 3 and all(0 < index <= n_orbitals for index in indices[:n_given])):
            raise ValueError(
                f"{path}, line {number}: expected a finite integral with indices from 1 to NORB={n_orbitals}, got "
                f"{line.strip()!r}."
            )
        if n_given == 1:
            listing.levels[i] = value
            continue
        if abs(listing.integrals.setdefault(representative(indices), value) - value) > ROUNDING:
            raise ValueError(
                f"{path}, line {number}: this integral is inconsistent with an earlier line, which must be equal to "
                "it. Write the file from RHF or ROHF orbitals."
            )
        listing.orders.add(indices)
        listing.last = indices
    return listing
