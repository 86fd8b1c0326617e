"""Mean fields that follow from a Hamiltonian, as starts for a pair product. Random choices use torch's generator."""

import math
from collections.abc import Iterator, Sequence
from itertools import compress, product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_prime_sr._devices import CPU
from torch_prime_sr._lattices import pairing
from torch_prime_sr._lattices.crystal import Crystal
from torch_prime_sr._lattices.lattice import Bond, checked_crystal, sublattice
from torch_prime_sr._lattices.mean_field import MeanField
from torch_prime_sr.models._pairs.layout import spin_counts

# In units of the hopping: the gap of a paired mean field, and the field that orders spins.
_GAP_OF_SPINS, _GAP_OF_ELECTRONS, _ORDERING_FIELD = 0.6, 0.15, 0.5
# Of an ordering field that does not come from Hartree-Fock, as a share of the interaction.
_ORDER_PER_INTERACTION = 0.3
# A coupling of next neighbours below this share of that of the nearest gets no mean field of its own.
_WEAK = 0.55


class Start(NamedTuple):
    """Pairs, with or without the unpaired orbitals, and what to call them."""

    name: str
    pairs: Tensor
    antiperiodic: tuple[bool, ...]
    in_plane: bool = False

    @property
    def is_singlet(self) -> bool:
        return torch.allclose(self.pairs, self.pairs.T, atol=1e-6)


def mean_field_starts(hamiltonian: Any, antiperiodic: Sequence[bool] | None) -> list[Start]:
    """Return them with the likeliest first. Spins get the boundary `antiperiodic`, or by default each in turn."""
    crystal = checked_crystal(hamiltonian.lattice, "A pair product's search")
    if hamiltonian.space.is_fermionic:
        return list(_of_electrons(hamiltonian, crystal))
    return list(_of_spins(hamiltonian, crystal, [tuple(antiperiodic)] if antiperiodic else _boundaries(crystal)))


def _of_spins(hamiltonian: Any, crystal: Crystal, boundaries: list[tuple[bool, ...]]) -> Iterator[Start]:
    """Take the spins for electrons that hop on the coupled bonds, with a flux or a gap."""
    lattice, counts, couplings = hamiltonian.lattice, spin_counts(hamiltonian.space), _couplings(hamiltonian)
    shells = {"": lattice.bonds, " between next neighbours": lattice.next_bonds}
    strengths = {name: max((abs(couplings[bond]) for bond in bonds), default=0) for name, bonds in shells.items()}
    shells = {name: bonds for name, bonds in shells.items() if strengths[name] > _WEAK * max(strengths.values())}
    order = pairing.collinear_order(couplings)
    if order is None and counts[0] != counts[1]:
        # Order in the plane needs no unpaired orbitals, which are random in all other starts.
        order = _neel_order(hamiltonian)
    has_room = len(crystal.shape) > 1 and math.prod(crystal.shape[:2]) % 2 == 0
    for flips, (shell, bonds) in product(boundaries, shells.items()):
        boundary = ", antiperiodic along " * any(flips) + " and ".join(compress("xyz", flips))
        plain = pairing.signed_hoppings(crystal, bonds, False, flips)
        fields: dict[str, tuple[Tensor, Tensor | None]] = {"hopping": (_lowest(plain, counts), None)}
        if has_room:
            fields["flux"] = _lowest(pairing.signed_hoppings(crystal, bonds, True, flips), counts), None
        if order is not None:
            hopping, field = [*fields.values()][-1][0], torch.diag(_ORDERING_FIELD * order)
            pairs = pairing.in_plane_pairs(hopping + field, hopping - field, counts)
            yield Start(f"magnetic order in the plane{shell}{boundary}", pairs, flips, in_plane=True)
        if any(flips) and counts[0] != counts[1]:  # Unpaired orbitals cannot be antiperiodic.
            continue
        if len(plain) > 2:
            fields["pairing"] = plain[0], _GAP_OF_SPINS * _best_gap(plain[0], plain)
        for name, (hopping, gap) in reversed(fields.items()):
            yield Start(f"{name}{shell}{boundary}", pairing.mean_field_pairs(hopping, hopping, counts, gap), flips)
        if order is not None:
            (hopping, gap), field = [*fields.values()][-1], torch.diag(_ORDERING_FIELD * order)
            pairs = pairing.mean_field_pairs(hopping + field, hopping - field, counts, gap)
            yield Start(f"magnetic order{shell}{boundary}", pairs, flips)


