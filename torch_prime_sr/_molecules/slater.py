"""Slater functions, `exp(−ζ r)` times a solid harmonic. Unlike Gaussians they have a cusp, and the right tail."""

import math
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_prime_sr._molecules.elements import atomic_number
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._molecules.pseudopotentials import Pseudopotential

N_HARMONICS = 9
# Between neighbouring exponents of s, p and d functions. Closer ones would cancel each other's digits.
_RATIOS = 1.5, 1.6, 1.9
# In square Bohr. Under a pseudopotential there is no cusp, and `r` is `√(r² + rounding)`.
_ROUNDING = 0.06


class SlaterBasis(NamedTuple):
    """Shells, with an entry for each in the first three, and each atom's rounding."""

    atoms: Tensor
    momenta: Tensor
    exponents: Tensor
    roundings: Tensor

    @classmethod
    def of(cls, molecule: Molecule, decay: float) -> "SlaterBasis":
        """Return geometric ladders from each atom's core out to `decay`. The elements alone decide their lengths."""
        shells, roundings = [], []
        for atom, (symbol, core) in enumerate(zip_longest(molecule.symbols, molecule.pseudopotentials)):
            roundings.append(0 if core is None else _ROUNDING)
            for momentum, top in enumerate(_tightest(atomic_number(symbol), core)):
                count = 1 + math.ceil(math.log(top / (0.75 + 0.35 * momentum)) / math.log(_RATIOS[momentum]))
                shells += [(atom, momentum, each) for each in np.geomspace((0.9 + 0.2 * momentum) * decay, top, count)]
        table = torch.tensor(shells, dtype=torch.float64, device="cpu")
        return cls(table[:, 0].long(), table[:, 1].long(), table[:, 2].clone(), table.new_tensor(roundings))

    def functions(self) -> Tensor:
        """Return each function's shell, and its place among all atoms' harmonics, `(2, n_functions)`."""
        pairs = [
            (shell, N_HARMONICS * atom + harmonic)
            for shell, (atom, momentum) in enumerate(zip(self.atoms.tolist(), self.momenta.tolist(), strict=True))
            for harmonic in range(momentum**2, (momentum + 1) ** 2)
        ]
        return torch.tensor(pairs, device="cpu").T.contiguous()


def _tightest(number: int, core: Pseudopotential | None) -> list[float]:
    """Return the largest exponents of an element's s, p and d functions. Rounding takes the edge off them."""
    if number <= 2:
        return [(4 if core else 1.5) * (number + 1.1), number + 1.5]
    if core:
        charge = number - core.n_core
        return [1.7 * charge + 6, 1.7 * charge + 5, 1.5 * charge if number > 20 else 3.5]
    return [1.5 * number, number, 0.7 * number if number > 20 else 3.5]


def slater_values(offsets: Tensor, basis: SlaterBasis, functions: Tensor) -> Tensor:
    """Return all functions, `(..., n_functions)`, for vectors from the nuclei, `(..., n_atoms, 3)`."""
    x, y, z = offsets.unbind(-1)
    squares = offsets.square().sum(-1)
    harmonics = [torch.ones_like(x), x, y, z, x * y, y * z, z * x, x * x - y * y, 3 * z * z - squares]
    radial = ((squares + basis.roundings).sqrt().index_select(-1, basis.atoms) * -basis.exponents).exp()
    return radial.index_select(-1, functions[0]) * torch.stack(harmonics, -1).flatten(-2).index_select(-1, functions[1])
