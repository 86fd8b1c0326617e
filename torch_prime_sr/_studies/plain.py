"""A model without its fast paths, as the reference that they are checked against."""

import copy
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.precision import with_precision
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.hamiltonians._pseudopotential import forward_ratios


class Plain(nn.Module):
    """A copy of a model in float64 on the CPU, which offers nothing but its forward pass and its sign."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.inner, self.space = (
            with_precision(copy.deepcopy(model).to(CPU), torch.float64),
            getattr(model, "space", None),
        )

    def forward(self, samples: Tensor) -> Tensor:
        return self.inner(samples)  # type: ignore[no-any-return]

    @property
    def signed(self) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        return self.inner.signed  # type: ignore[return-value]

    def electron_shortcuts(self) -> "_ByForwardPasses | None":
        """A sampler moves one electron at a time only if the model offers that, and the twin must move alike."""
        return _ByForwardPasses(self.signed) if wavefunction.electron_shortcuts(self.inner) else None


class _ByForwardPasses:
    """`ElectronShortcuts` that are none."""

    def __init__(self, signed: Callable[[Tensor], tuple[Tensor, Tensor]]) -> None:
        self.signed, self.ratios = signed, partial(forward_ratios, signed)

    def sweep(self, walkers: Tensor, proposed: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        accepted = torch.zeros_like(thresholds, dtype=torch.bool)
        for electron in range(walkers.shape[1]):
            moved = walkers.clone()
            moved[:, electron] = proposed[:, electron]
            accepted[:, electron] = 2 * (self.signed(moved)[1] - self.signed(walkers)[1]) > thresholds[:, electron]
            walkers = torch.where(accepted[:, electron, None, None], moved, walkers)
        return *self.signed(walkers), accepted
