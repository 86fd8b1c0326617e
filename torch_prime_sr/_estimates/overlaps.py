"""Overlaps of two wavefunctions whose norms are unknown, from samples of both."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.precision import full_precision, like, widest_float
from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._estimates.statistics import Estimate, moments
from torch_prime_sr._estimates.tally import Tally
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.protocols import Sampler

State = tuple[nn.Module, Sampler]
Amplitudes = tuple[Tensor | None, Tensor]


def converted(samples: Tensor, model: nn.Module) -> Tensor:
    """Return another model's samples in this one's precision."""
    return samples.to(wavefunction.placement(model)[0]) if samples.is_floating_point() else samples


def _amplitudes(model: nn.Module, samples: Tensor) -> Amplitudes:
    signs, logs = wavefunction.evaluate_signed(model, converted(samples, model))
    return signs, like(logs, widest_float(logs.device))


def _ratios(above: Amplitudes, below: Amplitudes, shift: Tensor | float) -> Tensor:
    ratios = (above[1] - below[1] - shift).exp()
    for signs in (above[0], below[0]):
        ratios = ratios if signs is None else ratios * signs
    return ratios


@dataclass(frozen=True)
class Anchored:
    """A fixed state `φ` on a batch `y` of its own, and on a batch `x` of another state."""

    own_samples: Tensor
    weights: Tensor | None
    on_own: Amplitudes
    samples: Tensor
    on_samples: Amplitudes

    @classmethod
    def drawn(cls, model: nn.Module, sampler: Sampler, samples: Tensor) -> "Anchored":
        own = AnySampler(sampler).draw(model)
        on_own, on_samples = _amplitudes(model, own.configurations), _amplitudes(model, samples)
        return cls(own.configurations, own.weights, on_own, samples.detach(), on_samples)

    def projection(self, model: nn.Module, ranks: Ranks) -> Tensor:
        """Return the local values of `|φ⟩⟨φ| / ⟨φ|φ⟩` in `model`: `φ(x) / ψ(x)` times the mean of `ψ(y) / φ(y)`."""
        on_own = _amplitudes(model, self.own_samples)
        # The two norms may differ by any factor, which cancels in the product.
        logs = ranks.gather((on_own[1] - self.on_own[1]).real)
        shift = logs.nan_to_num(-math.inf, -math.inf, -math.inf).max()
        ratios = ranks.gather(_ratios(on_own, self.on_own, shift))
        shares = ratios.isfinite() * (1.0 if self.weights is None else ranks.gather(self.weights))
        mean = (torch.where(shares > 0, ratios, 0) * shares).sum() / shares.sum()
        return mean * _ratios(self.on_samples, _amplitudes(model, self.samples), -shift)


def estimate_overlap(first: State, second: State, n_batches: int) -> Estimate:
    """Estimate `|⟨φ|ψ⟩|² / (⟨φ|φ⟩ ⟨ψ|ψ⟩)`. The two batches of each pair are independent, so it has no bias."""
    model, source, means = first[0], AnySampler(first[1]), []
    with full_precision(wavefunction.placement(model)[1]):
        for _ in range(max(n_batches, 2)):
            samples = source.draw(model)
            projections = Anchored.drawn(*second, samples.configurations).projection(model, source.ranks)
            means.append(moments(projections, samples.weights, source.ranks)[0])
    return Tally(len(means)).add(torch.tensor([means], dtype=torch.float64, device="cpu")).estimate()
