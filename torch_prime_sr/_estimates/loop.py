"""Measuring a wavefunction at fixed parameters."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torch_prime_sr._estimates.caveats import caveat_of
from torch_prime_sr._estimates.statistics import Estimate, chain_estimate, exact_estimate, stacked, weighted_estimate
from torch_prime_sr._runtime import checks
from torch_prime_sr._runtime.errors import NoEstimateError
from torch_prime_sr._runtime.precision import like
from torch_prime_sr._runtime.progress import progress_bar
from torch_prime_sr._runtime.ranks import Ranks
from torch_prime_sr._runtime.weights import count_samples
from torch_prime_sr.protocols import (
    Distributable,
    FermionSystem,
    Freezable,
    FunctionOfMeans,
    Hamiltonian,
    HasAcceptance,
    HasHamiltonian,
    HasParticles,
    HasSector,
    HasShape,
    Observable,
    Sampler,
    unpenalised,
)

Observables = Mapping[str, Observable]

_HIGHEST_R_HAT = 1.1
_LOWEST_ACCEPTANCE = 0.005
_MOST_LEFT_OUT = 0.01


@dataclass(frozen=True)
class Energy:
    """A Hamiltonian as an observable."""

    hamiltonian: Hamiltonian

    def local_values(self, model: nn.Module, samples: Tensor) -> Tensor:
        return self.hamiltonian.local_energy(model, samples)


def shape_of(observable: Observable) -> tuple[int, ...]:
    return tuple(observable.shape) if isinstance(observable, HasShape) else ()


def measured(observable: Observable, model: nn.Module, samples: Tensor) -> Tensor:
    """Return the local values, if there is one for each sample."""
    values = observable.local_values(model, samples)
    if values.shape != (expected := (len(samples), *shape_of(observable))):
        raise ValueError(
            f"Local values must have shape {expected}, one for each sample, got {tuple(values.shape)}. "
            "Make each component an observable of its own, or give the observable their shape as an attribute `shape`."
        )
    return values.detach()


def linearised(observable: object, values: Tensor, weights: Tensor | None) -> Tensor:
    """Return values whose mean and error are the observable's. They are `values`, unless it is a function of means."""
    if not isinstance(observable, FunctionOfMeans):
        return values
    weights = torch.ones_like(values.real) if weights is None else weights
    return observable.linearise(values, weights / weights.sum())


def check_sector(sampler: Sampler, hamiltonian: object) -> None:
    """Refuse a sampler of other states than the Hamiltonian's. Samples alone cannot show that some are missed."""
    hamiltonian = unpenalised(hamiltonian)
    if (
        isinstance(sampler, HasParticles)
        and isinstance(hamiltonian, FermionSystem)
        and isinstance(sampler.n_particles, tuple)
        and sampler.n_particles != hamiltonian.n_particles
    ):
        raise ValueError(
            f"The sampler keeps to n_particles={sampler.n_particles}, but this Hamiltonian has "
            f"n_particles={hamiltonian.n_particles}. Build the sampler and any observables from one Hamiltonian."
        )
    if not (isinstance(sampler, HasSector) and isinstance(hamiltonian, HasSector)):
        return
    if sampler.magnetization != hamiltonian.magnetization:
        raise ValueError(
            f"The sampler keeps to magnetization={sampler.magnetization}, but this Hamiltonian's sector is "
            f"magnetization={hamiltonian.magnetization}. Build the sampler and any observables from one Hamiltonian."
        )


def checked_observables(observables: object, sampler: Sampler) -> dict[str, Observable]:
    """Return a copy of `observables`, if it maps names to observables that `sampler` can measure."""
    if not (isinstance(observables, Mapping) and all(isinstance(each, Observable) for each in observables.values())):
        raise TypeError(f"observables must be a dict from names to objects with local_values, got {observables!r}.")
    for hamiltonian in _hamiltonians(observables):
        check_sector(sampler, hamiltonian)
    return dict(observables)


def _hamiltonians(observables: Observables) -> list[Hamiltonian]:
    return [each.hamiltonian for each in observables.values() if isinstance(each, HasHamiltonian)]


