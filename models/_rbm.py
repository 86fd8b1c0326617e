"""The restricted Boltzmann machine."""

import math

import torch
from torch import Tensor, nn

from torch_prime_sr import _checks
from torch_prime_sr._jacobian.blocks import Block, DenseBlock, LinearBlock
from torch_prime_sr.models._rbm_ratios import RBMShortcuts

_INITIAL_SCALE = 0.01


def log_cosh(values: Tensor) -> Tensor:
    """Return log cosh without overflow. Reflecting, where others take `abs`, keeps it right for complex values."""
    reflected = torch.where(values.real < 0, -values, values)
    return reflected + torch.log1p(torch.exp(-2 * reflected)) - math.log(2)


class RBM(nn.Module):
    """`log ψ(x) = a·x + Σₖ log cosh(bₖ + Wₖ·x)`, after Carleo and Troyer (2017).

    Args:
        n_sites: The number of spins.
        alpha: Hidden units for each spin.
        dtype: The parameters' dtype.

    Example:
        >>> RBM(4, alpha=2)(torch.ones(3, 4, dtype=torch.float64)).shape
        torch.Size([3])
    """

    def __init__(self, n_sites: int, alpha: float = 5, dtype: torch.dtype = torch.float64) -> None:
        super().__init__()
        self.n_sites = _checks.integer("n_sites", n_sites)
        n_hidden = max(round(_checks.positive("alpha", alpha) * n_sites), 1)
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}.")
        self.weight = nn.Parameter(_INITIAL_SCALE * torch.randn(n_hidden, n_sites, dtype=dtype))
        self.hidden_bias = nn.Parameter(_INITIAL_SCALE * torch.randn(n_hidden, dtype=dtype))
        self.visible_bias = nn.Parameter(_INITIAL_SCALE * torch.randn(n_sites, dtype=dtype))

    def forward(self, spins: Tensor) -> Tensor:
        """Return log ψ, `(n,)`, for spins `(n, n_sites)`."""
        if spins.shape[-1] != self.n_sites:
            raise ValueError(f"This RBM has {self.n_sites} sites, but the samples have shape {tuple(spins.shape)}.")
        spins = spins.to(self.weight.dtype)
        return spins @ self.visible_bias + log_cosh(nn.functional.linear(spins, self.weight, self.hidden_bias)).sum(-1)

    def spin_shortcuts(self) -> RBMShortcuts | None:
        """Return cheap amplitude ratios for the present parameters, or None if those could overflow."""
        return RBMShortcuts.if_safe(self.weight, self.hidden_bias, self.visible_bias)

    def _jacobian_blocks(self, spins: Tensor) -> list[Block]:
        spins = spins.to(self.weight.dtype, copy=True)
        activations = nn.functional.linear(spins, self.weight, self.hidden_bias).tanh_()
        return [
            LinearBlock((self.weight, self.hidden_bias), spins[:, None], activations[:, None]),
            DenseBlock((self.visible_bias,), spins),
        ]
