"""One Lanczos step on a trained state."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._estimates.loop import Energy, estimate_all
from torch_prime_sr._estimates.powers import Powers, exp_or_zero
from torch_prime_sr._estimates.replicas import complex_log_psi
from torch_prime_sr._estimates.statistics import Estimate, moments, with_error
from torch_prime_sr._input import checks
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.operators._symmetries import can_diagonalise
from torch_prime_sr.protocols import Sampler

_NAME = "Lanczos step"
# Of the variance, on the zeros of ψ. The nodes of a generic state stay below this share.
_LARGE_SHARE = 0.05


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
    """Estimate the energy of the best state `(1 + α H) ψ`, one Lanczos step from the model, which is not changed.

    The result is an `Estimate` with two more attributes, each an energy and its error: `before` is that of ψ, and
    `extrapolated` is the extrapolation to zero variance, which is not variational.

    Each sample costs about eight local energies, since only a few samples get one for each of their neighbours. If ψ
    vanishes on much of the space, a small problem is summed exactly, and a large one gets a warning that the variance
    and the extrapolation are unreliable.

    Args:
        model: The wavefunction.
        hamiltonian: A lattice Hamiltonian. Molecules in real space and `Orthogonal` are not supported.
        sampler: Draws the samples, which advances its walkers.
        n_batches: The number of batches that are averaged.
        progress: Whether to show a progress bar.
    """
    if not isinstance(hamiltonian, LatticeHamiltonian):
        raise TypeError(
            f"A Lanczos step needs the plain Hamiltonian of a lattice, got {type(hamiltonian).__name__}. It is not "
            "for molecules, where ⟨H³⟩ diverges, nor for an excited state, which it would lead down to the others."
        )
    source, connections, is_small = AnySampler(sampler), hamiltonian.connections, can_diagonalise(hamiltonian)
    with source.frozen():
        samples = source.draw(model)
        is_exact = source.is_exact(model, samples, checks.integer("n_batches", n_batches))
    centre = moments(hamiltonian.local_energy(model, samples), samples.weights, source.ranks)[0]
    sizes = connections.matrix_elements(hamiltonian.space.checked(model, samples))[1].abs().sum(1)
    generator = torch.Generator(CPU).manual_seed(source.ranks.index)
    step = _Step(hamiltonian, Powers(connections, centre, moments(sizes, None, source.ranks)[0] or 1.0, generator))
    # One random jump would have to stand for all samples of a state that is counted many times.
    if (is_exact and hamiltonian.space.can_list) or (is_small and samples.kind == "counts"):
        return step.summed_exactly(model, estimate_all(model, {_NAME: Energy(hamiltonian)}, sampler, n_batches)[_NAME])
    found = estimate_all(model, {_NAME: step}, sampler, n_batches, _NAME if progress else None)[_NAME]
    means, errors = (torch.as_tensor(part).tolist() for part in (found.mean, found.error))
    if (on_zeros := means[-1]) > _LARGE_SHARE:
        if is_small:
            return step.summed_exactly(model, found)
        warnings.warn(
            f"About {on_zeros:.0%} of the variance of the energy lies on states where ψ is zero or nearly so. The "
            "energy after the Lanczos step holds, but its variance and the extrapolation may be wrong by more than "
            "their error bars. For those, use a model without such zeros.",
            RuntimeWarning,
            stacklevel=2,
        )
    return _estimate(found, means, errors)


def _estimate(sampled: Estimate, means: list[float], errors: list[float]) -> LanczosEstimate:
    """Join what `_Step._results` gives with the diagnostics of the samples."""
    before, (mean, error), extrapolated, (variance, _), _ = zip(means, errors, strict=True)
    own: dict[str, Any] = vars(sampled) | {"mean": mean, "error": error, "variance": max(variance, 0)}
    return LanczosEstimate(**own, before=before, extrapolated=extrapolated)


@dataclass(frozen=True)
class _Step:
    """The step's results as functions of the means of `powers`."""

    hamiltonian: LatticeHamiltonian
    powers: Powers
    shape = (7,)

    @property
    def model_basis(self) -> frozenset[int]:
        return self.hamiltonian.rotated_sites

    def local_values(self, model: nn.Module, samples: Tensor) -> Tensor:
        return self.powers.local_values(model, samples)

    def summed_exactly(self, model: nn.Module, sampled: Estimate) -> LanczosEstimate:
        """Return the step from the Hamiltonian's matrix and all amplitudes."""
        (dtype, device), centre = wavefunction.placement(model), self.powers.centre
        with full_precision(device):
            logs = complex_log_psi(model, self.hamiltonian.basis_states(dtype).to(device)).cpu().to(torch.complex128)
        psi, matrix = exp_or_zero(logs - logs.real.max()).numpy(), self.hamiltonian.to_sparse()
        once = matrix @ psi - centre * psi
        twice = matrix @ once - centre * once
        sides = (psi, psi), (psi, once), (once, once), (psi, 0 * psi), (once, once), (once, twice), (twice, twice)
        means = self._results(torch.tensor([np.vdot(*pair).real for pair in sides], device=CPU)).tolist()
        return _estimate(sampled, means, [0.0] * len(means))

    def linearise(self, values: Tensor, weights: Tensor) -> Tensor:
        means = weights @ values
        with torch.inference_mode(False):
            slopes: Tensor = torch.func.jacrev(self._results)(means.clone())
        return self._results(means) + (values - means) @ slopes.T

    def _results(self, means: Tensor) -> Tensor:
        """Return the energy before, after and at zero variance, the variance after, and its share on zeros before."""
        mean, squared, on_zeros = means[1:4] / means[0]
        cubed, quartic = squared * means[5:] / means[4]
        energy, second = self.powers.centre + mean, squared - mean**2
        third = cubed - 3 * mean * squared + 2 * mean**3
        fourth = quartic - 4 * mean * cubed + 6 * mean**2 * squared - 3 * mean**4
        if not second > (1e-12 * energy) ** 2:  # An eigenstate already.
            return torch.stack([energy, energy, energy, 0 * energy, 0 * energy])
        half = third / second / 2
        gain = half - (half**2 + second).sqrt()
        alpha = gain / second
        variance = (second + 2 * alpha * third + alpha**2 * fourth) / (1 + alpha**2 * second) - gain**2
        extrapolated = energy + gain * second / (second - variance)
        # The floor keeps the round-off of an eigenstate from counting as a large share of nothing.
        floor = (1e-3 * self.hamiltonian.connections.norm_bound / self.hamiltonian.space.n_modes) ** 2
        return torch.stack([energy, energy + gain, extrapolated, variance, on_zeros / (second + floor)])