def estimate_energy(model: nn.Module, hamiltonian: Hamiltonian, sampler: Sampler, n_batches: int = 100) -> Estimate:
    """Estimate the energy from fresh, unclipped samples, and warn if the walkers do not mix.

    A tenth as many batches again are drawn first and discarded, so that the walkers settle on the present parameters.
    A sampler that repeats its batch and weights is summed once, exactly; other weights, such as the counts of merged
    samples, get an error bar. With several ranks, all must call this, and all get the same result.

    Args:
        model: The wavefunction.
        hamiltonian: Gives the local energies. The penalty of an `Orthogonal` is left out.
        sampler: Its walkers move on; its proposal width, if it has one, stays as it is.
        n_batches: The number of batches that are averaged.
    """
    return estimate_all(model, {"energy": Energy(unpenalised(hamiltonian))}, sampler, n_batches)["energy"]


def estimate_observables(
    model: nn.Module, observables: Mapping[str, Observable], sampler: Sampler, n_batches: int = 100
) -> dict[str, Estimate]:
    """Estimate several named observables from the same samples, as `estimate_energy` does the energy.

    For an observable with a `shape`, such as `Forces`, the estimate's `mean`, `error` and `variance` are tensors.
    """
    estimates = estimate_all(model, checked_observables(observables, sampler), sampler, n_batches)
    return {
        name: stacked(components_of(name, estimates), shape) if (shape := shape_of(each)) else estimates[name]
        for name, each in observables.items()
    }


def components_of(name: str, estimates: Mapping[str, Estimate]) -> list[Estimate]:
    """Pick an observable's own from what `estimate_all` returned."""
    return [each for key, each in estimates.items() if name in (key, str(key).partition("[")[0])]


