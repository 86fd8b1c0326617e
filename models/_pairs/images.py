"""The terms of a pair product's sum over a symmetry sector.

Every term is `coefficient · det T[ups, downs]`, with the occupied sites in rising order. The table `T` holds the pairs,
permuted by the symmetry. Spins are electrons with one on each site, and differ from those by signs alone: one for each
spin down, from sorting the electrons by site, and one for the permutation. The first goes into `T`, as does Marshall's.
Taking the spins down as holes, for order in the plane, brings the same two signs. So for spins they then cancel.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_prime_sr._devices import CPU
from torch_prime_sr._lattices import groups
from torch_prime_sr.models._pairs.cells import Cell, permutation_signs, shared_entries
from torch_prime_sr.models._pairs.layout import Layout
from torch_prime_sr.operators._symmetries import rotation_character
from torch_prime_sr.spaces import Space


@dataclass(frozen=True, eq=False)
class PairSector:
    """A `group`, with its `characters` and any `spin_parity` in the model's basis, as a sum of pairs meets it."""

    layout: Layout
    group: Tensor
    characters: Tensor
    spin_parity: int | None

    @property
    def space(self) -> Space:
        return self.layout.space

    @cached_property
    def coefficients(self) -> Tensor:
        """What multiplies the determinant of the pairs that each symmetry has permuted, `(n_symmetries,)`."""
        signs = permutation_signs(self.group) if self.layout.has_sorting_signs else 1
        if self.space.is_fermionic:
            return self.characters.conj() * signs
        rotations = [rotation_character(self.space, self._rotated, tuple(row), 1) for row in self.group.tolist()]
        if not all(rotations):
            raise ValueError("The sign rule breaks some of these symmetries. Leave those out, or the sign rule.")
        return self.characters.conj() * signs * self.characters.new_tensor(rotations)

    @property
    def singlet_parity(self) -> int:
        """The spin parity of symmetric pairs, which make a singlet."""
        is_rotated = not self.space.is_fermionic and len(self._rotated) % 2
        return -1 if (self.layout.n_pairs + is_rotated) % 2 else 1

    @property
    def may_be_singlet(self) -> bool:
        return not (self.layout.excess or self.layout.in_plane) and self.spin_parity in (None, self.singlet_parity)

    def fault_of(self, cell: Cell) -> str | None:
        """Return why pairs that repeat over `cell` have no part in this sector, or None if they may have one."""
        if (n_unpaired := abs(self.layout.excess)) > cell.n_sites:
            return f"it has room for only {cell.n_sites} unpaired orbitals, and {n_unpaired} are needed"
        rows, signs = map(torch.stack, zip(*cell.translations(), strict=True))
        if n_unpaired and (signs < 0).any():
            return "unpaired orbitals cannot be antiperiodic"
        places = groups.places(rows, self.group)
        # A site gains its sign once as a row or a column, and in the plane twice or not at all.
        gained = 1 if self.layout.in_plane else signs.prod(1)
        if ((self.coefficients[places] * gained - 1).abs() > groups.TOLERANCE)[places >= 0].any():
            return "its translations have other characters than the sector's"
        return None

    def images(self, cell: Cell | None, is_singlet: bool) -> "Images":
        """Return the distinct terms. Symmetries that differ by a translation of whole cells give the same one."""
        n_sites, group = self.space.n_sites, self.group
        identity = torch.arange(n_sites, device=CPU)
        translations = list(cell.translations()) if cell else [(identity, torch.ones_like(identity))]
        parameters, signs = shared_entries(translations, self.layout.excess, is_singlet)
        alike = groups.places(torch.stack([row for row, _ in translations]), group)
        kept = groups.product_table(group)[:, alike[alike >= 0]].amin(1).unique()
        extra = torch.arange(n_sites, len(signs), device=CPU)
        sites = torch.cat([group[kept].argsort(1), extra.expand(len(kept), -1)], dim=1)
        coefficients, n_parameters = self.coefficients[kept], int(parameters.max()) + 1
        tables = [table[sites[:, :, None], sites[:, None]] for table in (parameters.int(), signs.to(torch.int8))]
        if self.spin_parity and not is_singlet:
            tables = [torch.cat([table, table.mT]) for table in tables]
            coefficients = torch.cat([coefficients, coefficients * self.spin_parity * self.singlet_parity])
        if self.layout.has_sorting_signs:
            tables[1][..., 1:n_sites:2] *= -1
        if not self.space.is_fermionic:
            tables[1][..., sorted(self._rotated)] *= -1
        entries = _signed_entries(tables[0], tables[1], n_parameters)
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
