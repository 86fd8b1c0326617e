"""The parts of FermiNet that hold parameters."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

Linear = Callable[[nn.Linear, Tensor], Tensor]


def new_linear(n_inputs: int, n_outputs: int, dtype: torch.dtype, fan_in: int = 0, bias: bool = True) -> nn.Linear:
    """Return a layer whose outputs have unit variance for `fan_in` inputs of unit variance."""
    layer = nn.Linear(n_inputs, n_outputs, bias=bias, dtype=dtype)
    nn.init.normal_(layer.weight, std=(fan_in or n_inputs) ** -0.5)
    if bias:
        nn.init.normal_(layer.bias)
    return layer


class Mixing(nn.Module):
    """The linear part of a one-electron layer. The means over each spin meet their weights once for each walker."""

    def __init__(self, n_inputs: int, n_pair_inputs: int, n_outputs: int, n_spins: int, dtype: torch.dtype) -> None:
        super().__init__()
        n_own, n_shared = n_inputs + n_spins * n_pair_inputs, n_spins * n_inputs
        self.own = new_linear(n_own, n_outputs, dtype, n_own + n_shared)
        self.shared = new_linear(n_shared, n_outputs, dtype, n_own + n_shared, bias=False)

    def forward(self, singles: Tensor, pair_means: list[Tensor], spins: Sequence[slice], linear: Linear) -> Tensor:
        """Take values or jets whose last axes are `(n_electrons, features)`."""
        means = torch.cat([singles[..., spin, :].mean(-2) for spin in spins], dim=-1)
        return linear(self.own, torch.cat([singles, *pair_means], dim=-1)).add_(
            linear(self.shared, means)[..., None, :]
        )


class Orbitals(nn.Module):
    """All orbitals of one spin: a linear map times `Σ weight · exp(−|decay| r)` over the atoms."""

    def __init__(self, width: int, n_orbitals: int, n_atoms: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.linear = new_linear(width, n_orbitals, dtype)
        self.envelope_weight = nn.Parameter(torch.ones(n_atoms, n_orbitals, dtype=dtype))
        self.envelope_decay = nn.Parameter(torch.ones(n_atoms, n_orbitals, dtype=dtype))

    def envelope_terms(self, distances: Tensor) -> Tensor:
        """Return each atom's term, `(..., n_atoms, n_orbitals)`, for distances `(..., n_atoms, 1)`."""
        return self.envelope_weight * torch.exp(distances * -self.envelope_decay.abs())


class Cusp(nn.Module):
    """`−Σ c a² / (a + rᵢⱼ)`, whose slope at contact is Kato's: `c` is 1/4 for equal spins and 1/2 for opposite ones."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.ranges = nn.Parameter(torch.ones(2, dtype=dtype))

    def terms(self, distances: Tensor, n_up: int) -> tuple[Tensor, Tensor]:
        """Return half of each ordered pair's term, and `a + r`, for distances `(n, i, j, 1)`."""
        index = torch.arange(distances.shape[1], device=distances.device)
        equal = ((index < n_up) == (index < n_up)[:, None])[..., None]
        ranges = torch.where(equal, self.ranges[0], self.ranges[1]).abs()
        strengths = (2 - equal.to(ranges.dtype)) * (index != index[:, None])[..., None] / 8
        return -strengths * ranges.square() / (ranges + distances), ranges + distances