def estimate_all(
    model: nn.Module, observables: Observables, sampler: Sampler, n_batches: int, title: str | None = None
) -> dict[str, Estimate]:
    """Estimate each observable, and the components of an array as `NAME[0]`, `NAME[1]` and so on.

    With a `title`, the first rank shows a progress bar.
    """
    n_batches = checks.integer("n_batches", n_batches)
    for hamiltonian in _hamiltonians(observables):
        check_sector(sampler, hamiltonian)
    ranks = Ranks(sampler.process_group if isinstance(sampler, Distributable) else None)
    with sampler.frozen() if isinstance(sampler, Freezable) else nullcontext():
        samples = sampler.sample(model)
        parts = [sampler, *_hamiltonians(observables)]
        # Said again here, since this result is what gets reported.
        for caveat in filter(None, dict.fromkeys(caveat_of(part, model) for part in parts)):
            warnings.warn(caveat, stacklevel=3)
        if sampler.weights is not None and _is_exact_sum(model, sampler, samples, n_batches, ranks):
            return _summed(model, observables, samples, _collect(sampler.weights, ranks), ranks)
        for _ in range(n_batches // 10):
            sampler.sample(model)
        batches: dict[str, list[Tensor]] = defaultdict(list)
        weights, acceptance = [], 0.0
        for _ in progress_bar(range(n_batches), None if ranks.index else title, "batch"):
            samples = sampler.sample(model)
            acceptance += (sampler.acceptance if isinstance(sampler, HasAcceptance) else 1.0) / n_batches
            if sampler.weights is not None:
                weights.append(ranks.gather(sampler.weights).to("cpu", copy=True))
            for name, values in measure_all(observables, model, samples):
                batches[name].append(values)

    estimates = {}
    for name, series in batches.items():
        if weights:
            estimate = _over_batches(name, observables.get(name), series, weights, ranks)
        else:
            estimate = _over_chains(name, observables.get(name), series, ranks)
        stuck = estimate.r_hat > _HIGHEST_R_HAT or acceptance < _LOWEST_ACCEPTANCE
        estimates[name] = replace(estimate, mixing=not stuck)
    if doubtful := {str(name).partition("[")[0]: each for name, each in estimates.items() if not each.mixing}:
        worst = max(doubtful.values(), key=lambda each: each.r_hat)
        warnings.warn(
            f"The walkers are not mixing (R-hat {worst.r_hat:.2f}, tau {worst.tau:.1f} batches, acceptance "
            f"{acceptance:.1%}), so the {' and the '.join(doubtful)} may be wrong by more than its error bar. Raise "
            "n_proposals, burn_in or n_batches.",
            RuntimeWarning,
            stacklevel=3,
        )
    return estimates


def measure_all(observables: Observables, model: nn.Module, samples: Tensor) -> Iterator[tuple[str, Tensor]]:
    for name, observable in observables.items():
        values = measured(observable, model, samples)
        if values.ndim == 1:
            yield name, values
        else:
            yield from ((f"{name}[{index}]", each) for index, each in enumerate(values.flatten(1).unbind(1)))


def _is_exact_sum(model: nn.Module, sampler: Sampler, samples: Tensor, n_batches: int, ranks: Ranks) -> bool:
    """Return whether a sampler with weights gives the same batch whenever it is asked."""
    assert sampler.weights is not None
    samples, weights = samples.clone(), sampler.weights.clone()
    # Counts can repeat by chance, where a few states hold most of the probability.
    for _ in range(n_batches if count_samples(ranks.gather(weights)) else 1):
        same = _agree(sampler.sample(model), samples) and _agree(sampler.weights, weights)
        if not all(ranks.gather_objects(same)):
            return False
    return True


def _agree(first: Tensor, second: Tensor) -> bool:
    # Some GPU kernels round differently from call to call.
    rtol = 100 * torch.finfo(first.dtype).eps if first.is_floating_point() else 0
    return first.shape == second.shape and torch.allclose(first, second, rtol=rtol, atol=0)


def _summed(
    model: nn.Module, observables: Observables, samples: Tensor, weights: Tensor, ranks: Ranks
) -> dict[str, Estimate]:
    estimates = {}
    for name, values in measure_all(observables, model, samples):
        terms = _finite(name, _collect(values, ranks), weights > 0, 0.0)
        estimates[name] = exact_estimate(linearised(observables.get(name), terms, weights), weights)
    return estimates


def _over_chains(name: str, observable: object, batches: list[Tensor], ranks: Ranks) -> Estimate:
    chains = _collect(torch.stack(batches, dim=1), ranks)
    if chains.numel() < 2:
        raise ValueError("An error bar needs at least 2 samples. Use more walkers or more batches.")
    return chain_estimate(linearised(observable, _finite(name, chains, True, _MOST_LEFT_OUT), None))


def _over_batches(
    name: str, observable: object, batches: list[Tensor], weights: list[Tensor], ranks: Ranks
) -> Estimate:
    """Estimate from weighted samples, whose rows belong to no chain."""
    n_merged = [count_samples(each) or 0 for each in weights]
    if len(batches) < 2 and n_merged[0] < 2:
        raise ValueError("An error bar from weighted samples needs at least 2 batches. Raise n_batches.")
    shares = torch.cat([each.double() / each.double().sum() for each in weights])
    values = _finite(name, torch.cat([_collect(each, ranks) for each in batches]), shares > 0, _MOST_LEFT_OUT)
    sizes = [len(each) for each in weights]
    pieces = linearised(observable, values, shares).split(sizes)
    return weighted_estimate(pieces, shares.split(sizes), sum(n_merged) if all(n_merged) else None)


def _collect(values: Tensor, ranks: Ranks) -> Tensor:
    return like(ranks.gather(values.detach()).cpu(), torch.float64)


def _finite(name: str, values: Tensor, counted: Tensor | bool, allowed: float) -> Tensor:
    """Replace a few values that are not finite by the mean of the rest, which leaves them out of that mean."""
    finite = values.isfinite()
    n_bad = int((~finite & counted).sum())
    message = f"{n_bad} of {values.numel()} local values of the {name} are not finite"
    if n_bad > allowed * values.numel():
        error = NoEstimateError(f"{message}, so there is no estimate. Check the model for overflow.")
        error.quantity = str(name).partition("[")[0]
        raise error
    if n_bad:
        warnings.warn(f"{message}, and were left out of the estimate.", RuntimeWarning, stacklevel=5)
    return torch.where(finite, values, values[finite].mean())
