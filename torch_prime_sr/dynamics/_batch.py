"""Samples that serve all stages of a step, and that reach the states into which ψ is about to flow."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._devices.constants import moved
from torch_prime_sr._devices.precision import widest_float
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr._wavefunctions.samples import Samples
from torch_prime_sr.operators._connections import Connections

_BLURRED_SHARE = 0.5


@dataclass(frozen=True)
class Batch:
    """Configurations, with the logarithm of the density that they were drawn from, which weights them for any ψ."""

    configurations: Tensor
    log_density: Tensor
    is_exact: bool

    @classmethod
    def drawn(
        cls, model: nn.Module, source: AnySampler, connections: Connections | None, generator: torch.Generator
    ) -> "Batch":
        power = getattr(source.inner, "power", None)  # Before the draw, which may tune it.
        samples = source.draw(model)
        x, logs = samples.configurations, _logs(model, samples.configurations)
        if samples.kind == "exact":
            return cls(x, torch.zeros_like(logs), True)
        if samples.kind == "counts" or (samples.kind == "importance" and power is None):
            assert samples.weights is not None
            return cls(x, 2 * logs - samples.weights.log(), False)
        if connections is None or not len(connections.modes):
            return cls(x, (power or 2) * logs, False)
        return cls(*blurred(model, x, power or 2, connections, generator), False)

    def weighted(self, model: nn.Module, source: AnySampler) -> Samples:
        """Return them as samples of the model's present ψ."""
        logs = (2 * _logs(model, self.configurations) - self.log_density).nan_to_num(-torch.inf, torch.inf, -torch.inf)
        weights = (logs - source.ranks.gather(logs).max()).exp()
        return Samples(self.configurations, weights, "exact" if self.is_exact else "importance")


def blurred(
    model: nn.Module, x: Tensor, power: float, connections: Connections, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Move half of the samples of |ψ|ᵖ by one random term, and return all with the logarithm of their new density.

    No power reaches a state on which ψ vanishes, but the Hamiltonian does (arXiv:2603.18148).
    """
    terms = torch.randint(len(connections.modes), (len(x),), generator=generator, device=CPU).to(x.device)
    chosen = (torch.rand(len(x), generator=generator, device=CPU) < _BLURRED_SHARE).to(x.device)
    modes, shifts = moved(connections.modes, x.device).clamp(min=0), moved(connections.shifts, x.device)
    ends, inflows = [], []
    for rows in memory.chunks(len(x), connections.bytes_per_sample, x.device):
        exists = connections.matrix_elements(x[rows])[1].gather(1, terms[rows, None]) != 0
        ends.append(
            connections.space.shifted(x[rows], modes[terms[rows]], shifts[terms[rows]] * (exists & chosen[rows, None]))
        )
        # The Hamiltonian is Hermitian, so the ways into a state are the ways out of it.
        elements = connections.matrix_elements(ends[-1])[1]
        ratios = connections.ratios(model, ends[-1], elements).abs().to(widest_float(x.device))
        inflows.append(torch.where(elements != 0, ratios**power, 1).mean(1))
    x = torch.cat(ends)
    return x, power * _logs(model, x) + (1 - _BLURRED_SHARE + _BLURRED_SHARE * torch.cat(inflows)).log()


def _logs(model: nn.Module, configurations: Tensor) -> Tensor:
    return wavefunction.log_amplitudes(model, configurations).to(widest_float(configurations.device))
