"""The ordinary gradient of the energy, for the optimizers of `torch.optim`."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import memory
from torch_prime_sr._devices.precision import full_precision, widest_float
from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._input.errors import NonFiniteError
from torch_prime_sr._optim.batch import Batch, energy_parts, gather_batch
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.samples import Weighting


@dataclass
class EnergyGradient:
    """A closure for one optimizer step. It sets `.grad` to `2 Re ⟨(E_loc − E)* ∂ log ψ⟩`, and returns the energy.

    An optimizer that calls it again at other parameters, as L-BFGS does, gets the same samples, reweighted.
    """

    model: nn.Module
    samples: Tensor
    weighting: Weighting
    local_energies: Callable[[], Tensor]
    energy_clip: float | None
    clip_scale: str
    ranks: Ranks
    _first: tuple[Batch, Tensor] | None = None

    def __call__(self) -> Tensor:
        energies, device = self.local_energies().detach(), self.samples.device
        dtype = widest_float(device)
        with full_precision(device):
            log_amplitudes = wavefunction.evaluate(self.model, self.samples).real.to(dtype)
            batch = gather_batch(energies, log_amplitudes.isfinite(), self.weighting, dtype, self.ranks)
            log_amplitudes = self.ranks.gather(log_amplitudes, batch.counts)
            first, first_amplitudes = self._first = self._first or (batch, log_amplitudes)
            logits = first.probabilities.log() + 2 * (log_amplitudes - first_amplitudes)
            counted = (first.probabilities > 0) & (batch.probabilities > 0)
            probabilities = torch.where(counted, logits, -torch.inf).softmax(0)
            clipped = batch.clipped(self.energy_clip, self.clip_scale)
            pulls = 2 * probabilities[:, None] * (clipped - probabilities @ clipped)
            self._set_gradients(pulls.split(batch.counts)[self.ranks.index])
            return probabilities @ batch.energies[:, 0]

    def _set_gradients(self, pulls: Tensor) -> None:
        """Differentiate `Σ pulls · (Re log ψ, Im log ψ)` for this rank's `pulls`, `(n, 2)`, and sum over the ranks."""
        parameters = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        totals = [torch.zeros_like(parameter) for parameter in parameters]
        # A sample that is left out must not enter the backward pass, where zero times NaN is NaN.
        kept = pulls.any(1)
        samples, pulls = wavefunction.checked_samples(self.model, self.samples)[kept], pulls[kept]
        n_bytes = 2 * wavefunction.profile(self.model, self.samples).bytes_per_sample
        with wavefunction.differentiating(self.model, self.samples):
            for chunk in memory.chunks(len(samples), n_bytes, samples.device) if len(samples) else ():
                surrogate = (pulls[chunk] * energy_parts(self.model(samples[chunk]), pulls.dtype)).sum()
                pieces = torch.autograd.grad(surrogate, parameters, materialize_grads=True)
                totals = [total + piece for total, piece in zip(totals, pieces, strict=True)]
        totals = [self.ranks.sum(total) for total in totals]
        if not all(total.isfinite().all() for total in totals):
            raise NonFiniteError("The gradient is not finite, so the step was not taken. Check the model for overflow.")
        for parameter, total in zip(parameters, totals, strict=True):
            parameter.grad = total
