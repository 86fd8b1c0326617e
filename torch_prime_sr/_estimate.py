"""Measuring a wavefunction at fixed parameters."""

import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torch_prime_sr import _checks
from torch_prime_sr._optim.step import NonFiniteError
from torch_prime_sr._precision import like
from torch_prime_sr._ranks import Ranks
from torch_prime_sr._statistics import Estimate, chain_estimate, exact_estimate
from torch_prime_sr.protocols import Hamiltonian, Observable, Sampler

_HIGHEST_R_HAT = 1.1
_LOWEST_ACCEPTANCE = 0.005
_MOST_LEFT_OUT = 0.01


@dataclass(frozen=True)
class Energy:
    """A Hamiltonian as an observable."""

    hamiltonian: Hamiltonian

    def local_values(self, model: nn.Module, samples: Tensor) -> Tensor:
        return self.hamiltonian.local_energy(model, samples)


def measured(observable: Observable, model: nn.Module, samples: Tensor) -> Tensor:
    """Return the local values, if there is one for each sample."""
    values = observable.local_values(model, samples)
    if values.shape != (len(samples),):
        raise ValueError(
            f"Local values must have shape ({len(samples)},), one for each sample, got {tuple(values.shape)}. "
            "Make each component an observable of its own."
        )
    return values.detach()


def linearised(observable: Observable, values: Tensor, weights: Tensor | None) -> Tensor:
    """Return values whose mean and error are the observable's. They are `values`, unless it is a function of means."""
    if not hasattr(observable, "_linearise"):
        return values
    weights = torch.ones_like(values.real) if weights is None else weights
    result: Tensor = observable._linearise(values, weights / weights.sum())
    return result


def check_sector(sampler: Sampler, hamiltonian: object) -> None:
    """Refuse a sampler of other spin states than the Hamiltonian's. Samples alone cannot show that some are missed."""
    if not (hasattr(sampler, "magnetization") and hasattr(hamiltonian, "magnetization")):
        return
    if sampler.magnetization != hamiltonian.magnetization:
        raise ValueError(
            f"The sampler keeps to magnetization={sampler.magnetization}, but this Hamiltonian's sector is "
            f"magnetization={hamiltonian.magnetization}. Build the sampler and any observables from one Hamiltonian."
        )


def checked_observables(observables: object, sampler: Sampler) -> dict[str, Observable]:
    """Return a copy of `observables`, if it maps names to observables that `sampler` can measure."""
    if not (isinstance(observables, Mapping) and all(hasattr(each, "local_values") for each in observables.values())):
        raise TypeError(f"observables must be a dict from names to objects with local_values, got {observables!r}.")
    for each in observables.values():
        check_sector(sampler, getattr(each, "hamiltonian", None))
    return dict(observables)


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
    return estimate_observables(model, {"energy": Energy(hamiltonian)}, sampler, n_batches)["energy"]


def estimate_observables(
    model: nn.Module, observables: Mapping[str, Observable], sampler: Sampler, n_batches: int = 100
) -> dict[str, Estimate]:
    """Estimate several named observables from the same samples, as `estimate_energy` does the energy."""
    observables, n_batches = checked_observables(observables, sampler), _checks.integer("n_batches", n_batches)
    ranks = Ranks(getattr(sampler, "process_group", None))
    estimates = {}
    with getattr(sampler, "frozen", nullcontext)():
        samples = sampler.sample(model)
        if sampler.weights is not None:
            weights = _collect(sampler.weights, ranks)
            for name, observable in observables.items():
                terms = _finite(name, _collect(measured(observable, model, samples), ranks), weights > 0, 0.0)
                estimates[name] = exact_estimate(linearised(observable, terms, weights), weights)
            return estimates
        for _ in range(n_batches // 10):
            sampler.sample(model)
        batches: dict[str, list[Tensor]] = {name: [] for name in observables}
        acceptance = 0.0
        for _ in range(n_batches):
            samples = sampler.sample(model)
            acceptance += getattr(sampler, "acceptance", 1.0) / n_batches
            for name, observable in observables.items():
                batches[name].append(measured(observable, model, samples))

    for name, values in batches.items():
        chains = _collect(torch.stack(values, dim=1), ranks)
        if chains.numel() < 2:
            raise ValueError("An error bar needs at least 2 samples. Use more walkers or more batches.")
        chains = linearised(observables[name], _finite(name, chains, True, _MOST_LEFT_OUT), None)
        estimate = estimates[name] = chain_estimate(chains)
        if estimate.r_hat > _HIGHEST_R_HAT or acceptance < _LOWEST_ACCEPTANCE:
            estimates[name] = replace(estimate, mixing=False)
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
