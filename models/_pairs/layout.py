"""Which rows and columns of the pairs a configuration takes.

The rows are the sites with a spin up, and the columns those with a spin down. For order in the plane, the columns are
the sites without one. That is the particle-hole transformation of the spins down, under which a product of pairs
becomes a determinant of orbitals that mix the two spins.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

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


@dataclass(frozen=True)
class Layout:
    """A site's state has the bit 1 if the site gives a row, and the bit 2 if it gives a column."""

    space: Space
    in_plane: bool = False

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of sites that give a row and a column."""
        n_up, n_down = spin_counts(self.space)
        return n_up, self.space.n_sites - n_down if self.in_plane else n_down

    @property
    def n_pairs(self) -> int:
        """The size of a determinant. Unpaired orbitals fill the rows or columns that no site gives."""
        return max(self.counts)

    @property
    def excess(self) -> int:
        n_rows, n_columns = self.counts
        return n_rows - n_columns

    @property
    def has_sorting_signs(self) -> bool:
        """Whether the determinant's order of particles differs from that of the space's states."""
        return self.space.is_fermionic == self.in_plane

    @property
    def hole(self) -> int:
        """The state of an empty site. Flipping its bit 1 adds a spin up, and flipping its bit 2 a spin down."""
        return 2 * self.in_plane

    def states(self, configurations: Tensor) -> Tensor:
        """Return each site's state, `(n, n_sites)`."""
        if not self.space.is_fermionic:
            return (1 + (configurations < 0).long()) ^ self.hole
        ups, downs = configurations.long().chunk(2, dim=-1)
        return (ups + 2 * downs) ^ self.hole

    def configurations(self, states: Tensor, dtype: torch.dtype) -> Tensor:
        """Undo `states`."""
        spins = states ^ self.hole
        return (torch.cat([spins & 1, spins >> 1], dim=-1) if self.space.is_fermionic else 3 - 2 * spins).to(dtype)

    def rows_and_columns(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return those that a determinant takes, each `(n, n_pairs)`."""
        n_sites, found = self.space.n_sites, []
        for bit, count in enumerate(self.counts):
            sites = (states >> bit & 1).argsort(dim=1, descending=True, stable=True)[:, :count]
            extra = torch.arange(n_sites, n_sites + self.n_pairs - count, device=states.device)
            found.append(torch.cat([sites, extra.expand(len(states), -1)], dim=1))
        return found[0], found[1]
