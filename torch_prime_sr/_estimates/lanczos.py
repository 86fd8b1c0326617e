"""One Lanczos step on a trained state."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import memory
from torch_prime_sr._devices.precision import full_precision, like, widest_float
from torch_prime_sr._estimates.loop import estimate_all
from torch_prime_sr._estimates.statistics import Estimate, moments, with_error
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.protocols import Sampler


@dataclass(frozen=True)
class LanczosEstimate(Estimate):
    """The energy of the best `(1 + α H) ψ`, which is variational. `variance` is that state's."""

    before: tuple[float, float] = field(kw_only=True)
    """The energy of ψ on the same samples, and its error."""
    extrapolated: tuple[float, float] = field(kw_only=True)
    """Where the line through both states' energies and variances has no variance, and its error. **It is not
    variational**, and its error leaves out that of the straight line."""

    def __str__(self) -> str:
        return f"{super().__str__()}; at zero variance, which is not variational, {with_error(*self.extrapolated)}"


def lanczos_step(
    model: nn.Module, hamiltonian: LatticeHamiltonian, sampler: Sampler, n_batches: int = 100, *, progress: bool = False
) -> LanczosEstimate:
    """Estimate the energy after one Lanczos step, and extrapolate to zero variance. The model is not changed.

    A sample costs a local energy for each state that it connects to. `⟨H³⟩` has heavy tails, so use `power="auto"`.

    Args:
        model: The wavefunction.
        hamiltonian: One on a lattice.
        sampler: Its walkers move on.
        n_batches: The number of batches that are averaged.
        progress: Whether to show a progress bar.
    """
    if not isinstance(hamiltonian, LatticeHamiltonian):
        raise TypeError(
            f"A Lanczos step needs the plain Hamiltonian of a lattice, got {type(hamiltonian).__name__}. It is not "
            "for molecules, where ⟨H³⟩ diverges, nor for an excited state, which it would lead down to the others."
        )
    source = AnySampler(sampler)
    with source.frozen():
        samples = source.draw(model)
    centre = moments(hamiltonian.local_energy(model, samples), samples.weights, source.ranks)[0]
    wanted = {"Lanczos step": _Moments(hamiltonian, centre)}
    (found,) = estimate_all(model, wanted, sampler, n_batches, "Lanczos step" if progress else None).values()
    pairs = zip(*(torch.as_tensor(each).tolist() for each in (found.mean, found.error)), strict=True)
    before, (mean, error), extrapolated, (variance, _) = pairs
    own: dict[str, Any] = vars(found) | {"mean": mean, "error": error, "variance": max(variance, 0)}
    return LanczosEstimate(**own, before=before, extrapolated=extrapolated)


@dataclass(frozen=True)
class _Moments:
    """The local values of the first four powers of `h = H − centre`, each applied half to either side."""

    hamiltonian: LatticeHamiltonian
    centre: float
    shape = (4,)

    def local_values(self, model: nn.Module, samples: Tensor) -> Tensor:
        connections, dtype = self.hamiltonian.connections, widest_float(samples.device)
        n_bytes, pieces = connections.bytes_per_sample + 16 * len(connections.modes) * samples.shape[1], []
        with full_precision(samples.device):
            for chunk in memory.chunks(len(samples), n_bytes, samples.device):
                x = wavefunction.checked_samples(model, samples[chunk])
                diagonal, elements = connections.matrix_elements(x)
                diagonal, pulls = (
                    like(diagonal, dtype) - self.centre,
                    like(elements * connections.ratios(model, x, elements), dtype),
                )
                # Where ψ vanishes by symmetry, so does Hψ.
                reached = pulls != 0
                further = torch.zeros_like(pulls)
                if reached.any():
                    theirs = like(connections.local_values(model, connections.neighbours(x)[reached]), dtype)
                    further = further.to(theirs.dtype).masked_scatter(
                        reached, (theirs - self.centre).nan_to_num(0, 0, 0)
                    )
                once = diagonal + pulls.sum(1)
                twice = diagonal * once + (pulls * further).sum(1)
                pieces.append(
                    torch.stack([once, once.conj() * once, once.conj() * twice, twice.conj() * twice], 1).real
                )
        return torch.cat(pieces)

    def linearise(self, values: Tensor, weights: Tensor) -> Tensor:
        means = weights @ values
        with torch.inference_mode(False):
            slopes: Tensor = torch.func.jacrev(self._results)(means.clone())
        return self._results(means) + (values - means) @ slopes.T

    def _results(self, raw: Tensor) -> Tensor:
        """Return the energy before, after and at zero variance, and the variance after."""
        mean, energy = raw[0], self.centre + raw[0]
        second, third = raw[1] - mean**2, raw[2] - 3 * mean * raw[1] + 2 * mean**3
        fourth = raw[3] - 4 * mean * raw[2] + 6 * mean**2 * raw[1] - 3 * mean**4
        if not second > (1e-12 * energy) ** 2:  # An eigenstate already.
            return torch.stack([energy, energy, energy, 0 * energy])
        half = third / second / 2
        gain = half - (half**2 + second).sqrt()
        alpha = gain / second
        variance = (second + 2 * alpha * third + alpha**2 * fourth) / (1 + alpha**2 * second) - gain**2
        return torch.stack([energy, energy + gain, energy + gain * second / (second - variance), variance])
