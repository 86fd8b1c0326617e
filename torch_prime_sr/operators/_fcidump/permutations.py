"""Whether a file's orbitals are real or complex, and so which of its unlisted integrals are zero.

For real orbitals `(ij|kl)` equals its partner `(ji|kl)`, and a file need list only one of them. Complex orbitals with a
definite momentum or Lz have real integrals too, but there the partner is another number, and mostly zero. An integral
whose partner is not listed is called lone here. Only those are read differently in the two cases.
"""

import warnings
from collections import Counter
from collections.abc import Iterable

from torch_prime_sr.operators._fcidump.header import Header
from torch_prime_sr.operators._fcidump.listing import NOISE, ROUNDING, Indices, Integrals, Listing, equals, partner
from torch_prime_sr.spaces import Fermions


def completed(header: Header, listing: Listing, space: Fermions) -> Integrals:
    """Return the integrals with the partners that the file has left out, if its orbitals are real."""
    listed = listing.integrals
    partners = {indices: other for indices in listed if indices[2] and (other := partner(indices)) != indices}
    lone = [indices for indices, other in partners.items() if other not in listed]
    unequal = [key for key, other in partners.items() if abs(listed[key] - listed.get(other, listed[key])) > ROUNDING]
    evidence = [indices for indices in lone if abs(listed[indices]) > NOISE]
    # Coulomb's repulsion has (ij|ji) ≥ |(ij|ij)|, so the second cannot stand alone unless it stands for both.
    is_packed = any(indices[:2] == indices[2:] for indices in evidence)
    stated = header.number("PERMSYM") or None
    if unequal and (stated == 8 or (is_packed and stated is None)):
        raise ValueError(
            f"{header.path}: the integral {' '.join(map(str, unequal[-1]))} is inconsistent with an earlier line, "
            "which must be equal to it for real orbitals. Write the file again, or put PERMSYM=4 in its header if "
            "the orbitals are complex."
        )
    if stated or unequal or not evidence:
        is_complex = stated not in (None, 8) or bool(unequal)
    else:
        has_both = any(abs(listed[key]) > NOISE and other in listed for key, other in partners.items())
        is_complex, is_sure = _by_momenta(header, listed, space.n_sites) or (
            (False, True) if is_packed else _by_pattern(listing, evidence, has_both)
        )
        # The partner of an exchange integral moves two electrons of opposite spins.
        matters = min(space.totals) > 0 or (sum(space.totals) > 1 and not all(map(_is_exchange, evidence)))
        if matters and not is_sure:
            warnings.warn(
                f"{header.path} does not show whether its orbitals are real, so that (ij|kl) = (ji|kl), and the energy "
                f"depends on it. They are read as {'complex' if is_complex else 'real'}. Put PERMSYM=8 in its header "
                "if they are real, or PERMSYM=4 if the integrals that it leaves out are zero.",
                stacklevel=3,
            )
    return listed if is_complex else listed | {partners[indices]: listed[indices] for indices in lone}


def _by_momenta(header: Header, listed: Integrals, n_orbitals: int) -> tuple[bool, bool] | None:
    """Return whether the orbitals are complex and whether that is sure, if SYMLZ gives them different Lz."""
    if len(momenta := [0, *header.numbers("SYMLZ", n_orbitals)]) <= n_orbitals or len({*momenta[1:]}) == 1:
        return None
    large = (indices for indices, value in listed.items() if abs(value) > NOISE)
    is_conserved = all(momenta[i] + momenta[k] == momenta[j] + momenta[m] for i, j, k, m in large)
    return is_conserved, is_conserved


def _by_pattern(listing: Listing, lone: list[Indices], has_both: bool) -> tuple[bool, bool]:
    """Like `_by_momenta`, but from which integrals are listed. `has_both` says if any is listed beside its partner."""
    listed, only_exchange = listing.integrals, all(map(_is_exchange, lone))
    large = [indices for indices, value in listed.items() if abs(value) > NOISE]
    # A writer that spells out every equal order would have spelt out the partners too.
    is_spelt_out = all(equals(indices) <= listing.orders for indices in large if indices[2])
    # Complex orbitals lack a partner because it would change a momentum that all listed integrals conserve.
    changes = _Changes(large)
    n_forbidden = sum(not changes.allows(partner(indices)) for indices in lone)
    if n_forbidden < len(lone):
        if is_spelt_out:
            return True, not only_exchange
        return has_both and 2 * n_forbidden > len(lone), not (has_both and n_forbidden)
    # An orbital and its complex conjugate have one density, as all plane waves have.
    alike = [(i, j) for i, j, k, m in lone if _is_exchange((i, j, k, m)) and _have_one_density(listing, i, j)]
    if has_both or not only_exchange:
        return True, has_both or is_spelt_out or bool(alike)
    # With exchange integrals alone, the pattern is also that of a small basis of real orbitals.
    has_conjugates = any(abs(listing.core(i, i) - listing.core(j, j)) <= ROUNDING for i, j in alike)
    return is_spelt_out or has_conjugates, not (is_spelt_out or alike)


def _is_exchange(indices: Indices) -> bool:
    return indices == indices[::-1]


def _have_one_density(listing: Listing, i: int, j: int) -> bool:
    return abs(listing.coulomb(i, i) + listing.coulomb(j, j) - 2 * listing.coulomb(i, j)) <= 4 * ROUNDING


class _Changes:
    """The changes of the orbitals' occupations that are whole multiples and sums of those that some integrals make.

    Any other change breaks a conservation law, which may hold only modulo a number, as a lattice's momentum does.
    """

    def __init__(self, integrals: Iterable[Indices]) -> None:
        # A triangular basis, in which each change stands under its highest orbital.
        self._basis: dict[int, dict[int, int]] = {}
        for indices in integrals:
            change = self._remainder(_change_by(indices))
            while change:  # Euclid's algorithm: the smaller remainder takes the place in the basis.
                displaced = self._basis.get(max(change), {})
                self._basis[max(change)] = change
                change = self._remainder(displaced)

    def allows(self, indices: Indices) -> bool:
        return not self._remainder(_change_by(indices))

    def _remainder(self, change: dict[int, int]) -> dict[int, int]:
        while change and (row := self._basis.get(top := max(change))) and (times := change[top] // row[top]):
            steps = ((orbital, change.get(orbital, 0) - times * row.get(orbital, 0)) for orbital in change | row)
            change = {orbital: step for orbital, step in steps if step}
        return change


def _change_by(indices: Indices) -> dict[int, int]:
    change = Counter(indices[::2])
    change.subtract(indices[1::2])
    return {orbital: step for orbital, step in change.items() if step}
