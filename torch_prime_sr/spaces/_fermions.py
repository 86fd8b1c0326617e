"""Fermions on a lattice."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU
from torch_prime_sr._input import checks
from torch_prime_sr._wavefunctions.modules import uncompiled
from torch_prime_sr.spaces._base import Factors, Space, Term, codes_with_sum

_LETTERS = {"+": np.array([[0, 0], [1, 0]]), "-": np.array([[0, 1], [0, 0]]), "n": np.diag([0, 1])}


class Fermions(Space):
    """The Hilbert space of lattice fermions with a fixed number of each spin.

    A configuration holds 0 or 1 for each mode, spin up first, and stands for `c†ᵢ c†ⱼ … |0⟩` with `i < j < …`.

    Args:
        n_sites: The number of sites.
        n_up: The number of particles with spin up.
        n_down: The number with spin down, or None for spinless fermions, which have one mode on each site.
        double_occupancy: Whether a site may hold both spins. If not, operators are projected, as in the t-J model.

    Example:
        >>> Fermions(4, 2, 1).n_states
        24
    """

    is_fermionic = True

    def __init__(self, n_sites: int, n_up: int, n_down: int | None, double_occupancy: bool = True) -> None:
        is_exclusive = not checks.flag("double_occupancy", double_occupancy) and n_down is not None
        self._fill(
            n_sites, "sites", {"n_up": n_up} if n_down is None else {"n_up": n_up, "n_down": n_down}, is_exclusive
        )
        if is_exclusive and sum(self.totals) > self.n_sites:
            raise ValueError(
                f"{n_up} + {n_down} fermions do not fit on {n_sites} sites without double occupancy. Give fewer."
            )

    @classmethod
    def of_species(cls, n_modes: int, counts: Mapping[str, int]) -> "Fermions":
        """Return a space of several species, each with an equal block of modes. `counts` maps names to numbers."""
        if not counts or checks.integer("n_modes", n_modes) % len(counts):
            raise ValueError(
                f"{n_modes} modes do not divide into {len(counts)} equal species. Give n_particles as one total."
            )
        space = cls.__new__(cls)
        space._fill(n_modes // len(counts), "modes", counts)
        return space

    def _fill(self, n_places: int, places: str, counts: Mapping[str, int], is_exclusive: bool = False) -> None:
        n_places = checks.n_sites(f"The number of {places}", n_places)
        for name, count in counts.items():
            if checks.integer(name, count, minimum=0) > n_places:
                raise ValueError(
                    f"{name} is {count}, but {n_places} {places} hold at most {n_places} fermions of one kind. Give "
                    f"fewer particles, or more {places}."
                )
        super().__init__(len(counts) * n_places, range(2), tuple(map(int, counts.values())), is_exclusive)

    @property
    def n_states(self) -> int:
        if not self.is_exclusive:
            return super().n_states
        return _n_exclusive(self.n_sites, *self.totals)

    @property
    def is_cut_off(self) -> bool:
        return self.is_exclusive

    def projector(self, sites: Collection[int]) -> list[Term]:
        """Return the terms of the projector `Π (1 − n↑ n↓)` over `sites`, which removes double occupancy there."""
        subsets = (subset for size in range(len(sites) + 1) for subset in combinations(sites, size))
        return [
            ((-1) ** len(subset), "nn" * len(subset), (*subset, *(site + self.n_sites for site in subset)))
            for subset in subsets
        ]

    def mean_of(self, factors: Factors) -> complex:
        if not self.is_exclusive:
            return super().mean_of(factors)
        tables, sites = dict(factors), {mode % self.n_sites for mode, _ in factors}
        # The sum of the product over these sites' states, by their numbers of up and of down.
        sums = np.ones((1, 1), complex)
        for site in sites:
            up, down = (tables.get(mode, (1, 1)) for mode in (site, site + self.n_sites))
            grown = np.pad(sums, (0, 1))
            sums = (
                up[0] * down[0] * grown
                + up[1] * down[0] * np.roll(grown, 1, 0)
                + up[0] * down[1] * np.roll(grown, 1, 1)
            )
        n_others, (n_up, n_down) = self.n_sites - len(sites), self.totals
        return complex(
            sum(
                value * (_n_exclusive(n_others, n_up - own_up, n_down - own_down) / self.n_states)
                for (own_up, own_down), value in np.ndenumerate(sums[: n_up + 1, : n_down + 1])
            )
        )

    @property
    def can_invert(self) -> bool:
        return len(self.totals) == 2 and self.totals[0] == self.totals[1]

    def is_in_sector(self, configurations: Tensor) -> Tensor:
        inside = super().is_in_sector(configurations)
        return inside & (torch.mul(*configurations.chunk(2, -1)).sum(-1) == 0) if self.is_exclusive else inside

    def random_states(
        self, n_states: int, generator: torch.Generator | None = None, dtype: torch.dtype = torch.float64
    ) -> Tensor:
        if not self.is_exclusive:
            return super().random_states(n_states, generator, dtype)
        order = torch.rand(n_states, self.n_sites, generator=generator, dtype=torch.float64, device=CPU).argsort(1)
        return torch.cat([order < self.totals[0], order >= self.n_sites - self.totals[1]], dim=1).to(dtype)

    def image(self, configurations: Tensor, sites: Sequence[int], sign: int) -> tuple[Tensor, Tensor]:
        modes = self.modes_on(torch.tensor(sites, device=CPU)).roll(self.n_sites * (sign < 0))
        signs = reordering_signs(configurations.double(), crossings(modes[None]).double())
        return configurations[:, modes], signs[:, 0]

    def _codes(self) -> Tensor:
        if not self.is_exclusive:
            return super()._codes()
        # Each set of occupied sites is dealt each pattern of spins, bit by bit.
        filled = codes_with_sum(self.n_sites, 2, sum(self.totals))[:, None]
        spins, up = codes_with_sum(sum(self.totals), 2, self.totals[0])[None], torch.zeros_like(filled)
        for place in range(self.n_sites):
            taken = filled >> place & 1
            up, spins = up | (spins & taken) << place, spins >> taken
        return (up << self.n_sites | filled ^ up).flatten().sort().values

    @property
    def sector(self) -> str:
        return f"n_particles={self.totals}{', double_occupancy=False' * self.is_exclusive}"

    def local_matrix(self, word: str) -> "np.ndarray[Any, Any]":
        """Return one mode's 2×2 matrix for a `word` of the letters +, - and n, which stand for `c†`, `c` and `n`."""
        return reduce(np.matmul, map(_LETTERS.__getitem__, word))

    def check_model(self, model: nn.Module) -> None:
        super().check_model(model)
        for part in () if getattr(uncompiled(model), "space", None) else model.modules():
            if len(getattr(part, "site_permutations", tuple)()) > 1:
                raise ValueError(
                    f"{type(part).__name__} is for spins: it permutes sites without the sign that fermions pick up. "
                    "Use Backflow, which Symmetrized projects with that sign, or give Symmetrized the space."
                )

    def __repr__(self) -> str:
        return f"Fermions({self.n_sites} sites, {self.sector})"


def _n_exclusive(n_sites: int, n_up: int, n_down: int) -> int:
    return math.comb(n_sites, n_up + n_down) * math.comb(n_up + n_down, n_up)


def crossings(modes: Tensor) -> Tensor:
    """Return which pairs of modes each of the permutations `(k, n_modes)` reverses, `(n_modes, k, n_modes)`."""
    places = modes.argsort(1)
    return (places[:, :, None] > places[:, None]).triu().transpose(0, 1).contiguous()


def reordering_signs(occupations: Tensor, crossed: Tensor) -> Tensor:
    """Return the sign of sorting each configuration's particles after each permutation, `(n, k)`."""
    passed: Tensor = (occupations @ crossed.flatten(1)).unflatten(1, crossed.shape[1:])
    return 1 - 2 * ((passed * occupations[:, None]).sum(2) % 2)
