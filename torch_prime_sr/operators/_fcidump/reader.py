"""From a file to its Hamiltonian."""

import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from torch_prime_sr._input import checks
from torch_prime_sr._input.text import read_text
from torch_prime_sr.operators._fcidump.determinants import Determinants
from torch_prime_sr.operators._fcidump.hamiltonian import OrbitalHamiltonian
from torch_prime_sr.operators._fcidump.header import split_header
from torch_prime_sr.operators._fcidump.isym import requested_sector
from torch_prime_sr.operators._fcidump.listing import Integrals, equals, read_listing
from torch_prime_sr.operators._fcidump.permutations import completed
from torch_prime_sr.operators._fcidump.start import Starts, stated_determinants
from torch_prime_sr.operators._fcidump.truncation import check_whole
from torch_prime_sr.operators._polynomials import Term


def from_fcidump(
    path: str | os.PathLike[str], *, isym: int | None = None, ms2: int | None = None
) -> OrbitalHamiltonian:
    """Read the Hamiltonian in an FCIDUMP file, in Hartree and with its constant, on the `Fermions` of its header.

    Each orbital is a site. The integrals must be real, and the same for both spins, but the orbitals may be complex.

    The result is an `Operator`. Its exact energies are those within the irreducible representation (irrep) that the
    header's ISYM names, and its method `projected(model)` restricts a model to that irrep.

    Args:
        path: The FCIDUMP file.
        isym: The irrep to seek in place of the file's ISYM, counted from 1. With 0, every symmetry is allowed.
        ms2: The excess of spin up, `2 Sᶻ`, in place of the file's MS2.
    """
    isym = None if isym is None else checks.integer("isym", isym, minimum=0)
    header, lines = split_header(path := Path(path).expanduser(), read_text(path))
    if ms2 is not None:
        header = replace(header, settings=header.settings | {"MS2": [str(checks.integer("ms2", ms2, minimum=0))]})
    space = header.space()
    n_orbitals, totals = space.n_sites, np.array(space.totals)
    listing = read_listing(path, lines, n_orbitals)
    check_whole(path, listing, n_orbitals)
    integrals = completed(header, listing, space)
    stated = stated_determinants(header, listing.levels, n_orbitals, totals)
    starts = Starts(Determinants(integrals, n_orbitals), stated, totals)
    if sector := requested_sector(header, isym, integrals, starts):
        # What breaks the symmetry is round-off.
        integrals = {indices: value for indices, value in integrals.items() if sector.is_kept_by(indices)}
    hamiltonian = OrbitalHamiltonian(space, _terms(integrals, n_orbitals))
    hamiltonian.path, hamiltonian.starts, hamiltonian.sector = path, starts, sector
    hamiltonian.is_sector_chosen = isym is not None or bool(sector and sector.irrep)
    return hamiltonian


def _terms(integrals: Integrals, n_orbitals: int) -> Iterator[Term]:
    """Yield the terms of `c + Σ h_pq p† q + ½ Σ (pq|rs) p† r† s q`, over spins and equivalent index orders."""
    offsets, pairs = (-1, n_orbitals - 1), defaultdict[tuple[int, ...], float](float)
    for indices, value in integrals.items():
        for p, q, r, s in equals(indices):
            if not r:
                yield from [(value, "+-", (p + spin, q + spin)) for spin in offsets] if p else [(value, "", ())]
                continue
            for first, second in product(offsets, repeat=2):
                a, b, c, d = p + first, r + second, s + second, q + first
                if a != b and c != d:
                    pairs[*sorted((a, b)), *sorted((c, d))] += value / 2 if (a < b) == (c < d) else -value / 2
    yield from ((value, "++--", modes) for modes, value in pairs.items())
