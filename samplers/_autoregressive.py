"""Sampling a model that samples itself."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._devices.precision import full_precision, like
from torch_prime_sr._input import checks
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.samples import Samples
from torch_prime_sr.samplers._base import RandomSampler

# Chance gives such an excess in fewer than one batch in 10⁹.
_MOST_EXCESS = 25


class AutoregressiveSampler(RandomSampler):
    """A sampler for autoregressive models, which draw independent samples with their method `sample(n, generator)`.

    Equal draws are merged, and weighted by their counts. The generator is on the CPU, whatever the model's device.

    Args:
        n_samples: The number of draws in a batch, over all ranks. A step costs only as much as the distinct ones.
        seed: Seeds the generator. By default it is drawn from torch's.
        process_group: The `torch.distributed` group over which the draws are split, or None.
    """

    def __init__(self, n_samples: int, seed: int | None = None, *, process_group: ProcessGroup | None = None) -> None:
        super().__init__(checks.integer("n_samples", n_samples), seed, process_group)
        self._warned_of_mismatch = False

    def draw(self, model: nn.Module) -> Samples:
        """Draw a new batch, and return its distinct configurations on the model's device, weighted by their counts."""
        dtype, device = wavefunction.placement(model)
        if not callable(own := getattr(model, "sample", None)):
            raise TypeError(
                f"AutoregressiveSampler needs a model with a method sample(n, generator), and {type(model).__name__} "
                "has none. Sample it with a Markov chain, such as SpinSampler."
            )
        with full_precision(device):
            draws = self._draw_with("The model's sample", own, self._n_local)
            if not isinstance(draws, Tensor) or draws.shape[:1] != (self._n_local,):
                found = f"shape {tuple(draws.shape)}" if isinstance(draws, Tensor) else type(draws).__name__
                raise ValueError(f"The model's sample must return a tensor of {self._n_local} rows, got {found}.")
            draws = (like(draws, dtype) if draws.is_floating_point() else draws).to(device)
            states, counts = draws.unique(dim=0, return_counts=True)
            self._compare(model, states, counts)
            if len(states) == 1 < len(draws):  # A step needs two rows.
                states, counts = draws[:2], counts.new_tensor([1, len(draws) - 1])
        self._weights = counts.to(dtype)
        return Samples(states, self._weights, "counts")

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"kind": "autoregressive"}

    def _compare(self, model: nn.Module, states: Tensor, counts: Tensor) -> None:
        """Warn once if the counts are not those of |ψ|², as when `forward` returns log p in place of half of it."""
        if self._warned_of_mismatch:
            return
        amplitudes, counts = wavefunction.log_amplitudes(model, states).cpu().double(), counts.cpu().double()
        # Given which states were drawn, a count is Poisson's without the zero. Its scale is fitted to the total.
        shares, scale = torch.softmax(2 * amplitudes, 0).clamp(min=1e-300), counts.sum()
        for _ in range(20):
            means = scale * shares
            expected = means / -torch.expm1(-means)
            scale = scale * (counts - 1).sum().clamp(min=1e-3) / (expected - 1).sum().clamp(min=1e-3)
        often = means > 20
        deviance = (2 * (counts.sqrt() - means.sqrt())).square()[often]
        # Laurent and Massart's bound on the tail of χ².
        if deviance.sum() > len(deviance) + 2 * (len(deviance) * _MOST_EXCESS) ** 0.5 + 2 * _MOST_EXCESS:
            self._warned_of_mismatch = True
            warnings.warn(
                "The model's samples do not follow |ψ|², so energies from them are wrong. forward must return half the "
                "log probability with which sample draws a state, plus any phase.",
                stacklevel=3,
            )
