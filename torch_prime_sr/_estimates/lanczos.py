"""One Lanczos step on a trained state."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._devices.precision import full_precision, like, widest_float
from torch_prime_sr._estimates.loop import estimate_all
from torch_prime_sr._estimates.replicas import complex_log_psi
from torch_prime_sr._estimates.statistics import Estimate, moments, with_error
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.operators._symmetries import can_diagonalise
from torch_prime_sr.protocols import Sampler

# Of the share of the variance that the samples miss: in error bars, a large one, and the most that gives a result.
_SIGNIFICANT, _LARGE_SHARE, _MOST_MISSED = 5, 0.05, 0.2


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

    Each sample costs one local energy for every state that `H` connects it to. `⟨H³⟩` has heavy tails, so give the
    sampler `power="auto"`. Samples never reach the states on which ψ vanishes, though the step puts weight there. If
    that matters, a small problem is summed exactly, and a large one gets a warning or an error.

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
    source = AnySampler(sampler)
    with source.frozen():
        samples = source.draw(model)
    centre = moments(hamiltonian.local_energy(model, samples), samples.weights, source.ranks)[0]
    wanted = {"Lanczos step": (step := _Moments(hamiltonian, centre))}
    (found,) = estimate_all(model, wanted, sampler, n_batches, "Lanczos step" if progress else None).values()
    values = zip(*(torch.as_tensor(part).tolist() for part in (found.mean, found.error)), strict=True)
    *pairs, (missed, doubt), (through_zeros, _) = values
    # The share is noisy, so a large one counts sooner, and any counts if ψ is seen to flow into an exact zero.
    is_missed = missed > (2 if missed > _LARGE_SHARE else _SIGNIFICANT) * doubt + 1e-6
    can_sum = can_diagonalise(hamiltonian) or (samples.kind == "exact" and hamiltonian.space.can_list)
    if can_sum and (is_missed or through_zeros > 1e-4):
        pairs = [(value, 0.0) for value in step.summed_exactly(model)]
    elif is_missed or through_zeros > _LARGE_SHARE:
        _report_missed_states(missed if is_missed else min(through_zeros, _MOST_MISSED))
    before, (mean, error), extrapolated, (variance, _) = pairs
    own: dict[str, Any] = vars(found) | {"mean": mean, "error": error, "variance": max(variance, 0)}
    return LanczosEstimate(**own, before=before, extrapolated=extrapolated)


def _report_missed_states(share: float) -> None:
    message = (
        f"About {share:.0%} of the variance of the energy lies on states where ψ is zero or nearly so, which the "
        'samples do not reach, and so a Lanczos step on them is wrong. Sample with power="auto" if ψ is only small '
        "there, or use a model without such zeros."
    )
    if share > _MOST_MISSED:
        raise ValueError(message)
    warnings.warn(message, RuntimeWarning, stacklevel=3)


@dataclass(frozen=True)
class _Moments:
    """The local values of the first four powers of `h = H − centre`, each applied half to either side.

    That leaves out the states on which ψ vanishes and `hψ` does not. A fifth value, `h²ψ / ψ`, counts them, and so
    shows how much is missed. The sixth is the size of its terms that pass through exact zeros.
    """

    hamiltonian: LatticeHamiltonian
    centre: float
    shape = (6,)

    @property
    def model_basis(self) -> frozenset[int]:
        return self.hamiltonian.rotated_sites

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
                reached, vanishing = pulls != 0, (pulls == 0) & (elements != 0)
                further = torch.zeros_like(pulls)
                if reached.any():
                    theirs = like(connections.local_values(model, connections.neighbours(x)[reached]), dtype)
                    further = further.to(theirs.dtype).masked_scatter(
                        reached, (theirs - self.centre).nan_to_num(0, 0, 0)
                    )
                once = diagonal + pulls.sum(1)
                twice = diagonal * once + (pulls * further).sum(1)
                through_zeros = torch.zeros_like(once.real)
                if vanishing.any():
                    rows = vanishing.nonzero()[:, 0]
                    inflows = self._applied(model, connections.neighbours(x)[vanishing], x[rows])
                    twice = twice.to(inflows.dtype).index_add(0, rows, elements[vanishing] * inflows)
                    through_zeros.index_add_(0, rows, (elements[vanishing] * inflows).abs())
                powers = once, once.conj() * once, once.conj() * twice, twice.conj() * twice, twice, through_zeros
                pieces.append(torch.stack([power.real for power in powers], 1))
        return torch.cat(pieces)

    def _applied(self, model: nn.Module, zeros: Tensor, origins: Tensor) -> Tensor:
        """Return `(Hψ)(z) / ψ(x)` for states `z` on which ψ vanishes, each with its own `x`."""
        pieces, n_bytes = [], 16 * len(self.hamiltonian.connections.modes) * zeros.shape[1]
        for chunk in memory.chunks(len(zeros), n_bytes, zeros.device):
            states, elements = self.hamiltonian.connected_states(zeros[chunk])
            logs = complex_log_psi(model, states.flatten(0, 1)).view_as(elements)
            pieces.append((elements * _exp(logs - complex_log_psi(model, origins[chunk])[:, None])).sum(1))
        return torch.cat(pieces)

    def summed_exactly(self, model: nn.Module) -> list[float]:
        """Return the first four of `_results`, from the Hamiltonian's matrix and all amplitudes."""
        dtype, device = wavefunction.placement(model)
        with full_precision(device):
            logs = complex_log_psi(model, self.hamiltonian.basis_states(dtype).to(device)).cpu().to(torch.complex128)
        psi, matrix = _exp(logs - logs.real.max()).numpy(), self.hamiltonian.to_sparse()
        once = matrix @ psi - self.centre * psi
        twice = matrix @ once - self.centre * once
        sides = (psi, once), (once, once), (once, twice), (twice, twice), (psi, twice), (psi, 0 * psi)
        raw = torch.tensor([(np.vdot(left, right) / np.vdot(psi, psi)).real for left, right in sides], device=CPU)
        return self._results(raw)[:4].tolist()

    def linearise(self, values: Tensor, weights: Tensor) -> Tensor:
        means = weights @ values
        with torch.inference_mode(False):
            slopes: Tensor = torch.func.jacrev(self._results)(means.clone())
        return self._results(means) + (values - means) @ slopes.T

    def _results(self, raw: Tensor) -> Tensor:
        """Return the energy before, after and at zero variance, the variance after, and the share that is missed."""
        mean, energy = raw[0], self.centre + raw[0]
        second, third = raw[1] - mean**2, raw[2] - 3 * mean * raw[1] + 2 * mean**3
        fourth = raw[3] - 4 * mean * raw[2] + 6 * mean**2 * raw[1] - 3 * mean**4
        # The floor keeps the round-off of an eigenstate from counting as a large share of nothing.
        floor = (1e-3 * self.hamiltonian.connections.norm_bound / self.hamiltonian.space.n_modes) ** 2
        shares = torch.stack([raw[4] - raw[1], raw[5]]) / ((raw[4] - mean**2).abs().maximum(second) + floor + 1e-30)
        if not second > (1e-12 * energy) ** 2:  # An eigenstate already.
            return torch.stack([energy, energy, energy, 0 * energy, *shares])
        half = third / second / 2
        gain = half - (half**2 + second).sqrt()
        alpha = gain / second
        variance = (second + 2 * alpha * third + alpha**2 * fourth) / (1 + alpha**2 * second) - gain**2
        return torch.stack([energy, energy + gain, energy + gain * second / (second - variance), variance, *shares])


def _exp(logs: Tensor) -> Tensor:
    """Return zero where the real part is -inf, whatever the phase is there."""
    return torch.polar(logs.real.exp(), logs.imag.nan_to_num(0, 0, 0))
