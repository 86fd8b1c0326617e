"""The irreps of D2h and its subgroups. They are numbered from 0 here, so that a product is an exclusive or."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import xor

import numpy as np
import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.constants import moved
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.operators._fcidump.determinants import Array
from torch_prime_sr.operators._fcidump.listing import Indices

N_IRREPS = 8


@dataclass(frozen=True, eq=False)
class Sector:
    """The determinants in which the product of the occupied orbitals' `irreps` is `irrep`."""

    irreps: Array
    irrep: int

    def product(self, orbitals: Iterable[int]) -> int:
        """Return the product of the irreps of `orbitals`, which are counted from 0 and may also be given as modes."""
        return reduce(xor, (int(self.irreps[orbital % len(self.irreps)]) for orbital in orbitals), 0)

    def is_kept_by(self, indices: Indices) -> bool:
        return not self.product([index - 1 for index in indices if index])

    def has_states(self, totals: Array) -> bool:
        return self.holds(found := self.filled(np.zeros((2, len(self.irreps))), totals)) and found.sum() == totals.sum()

    def holds(self, occupations: Array) -> bool:
        return self.product(np.flatnonzero(occupations)) == self.irrep

    def contains(self, configurations: Tensor) -> Tensor:
        """Return which of the configurations, `(n, n_modes)`, lie in this sector."""
        return _has_parities(configurations, *self.parities())

    def parities(self) -> tuple[Tensor, Tensor]:
        """Return which modes are odd under each of the three generators, `(n_modes, 3)`, and whether the sector is."""
        bits = torch.tensor([*self.irreps, *self.irreps, self.irrep], device=CPU)[:, None] >> torch.arange(
            3, device=CPU
        )
        return bits[:-1] % 2, bits[-1] % 2

    def filled(self, levels: Array, totals: Array) -> Array:
        """Return its determinant with the least sum of `levels`, `(2, n_orbitals)`, or zeros if it has none."""
        best: dict[int, tuple[float, tuple[int, ...]]] = {0: (0.0, ())}
        for spin, total in enumerate(totals):
            # The cheapest choice of modes for each number of this spin's electrons, and each product so far.
            table = [best, *({} for _ in range(total))]
            for orbital, irrep in enumerate(self.irreps):
                for count in reversed(range(min(total, orbital + 1))):
                    for product, (cost, modes) in table[count].items():
                        choice = cost + levels[spin, orbital], (*modes, spin * len(self.irreps) + orbital)
                        table[count + 1][product ^ irrep] = min(choice, table[count + 1].get(product ^ irrep, choice))
            best = table[-1]
        occupations = np.zeros(levels.shape)
        occupations.flat[list(best.get(self.irrep, (0, ()))[1])] = 1
        return occupations


class InSector(nn.Module):
    """A model's ψ within a sector, and zero elsewhere."""

    def __init__(self, model: nn.Module, sector: Sector) -> None:
        super().__init__()
        self.unprojected, self._parities = model, sector.parities()

    def forward(self, configurations: Tensor) -> Tensor:
        return self._masked(self.unprojected(configurations), configurations)

    def _masked(self, log_psi: Tensor, configurations: Tensor) -> Tensor:
        return torch.where(_has_parities(configurations, *self._parities), log_psi, -math.inf)


class SignedInSector(InSector):
    """The same for a model that gives its sign apart."""

    def signed(self, configurations: Tensor) -> tuple[Tensor, Tensor]:
        sign, log_magnitude = wavefunction.signed(self.unprojected, configurations)
        if sign is None:
            sign, log_magnitude = (1j * log_magnitude.imag).exp(), log_magnitude.real
        return sign, self._masked(log_magnitude, configurations)


def _has_parities(configurations: Tensor, is_odd: Tensor, wanted: Tensor) -> Tensor:
    is_odd, wanted = (moved(table, configurations.device, configurations.dtype) for table in (is_odd, wanted))
    return ((configurations @ is_odd) % 2 == wanted).all(-1)
