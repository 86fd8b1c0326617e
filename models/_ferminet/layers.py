"""FermiNet's own layer, and the parts that pickles of version 0.1 look for here."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_prime_sr._kernels import inference
from torch_prime_sr.models._determinants import Cusp, Orbitals, new_linear

__all__ = ["Cusp", "Mixing", "Orbitals"]


class Mixing(nn.Module):
    """The linear part of a one-electron layer. The means over each spin meet their weights once for each walker."""

    def __init__(self, n_inputs: int, n_pair_inputs: int, n_outputs: int, n_spins: int, dtype: torch.dtype) -> None:
        super().__init__()
        n_own, n_shared = n_inputs + n_spins * n_pair_inputs, n_spins * n_inputs
        self.own = new_linear(n_own, n_outputs, dtype, n_own + n_shared)
        self.shared = new_linear(n_shared, n_outputs, dtype, n_own + n_shared, bias=False)

    def forward(self, singles: Tensor, pairs: Tensor, spins: Sequence[slice]) -> Tensor:
        """Take `(n, i, n_inputs)` and `(n, i, j, n_pair_inputs)`, and return `(n, i, n_outputs)`."""
        own, shared = layer_inputs(singles, pairs, spins)
        return inference.linear(self.own, own) + inference.linear(self.shared, shared)


def layer_inputs(singles: Tensor, pairs: Tensor, spins: Sequence[slice]) -> tuple[Tensor, Tensor]:
    """Return what the two parts of a `Mixing` read."""
    shared = torch.cat([inference.mean(singles[:, spin], 1, keepdim=True) for spin in spins], dim=-1)
    return torch.cat([singles, *pair_means(pairs, spins)], dim=-1), shared


def pair_means(pairs: Tensor, spins: Sequence[slice]) -> list[Tensor]:
    """Return each electron's mean pair features with each spin."""
    return [inference.mean(pairs[:, :, spin], 2) for spin in spins]
