"""Measuring a wavefunction at fixed parameters."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext

import torch
from torch import Tensor, nn

from torch_prime_sr import _checks
from torch_prime_sr._optim.step import NonFiniteError
from torch_prime_sr._precision import like
from torch_prime_sr._ranks import Ranks
from torch_prime_sr._statistics import Estimate, chain_estimate, exact_estimate
from torch_prime_sr.protocols import Hamiltonian, Sampler

_HIGHEST_R_HAT = 1.1
_LOWEST_ACCEPTANCE = 0.005
_MOST_LEFT_OUT = 0.01


def estimate_energy(model: nn.Module, hamiltonian: Hamiltonian, sampler: Sampler, n_batches: int = 100) -> Estimate:
    """Estimate the energy from fresh, unclipped samples, and warn if the walkers do not mix.

    A tenth as many batches again are drawn first and discarded, so that the walkers settle on the present parameters.
    A sampler with weights is summed once, exactly. With several ranks, all must call this, and all get the same result.

    Args:
        model: The wavefunction.
        hamiltonian: Gives the local energies.
        sampler: Its walkers move on; its proposal width, if it has one, stays as it is.
        n_batches: The number of batches that are averaged.
    """
    return estimate_all(model, {"energy": hamiltonian.local_energy}, sampler, n_batches)["energy"]


def estimate_all(
    model: nn.Module, quantities: Mapping[str, Callable[[nn.Module, Tensor], Tensor]], sampler: Sampler, n_batches: int
) -> dict[str, Estimate]:
    """Estimate the means of several local quantities from the same samples."""
    n_batches = _checks.integer("n_batches", n_batches)
    ranks = Ranks(getattr(sampler, "process_group", None))
    with getattr(sampler, "frozen", nullcontext)():
        samples = sampler.sample(model)
        if sampler.weights is not None:
            weights = _collect(sampler.weights, ranks)
            return {
                name: exact_estimate(_finite(name, _collect(local(model, samples), ranks), weights > 0, 0.0), weights)
                for name, local in quantities.items()
            }
        for _ in range(n_batches // 10):
            sampler.sample(model)
        batches: dict[str, list[Tensor]] = {name: [] for name in quantities}
        acceptance = 0.0
        for _ in range(n_batches):
            samples = sampler.sample(model)
            acceptance += getattr(sampler, "acceptance", 1.0) / n_batches
            for name, local in quantities.items():
                batches[name].append(local(model, samples))

    estimates = {}
    for name, values in batches.items():
        chains = _collect(torch.stack(values, dim=1), ranks)
        if chains.numel() < 2:
            raise ValueError("An error bar needs at least 2 samples. Use more walkers or more batches.")
        estimate = estimates[name] = chain_estimate(_finite(name, chains, True, _MOST_LEFT_OUT))
        if estimate.r_hat > _HIGHEST_R_HAT or acceptance < _LOWEST_ACCEPTANCE:
            warnings.warn(
                f"The walkers are not mixing (R-hat {estimate.r_hat:.2f}, tau {estimate.tau:.1f} batches, acceptance "
                f"{acceptance:.1%}), so the {name} may be wrong by more than its error bar. Raise n_proposals, "
                "burn_in or n_batches.",
                RuntimeWarning,
                stacklevel=3,
            )
    return estimates


def _collect(values: Tensor, ranks: Ranks) -> Tensor:
    return like(ranks.gather(values.detach()).cpu(), torch.float64)


def _finite(name: str, values: Tensor, counted: Tensor | bool, allowed: float) -> Tensor:
    """Replace a few values that are not finite by the mean of the rest, which leaves them out of that mean."""
    finite = values.isfinite()
    n_bad = int((~finite & counted).sum())
    message = f"{n_bad} of {values.numel()} local values of the {name} are not finite"
    if n_bad > allowed * values.numel():
        raise NonFiniteError(f"{message}, so there is no estimate. Check the model for overflow.")
    if n_bad:
        warnings.warn(f"{message}, and were left out of the estimate.", RuntimeWarning, stacklevel=4)
    return torch.where(finite, values, values[finite].mean())
