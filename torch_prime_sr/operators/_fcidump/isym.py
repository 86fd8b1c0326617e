"""Which symmetry a file asks for. Not every writer means what its ISYM says."""

import warnings

import numpy as np

from torch_prime_sr.operators._fcidump.header import Header
from torch_prime_sr.operators._fcidump.listing import NOISE, Integrals
from torch_prime_sr.operators._fcidump.point_group import N_IRREPS, Sector
from torch_prime_sr.operators._fcidump.start import Starts

CHOOSE = "Choose an irrep with isym (--isym), counted from 1, or give 0 for the lowest state of any."


def requested_sector(header: Header, given: int | None, integrals: Integrals, starts: Starts) -> Sector | None:
    """Return the sector of the irrep that the user has `given`, or else of ISYM, or None if all states are allowed."""
    if not (isym := header.number("ISYM") if given is None else given):
        return None
    n_orbitals = starts.determinants.n_orbitals
    request, labels = f"{header.path} is read with ISYM={isym}", np.array(header.numbers("ORBSYM", n_orbitals))
    # Molpro counts the irreps from 1. PySCF counts from 0, and adds tens for those of a linear molecule.
    numberings = {1: labels - 1, 0: labels % 10} if len(labels) == n_orbitals and labels.min() >= 0 else {}
    first = next((first for first, irreps in numberings.items() if _is_symmetry(Sector(irreps, 0), integrals)), None)
    if first is None or not numberings[first].any():
        if isym != 1:
            cause = "the integrals do not fit its ORBSYM" if first is None else "all its orbitals are totally symmetric"
            _say(given, f"{request}, but {cause if len(labels) else 'it has no ORBSYM'}. Correct ORBSYM or ISYM.")
        return None
    sector = Sector(numberings[first], isym - 1)
    if given is None and isym == 1:
        # PySCF writes this whatever the state is. It is believed if the file's own determinant bears it out.
        if np.ptp(starts.totals) and not sector.holds(own := starts.within(None).occupations):
            if first:
                warnings.warn(
                    f"{header.path} has ISYM=1, as PySCF writes for any state, but its orbitals are those of a state "
                    f"with ISYM={sector.product(np.flatnonzero(own)) + 1}. So every symmetry is allowed. {CHOOSE}",
                    stacklevel=3,
                )
            return None
    elif given is None and not first:
        # Whoever changed PySCF's ISYM may have counted either way. The orbitals' own determinant can tell.
        own_irrep = sector.product(np.flatnonzero(starts.within(None).occupations))
        if own_irrep != sector.irrep:
            sector = Sector(sector.irreps, isym)
        if own_irrep != sector.irrep:
            warnings.warn(
                f"{request}. Its ORBSYM counts the irreps from 0, as PySCF does, and ISYM is taken to count likewise. "
                f"Give isym={isym + 1} (--isym), which counts from 1, to confirm that.",
                stacklevel=3,
            )
    if not sector.has_states(starts.totals):
        raise ValueError(f"{request}, but no state of its electrons and orbitals has that symmetry. {CHOOSE}")
    return sector


def _is_symmetry(sector: Sector, integrals: Integrals) -> bool:
    is_in_range = sector.irreps.min() >= 0 and sector.irreps.max() < N_IRREPS
    return is_in_range and all(abs(value) <= NOISE or sector.is_kept_by(key) for key, value in integrals.items())


def _say(given: int | None, message: str) -> None:
    if given is not None:
        raise ValueError(message)
    warnings.warn(f"{message} Until then every symmetry is allowed.", stacklevel=4)
