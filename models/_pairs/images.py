"""The terms of a pair product's sum over a symmetry sector.

Every term is `coefficient · det T[ups, downs]`, with the occupied sites in rising order. The table `T` holds the pairs,
permuted by the symmetry. Spins are electrons with one on each site, and differ from those by signs alone: one for each
up spin, from sorting the electrons by site, and one for the permutation. The first goes into `T`, as does Marshall's.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_prime_sr._devices import CPU
from torch_prime_sr._lattices import groups
from torch_prime_sr.models._pairs.cells import Cell, permutation_signs, shared_entries
from torch_prime_sr.operators._symmetries import rotation_character
from torch_prime_sr.spaces import Space


def spin_counts(space: object) -> tuple[int, int]:
    """Return the numbers of spins up and down, if pairs can describe the space."""
    if isinstance(space, Space) and space.is_spin_half and not space.totals:
        raise ValueError(
            "A pair product needs fixed numbers of spins up and down, and this space has every magnetization. Fix one, "
            "as with magnetization 0, or use an RBM."
        )
    if not (isinstance(space, Space) and (space.is_spin_half or (space.is_fermionic and len(space.totals) == 2))):
        raise ValueError(
            f"A pair product describes spins ½, or fermions with two spins, and not {space!r}. Use an RBM for other "
            "spins and for bosons, and Backflow for other fermions."
        )
    n_up, n_down = space.totals if space.is_fermionic else (space.n_sites - space.totals[0], space.totals[0])
    if not n_up + n_down:
        raise ValueError(f"There is nothing to pair in {space}. Give it some particles.")
    return n_up, n_down


@dataclass(frozen=True, eq=False)
class PairSector:
    """A `group`, with its `characters` and any `spin_parity` in the basis of `space`, as a sum of pairs meets it."""

    space: Space
    group: Tensor
    characters: Tensor
    spin_parity: int | None

    @property
    def excess(self) -> int:
        n_up, n_down = spin_counts(self.space)
        return n_up - n_down

    @cached_property
    def coefficients(self) -> Tensor:
        """What multiplies the determinant of the pairs that each symmetry has permuted, `(n_symmetries,)`."""
        if self.space.is_fermionic:
            return self.characters.conj().resolve_conj()
        rotations = [rotation_character(self.space, self._rotated, tuple(row), 1) for row in self.group.tolist()]
        if not all(rotations):
            raise ValueError("The sign rule breaks some of these symmetries. Leave those out, or the sign rule.")
        return self.characters.conj() * permutation_signs(self.group) * self.characters.new_tensor(rotations)

    @property
    def singlet_parity(self) -> int:
        """The spin parity of symmetric pairs, which make a singlet."""
        is_rotated = not self.space.is_fermionic and len(self._rotated) % 2
        return -1 if (spin_counts(self.space)[0] + is_rotated) % 2 else 1

    def fault_of(self, cell: Cell) -> str | None:
        """Return why pairs that repeat over `cell` have no part in this sector, or None if they may have one."""
        if abs(self.excess) > cell.n_sites:
            return f"it has room for only {cell.n_sites} unpaired orbitals, and {abs(self.excess)} are needed"
        rows, signs = map(torch.stack, zip(*cell.translations(), strict=True))
        if self.excess and (signs < 0).any():
            return "unpaired orbitals cannot be antiperiodic"
        places = groups.places(rows, self.group)
        if ((self.coefficients[places] * signs.prod(1) - 1).abs() > groups.TOLERANCE)[places >= 0].any():
            return "its translations have other characters than the sector's"
        return None

    def images(self, cell: Cell | None, is_singlet: bool) -> "Images":
        """Return the distinct terms. Symmetries that differ by a translation of whole cells give the same one."""
        n_sites, group = self.space.n_sites, self.group
        identity = torch.arange(n_sites, device=CPU)
        translations = list(cell.translations()) if cell else [(identity, torch.ones_like(identity))]
        parameters, signs = shared_entries(translations, self.excess, is_singlet)
        alike = groups.places(torch.stack([row for row, _ in translations]), group)
        kept = groups.product_table(group)[:, alike[alike >= 0]].amin(1).unique()
        extra = torch.arange(n_sites, len(signs), device=CPU)
        sites = torch.cat([group[kept].argsort(1), extra.expand(len(kept), -1)], dim=1)
        coefficients, n_parameters = self.coefficients[kept], int(parameters.max()) + 1
        tables = [table[sites[:, :, None], sites[:, None]] for table in (parameters.int(), signs.to(torch.int8))]
        if self.spin_parity and not is_singlet:
            tables = [torch.cat([table, table.mT]) for table in tables]
            coefficients = torch.cat([coefficients, coefficients * self.spin_parity * self.singlet_parity])
        if not self.space.is_fermionic:
            of_ups, of_downs = torch.ones(2, len(signs), dtype=torch.int8, device=CPU)
            of_ups[1:n_sites:2], of_downs[sorted(self._rotated)] = -1, -1
            tables[1] = tables[1] * of_ups[:, None] * of_downs
        entries = _signed_entries(*tables, n_parameters)
        return Images(_signed_entries(parameters, signs, n_parameters), entries, coefficients, n_parameters)

    @property
    def _rotated(self) -> frozenset[int]:
        return self.space.rotated_sites or frozenset()


@dataclass(frozen=True, eq=False)
class Images:
    """Indices into `with_signs(parameters)`: for the `pairs`, `(size, size)`, and for each image's table `T`."""

    pairs: Tensor
    tables: Tensor
    coefficients: Tensor
    n_parameters: int


def _signed_entries(parameters: Tensor, signs: Tensor, n_parameters: int) -> Tensor:
    return torch.where(signs == 0, 2 * n_parameters, parameters + n_parameters * (signs < 0).to(parameters.dtype))


def with_signs(parameters: Tensor) -> Tensor:
    """Return the parameters, then their negatives, and last a zero."""
    return torch.cat([parameters, -parameters, parameters.new_zeros(1)])


def without_signs(sums: Tensor) -> Tensor:
    """Turn derivatives by the entries of `with_signs`, `(..., 2 P + 1)`, into those by the parameters."""
    positive, negative = sums[..., :-1].chunk(2, dim=-1)
    return positive - negative


def site_states(space: Space, configurations: Tensor) -> Tensor:
    """Return each site's state, `(n, n_sites)`, which has the bit 1 for a spin up and the bit 2 for a spin down."""
    if not space.is_fermionic:
        return 1 + (configurations < 0).long()
    ups, downs = configurations.long().chunk(2, dim=-1)
    return ups + 2 * downs


def configurations_of(space: Space, states: Tensor, dtype: torch.dtype) -> Tensor:
    """Undo `site_states`."""
    return (torch.cat([states & 1, states >> 1], dim=-1) if space.is_fermionic else 3 - 2 * states).to(dtype)


def occupied_sites(space: Space, states: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows and the columns of the tables that a determinant takes, each `(n, n_pairs)`."""
    counts, found = spin_counts(space), []
    for spin, count in enumerate(counts):
        sites = (states >> spin & 1).argsort(dim=1, descending=True, stable=True)[:, :count]
        extra = torch.arange(space.n_sites, space.n_sites + max(counts) - count, device=states.device)
        found.append(torch.cat([sites, extra.expand(len(states), -1)], dim=1))
    return found[0], found[1]