def _of_electrons(hamiltonian: Any, crystal: Crystal) -> Iterator[Start]:
    mean: MeanField = hamiltonian.mean_field
    counts, periodic = spin_counts(hamiltonian.space), (False,) * len(crystal.shape)
    unit = float(mean.matrix.abs().max()) or 1.0
    hopping, interaction = mean.matrix / unit, mean.interaction / unit
    patterns = pairing.signed_hoppings(crystal, hamiltonian.lattice.bonds, False, periodic)
    on_bonds = _GAP_OF_ELECTRONS * _best_gap(patterns[0], patterns).to(hopping.dtype)
    on_sites = -min(interaction, 0) * _ORDER_PER_INTERACTION * torch.eye(len(hopping), dtype=hopping.dtype, device=CPU)
    for name, field in _ordering_fields(hamiltonian, crystal) if interaction > 0 else ():
        up, down = (hopping + interaction * torch.diag(part) for part in field)
        yield Start(f"{name} in the plane", pairing.in_plane_pairs(up, down, counts), periodic, in_plane=True)
        yield Start(name, pairing.mean_field_pairs(up, down, counts), periodic)
        if sum(counts) != len(hopping):
            yield Start(f"{name} with pairing", pairing.mean_field_pairs(up, down, counts, on_bonds), periodic)
    yield Start("hopping", pairing.mean_field_pairs(hopping, hopping, counts, on_sites), periodic)
    yield Start("pairing", pairing.mean_field_pairs(hopping, hopping, counts, on_bonds), periodic)


def _ordering_fields(hamiltonian: Any, crystal: Crystal) -> Iterator[tuple[str, tuple[Tensor, Tensor]]]:
    """Yield the potential of each spin, in units of the interaction: for Néel order, stripes and Hartree-Fock."""
    n_sites, counts = crystal.n_sites, spin_counts(hamiltonian.space)
    if (order := _neel_order(hamiltonian)) is not None:
        neel = _ORDER_PER_INTERACTION * order
        yield "Néel order", (neel, -neel)
        cells = torch.unravel_index(
            torch.arange(n_sites, device=CPU) * math.prod(crystal.shape) // n_sites, crystal.shape
        )
        for axis, side in enumerate(crystal.shape if sum(counts) != n_sites else ()):
            # A stripe is a domain wall. It holds one hole for each cell along it, or one for every second.
            per_length = abs(n_sites - sum(counts)) * side / math.prod(crystal.shape)
            for n_periods in sorted({max(round(per_length / 2), 1), max(round(per_length), 1)}):
                if 4 * n_periods <= side and side not in crystal.shape[:axis]:
                    stripes = neel * (2 * torch.cos(math.tau * n_periods * (cells[axis] + 0.5) / side)).clamp(-1, 1)
                    yield f"{2 * n_periods} stripes across {'xyz'[axis]}", (stripes, -stripes)
    if order is None or sum(counts) != n_sites:
        up, down = (orbitals.abs().square().sum(1) for orbitals in hamiltonian.mean_field.orbitals())
        yield "Hartree-Fock", (down, up)


def _couplings(hamiltonian: Any) -> Tensor:
    """Return the coefficient of `σᶻσᶻ` for each pair of sites, or where there is none at all, 1 on each bond."""
    n_sites = hamiltonian.space.n_sites
    found: dict[Bond, float] = {}
    for coefficient, word, sites in hamiltonian.terms:
        if word.upper() == "ZZ":
            found[sites[0], sites[1]] = found.get((sites[0], sites[1]), 0) + complex(coefficient).real
    couplings = torch.zeros(n_sites, n_sites, dtype=torch.float64, device=CPU)
    for bond, value in (found or dict.fromkeys(hamiltonian.lattice.bonds, 1)).items():
        couplings[bond] = value
    return couplings + couplings.T


def _boundaries(crystal: Crystal) -> list[tuple[bool, ...]]:
    """Keep one of the boundaries that differ only by swapping equal axes. Those with one antiperiodic axis go first."""
    boundaries = product(*((False, True)[: 1 + wraps] for wraps in crystal.wraps))
    kinds = {tuple(sorted(zip(crystal.shape, flips, strict=True))): flips for flips in boundaries}
    return sorted(kinds.values(), key=lambda flips: sum(flips) != 1)


def _lowest(hoppings: list[Tensor], counts: tuple[int, int]) -> Tensor:
    """Return the matrix whose filled levels lie lowest, and of equally low ones the first."""
    return min(hoppings, key=lambda matrix: round(float(torch.linalg.eigvalsh(matrix)[: max(counts)].sum()), 6))


def _best_gap(hopping: Tensor, patterns: list[Tensor]) -> Tensor:
    """Return the pattern that lowers a BCS state's energy most. It opens a gap where the hopping has none."""
    return max(patterns, key=lambda gap: round(float(torch.linalg.svdvals(hopping + 1j * gap).sum()), 6))


def _neel_order(hamiltonian: Any) -> Tensor | None:
    """Return ±1 for each site, by its sublattice, if the lattice has two."""
    if (half := sublattice(hamiltonian.lattice)) is None:
        return None
    spins = [1 - 2 * (site in half) for site in range(hamiltonian.space.n_sites)]
    return torch.tensor(spins, dtype=torch.float64, device=CPU)
