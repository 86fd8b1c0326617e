"""Whether an FCIDUMP file was cut short between two lines.

Most writers end with the constant, which then proves the file whole. Without that proof, a molecule's file gives itself
away, since it has a constant, and `h_ii`, `(ii|jj)` and `(ij|ji)` for all its orbitals. A model need have none of them.
"""

import warnings
from collections.abc import Iterator
from itertools import combinations, combinations_with_replacement
from pathlib import Path

from torch_prime_sr.operators._fcidump.listing import CONSTANT, ROUNDING, Listing

_CURE = "Write it again. If it is whole, end it with the line of its constant, such as '0.0 0 0 0 0'."
# Numbers with no more decimals than this were typed, and not computed.
_TYPED_DECIMALS = 3


def check_whole(path: Path, listing: Listing, n_orbitals: int) -> None:
    """Refuse a file that lacks what it must have, and warn of one that may."""
    orbitals, is_closed = range(1, n_orbitals + 1), listing.last == CONSTANT
    has_core = any(j and not k for _, j, k, _ in listing.integrals)
    has_repulsion = any(k for _, _, k, _ in listing.integrals)
    if not has_core and not (is_closed and has_repulsion and n_orbitals > 1 and not _has_exchange(listing)):
        raise ValueError(f"{path} seems truncated: it has no one-electron integrals. {_CURE}")
    if not (is_closed and has_repulsion) and _may_be_molecule(listing, orbitals):
        if (gap := next(_gaps(listing, orbitals), None)) and _is_molecular(listing, orbitals):
            raise ValueError(f"{path} seems truncated: it has a molecule's integrals, but lacks {gap}. {_CURE}")
        if gap := gap or next(_missing_exchanges(listing, orbitals), None):
            warnings.warn(f"{path} may be truncated: it lacks {gap}, which is read as zero. {_CURE}", stacklevel=3)
    if unused := {*orbitals} - {index for indices in listing.integrals for index in indices}:
        raise ValueError(
            f"{path} is inconsistent or truncated: NORB is {n_orbitals}, but orbital {min(unused)} has no integral."
        )


def _may_be_molecule(listing: Listing, orbitals: range) -> bool:
    """Return whether the integrals may be a molecule's, judging by the part of the file that a cut would spare."""
    if all(value == round(value, _TYPED_DECIMALS) for value in listing.integrals.values()):
        return False
    on_site = [listing.coulomb(i, i) for i in orbitals]
    if min(on_site) > 0 and len(orbitals) > 1 and _are_equal(on_site) and not _has_exchange(listing):
        return False  # Hubbard's model and its kin, on sites or on plane waves.
    levels = [listing.core(i, i) for i in orbitals]
    if not any(k for _, _, k, _ in listing.integrals):
        return any(levels)
    if not listing.last[2]:
        is_dense = all(listing.coulomb(i, j) > 0 for i, j in combinations_with_replacement(orbitals, 2))
        return is_dense and (len(orbitals) == 1 or _has_exchange(listing))
    return all(levels) and min(levels) < 0


def _is_molecular(listing: Listing, orbitals: range) -> bool:
    """Return whether the repulsion is Coulomb's between unlike orbitals, as that of a model hardly ever is."""
    return _has_exchange(listing) and not _are_equal([value for i in orbitals if (value := listing.coulomb(i, i))])


def _has_exchange(listing: Listing) -> bool:
    """Return whether there are exchange integrals, other than a contact interaction's, which equal the direct ones."""
    pairs = ((i, j) for i, j, k, m in listing.integrals if i != j and {i, j} == {k, m})
    return any(0 < listing.exchange(i, j) < listing.coulomb(i, j) - ROUNDING for i, j in pairs)


def _are_equal(values: list[float]) -> bool:
    return max(values, default=0) - min(values, default=0) <= ROUNDING


def _gaps(listing: Listing, orbitals: range) -> Iterator[str]:
    yield from (f"the integral {i} {i} 0 0" for i in orbitals if not listing.core(i, i))
    pairs = combinations_with_replacement(orbitals, 2)
    yield from (f"the integral {j} {j} {i} {i}" for i, j in pairs if not listing.coulomb(i, j))
    if CONSTANT not in listing.integrals:
        yield "the constant, whose indices are 0 0 0 0"


def _missing_exchanges(listing: Listing, orbitals: range) -> Iterator[str]:
    """Yield the exchange integrals that are not listed. They prove no cut, as they vanish between distant orbitals."""
    if listing.last[2]:
        yield from (f"the integral {j} {i} {j} {i}" for i, j in combinations(orbitals, 2) if not listing.exchange(i, j))
