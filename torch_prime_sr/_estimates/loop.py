"""Measuring a wavefunction at fixed parameters."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_prime_sr._estimates.binding import Basis, Parts, checked_observables
from torch_prime_sr._estimates.statistics import Estimate, collected
from torch_prime_sr._estimates.tally import Tally
from torch_prime_sr._input import checks
from torch_prime_sr._input.errors import NoEstimateError
from torch_prime_sr._output.progress import progress_bar
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr._wavefunctions.caveats import caveat_of
from torch_prime_sr._wavefunctions.samples import Kind, Samples
from torch_prime_sr.protocols import Hamiltonian, Observable, Sampler
from torch_prime_sr.spaces._recognition import basis_of

Observables = Mapping[str, Observable]
# Pickles of version 0.3 look for it under this name.
_Parts = Parts

_HIGHEST_R_HAT, _ENOUGH_BATCHES = 1.1, 100
_LOWEST_ACCEPTANCE = 0.005
_MOST_LEFT_OUT = 0.01
# In error bars.
_SIGNIFICANT = 6
HEAVY_TAILS = "A few rare samples carry most of the scatter, so the error bar and the variance are probably too small."


@dataclass(frozen=True)
class Energy:
    """A Hamiltonian as an observable, without any penalty."""

    hamiltonian: Hamiltonian

    @property
    def model_basis(self) -> Basis:
        return basis_of(self.hamiltonian)

    def local_values(self, model: nn.Module, samples: Tensor) -> Tensor:
        return getattr(self.hamiltonian, "unpenalised", self.hamiltonian).local_energy(model, samples)


def measured(observable: Observable, model: nn.Module, samples: Tensor) -> Tensor:
    """Return the local values, if there is one for each sample."""
    values = observable.local_values(model, samples)
    if values.shape != (expected := (len(samples), *getattr(observable, "shape", ()))):
        raise ValueError(
            f"Local values must have shape {expected}, one for each sample, got {tuple(values.shape)}. "
            "Make each component an observable of its own, or give the observable their shape as an attribute `shape`."
        )
    return values.detach()


def linearised(observable: Observable, values: Tensor, weights: Tensor) -> Tensor:
    """Return values whose mean and error are those of a function of means. A sample that is not finite stays so."""
    if (linearise := getattr(observable, "linearise", None)) is None:
        return values
    kept = values.isfinite().reshape(len(values), -1).all(1) & (weights > 0)
    found = linearise(values[kept], weights[kept] / weights[kept].sum())
    return found.new_full((len(values), *found.shape[1:]), math.nan).index_put((kept,), found)  # type: ignore[no-any-return]


def batch_mean(observable: Observable, model: nn.Module, samples: Samples, source: AnySampler) -> Tensor:
    """Return the mean of one batch, over all ranks."""
    values, weights = (
        collected(measured(observable, model, samples.configurations), source.ranks),
        _weights(samples, source),
    )
    found = Tally(1).add(linearised(observable, values, weights)[:, None], weights[:, None]).estimate(is_exact=True)
    return torch.as_tensor(found.mean, dtype=torch.float64, device="cpu")


def estimate_energy(model: nn.Module, hamiltonian: Hamiltonian, sampler: Sampler, n_batches: int = 100) -> Estimate:
    """Estimate the energy with its error bar from fresh, unclipped samples, and warn if that bar cannot be trusted.

    First, `n_batches // 10` extra batches are discarded, so that the walkers equilibrate at the current parameters. A
    `FullSum` is summed once, exactly. With several ranks, all must call this, and all get the same result.

    Args:
        model: The wavefunction.
        hamiltonian: Gives the local energies. The penalty of an `Orthogonal` is left out.
        sampler: Draws the samples, which advances its walkers. Its proposal width, if it has one, is not tuned.
        n_batches: The number of batches that are averaged.
    """
    estimate = estimate_all(model, {"energy": Energy(hamiltonian)}, sampler, n_batches)["energy"]
    if estimate.heavy_tails:
        warnings.warn(
            f'{HEAVY_TAILS} Raise n_batches, or give the sampler a lower power, or "auto".', RuntimeWarning, 2
        )
    return estimate


def estimate_observables(
    model: nn.Module, observables: Mapping[str, Observable], sampler: Sampler, n_batches: int = 100
) -> dict[str, Estimate]:
    """Estimate several observables from the same samples, and return an `Estimate` under the name of each.

    The other arguments are as for `estimate_energy`. For an observable with a `shape`, such as `Forces`, the `mean`,
    `error` and `variance` are tensors. An operator that is not Hermitian has a complex `mean`.
    """
    return with_complex_means(estimate_all(model, observables, sampler, n_batches), observables)


def with_complex_means(estimates: Mapping[str, Estimate], observables: Observables) -> dict[str, Estimate]:
    """Join the real and the imaginary part of each observable that is not Hermitian."""
    found = dict(estimates)
    for name in (name for name in found if not getattr(observables[name], "is_hermitian", True)):
        mean, error, variance = (torch.as_tensor(getattr(found[name], key)) for key in ("mean", "error", "variance"))
        joined = torch.view_as_complex(mean.contiguous()), error.norm(dim=-1), variance.sum(-1)
        parts: Any = [part if part.ndim else part.item() for part in joined]
        found[name] = replace(found[name], mean=parts[0], error=parts[1], variance=parts[2])
    return found


def estimate_sparing(
    model: nn.Module,
    observables: Observables,
    required: str,
    sampler: Sampler,
    n_batches: int,
    title: str | None = None,
    basis: Basis = None,
) -> dict[str, Estimate]:
    """Estimate the `required` observable, and the others as far as they can be. One that fails gets a warning."""
    left = dict(observables)
    while True:
        try:
            return estimate_all(model, left, sampler, n_batches, title, basis)
        except Exception as error:
            if (name := getattr(error, "quantity", required)) == required or left.pop(name, None) is None:
                raise
            reason = (
                "too many of its values are not finite."
                if isinstance(error, NoEstimateError)
                else f"it failed: {error}"
            )
            warnings.warn(f"{name} is left out, since {reason}", stacklevel=2)


def estimate_all(
    model: nn.Module,
    observables: Observables,
    sampler: Sampler,
    n_batches: int,
    title: str | None = None,
    basis: Basis = None,
) -> dict[str, Estimate]:
    """Estimate each observable. With a `title`, the first rank shows a progress bar.

    `basis` is the model's, if the caller knows it. An observable's error gets its name as the attribute `quantity`.
    """
    n_batches, source = checks.integer("n_batches", n_batches), AnySampler(sampler)
    observables, acceptance = checked_observables(observables, sampler, basis), 0.0
    with source.frozen():
        samples = source.draw(model)
        parts = [sampler, *(getattr(each, "hamiltonian", None) for each in observables.values())]
        # Said again here, since this result is what gets reported.
        for caveat in filter(None, dict.fromkeys(caveat_of(part, model) for part in parts)):
            warnings.warn(caveat, stacklevel=3)
        is_exact = source.is_exact(model, samples, n_batches)
        n_batches = 1 if is_exact else n_batches
        for _ in range(n_batches // 10):
            source.draw(model)
        series = [_Series(name, each, n_batches, samples.kind) for name, each in observables.items()]
        for _ in progress_bar(range(n_batches), None if source.ranks.index or is_exact else title, "batch"):
            samples = samples if is_exact else source.draw(model)
            acceptance += (1.0 if source.acceptance is None else source.acceptance) / n_batches
            weights = _weights(samples, source)
            for each in series:
                with _blaming(each.name):
                    each.add(collected(measured(each.observable, model, samples.configurations), source.ranks), weights)
    estimates = {}
    for each in series:
        with _blaming(each.name):
            estimates[each.name] = each.estimate(is_exact)
    return _with_mixing(estimates, acceptance, _longer(sampler, n_batches))


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        vars(error)["quantity"] = name
        raise


def _weights(samples: Samples, source: AnySampler) -> Tensor:
    weights = collected(
        torch.ones(len(samples), device=samples.configurations.device) if samples.weights is None else samples.weights,
        source.ranks,
    )
    return weights / weights.sum() if samples.kind == "exact" else weights


class _Series:
    """One observable's batches. Those of a function of means wait for the end, when it can be expanded about them."""

    def __init__(self, name: str, observable: Observable, n_batches: int, kind: Kind) -> None:
        self.name, self.observable, self._tally = name, observable, Tally(n_batches, kind)
        self._linearise, self._waiting = getattr(observable, "linearise", None), list[tuple[Tensor, Tensor]]()
        # Only an observable that does not say whether it is Hermitian can have an imaginary part that would be lost.
        is_vouched_for = self._linearise or isinstance(observable, Energy) or getattr(observable, "is_hermitian", False)
        self._imaginary = None if is_vouched_for else Tally(n_batches, kind)

    def add(self, values: Tensor, weights: Tensor) -> None:
        if self._imaginary and values.is_complex():
            self._imaginary.add(values.imag[:, None], weights[:, None])
        if self._linearise is None:
            self._tally.add(values[:, None], weights[:, None])
        else:
            self._waiting.append((values, weights))

    def estimate(self, is_exact: bool) -> Estimate:
        if self._linearise is not None:
            values, weights = map(torch.cat, zip(*self._waiting, strict=True))
            values = linearised(self.observable, values, weights)
            for piece, (_, own) in zip(
                values.split([len(each) for each, _ in self._waiting]), self._waiting, strict=True
            ):
                self._tally.add(piece[:, None], own[:, None])
        n_bad, n_values = self._tally.n_left_out, self._tally.n_values
        message = f"{n_bad} of {n_values} local values of the {self.name} are not finite"
        if n_bad > (0 if is_exact else _MOST_LEFT_OUT * n_values):
            raise NoEstimateError(f"{message}, so there is no estimate. Check the model for overflow.")
        if n_bad:
            warnings.warn(f"{message}, and were left out of the estimate.", RuntimeWarning, stacklevel=4)
        estimate = self._tally.estimate(is_exact)
        if self._imaginary and self._imaginary.n_values == n_values:
            self._warn_of_imaginary_part(estimate, self._imaginary.estimate(is_exact))
        return estimate

    def _warn_of_imaginary_part(self, real: Estimate, imaginary: Estimate) -> None:
        part, error, mean, variance = map(torch.as_tensor, (imaginary.mean, imaginary.error, real.mean, real.variance))
        if (part.abs() > _SIGNIFICANT * error + 1e-5 * (mean.abs() + variance.sqrt())).any():
            warnings.warn(
                f"The mean of {self.name} has an imaginary part of up to {part.abs().max():.3g}, and only its real "
                "part is reported. Give the observable the attribute is_hermitian = False to get both.",
                RuntimeWarning,
                stacklevel=5,
            )


def _longer(sampler: Sampler, n_batches: int) -> str:
    """Return settings to try if the walkers do not mix. The second has chains of the same length, at a lower cost."""
    cure = f"n_batches {max(4 * n_batches, _ENOUGH_BATCHES)}"
    n_proposals, burn_in = (getattr(sampler, name, None) for name in ("n_proposals", "burn_in"))
    if not (isinstance(n_proposals, int) and isinstance(burn_in, int)):
        return f"{cure}, or more moves between two batches"
    n_proposals *= max(4, math.ceil(_ENOUGH_BATCHES / n_batches))
    return f"{cure}, or n_proposals {n_proposals} with burn_in {max(burn_in, 10 * n_proposals)}"


def _with_mixing(estimates: dict[str, Estimate], acceptance: float, cure: str) -> dict[str, Estimate]:
    is_stuck = acceptance < _LOWEST_ACCEPTANCE
    doubtful = {
        name: replace(each, mixing=False) for name, each in estimates.items() if is_stuck or each.r_hat > _HIGHEST_R_HAT
    }
    if doubtful:
        worst = max(doubtful.values(), key=lambda each: each.r_hat)
        warnings.warn(
            f"The walkers are not mixing (R-hat {worst.r_hat:.2f}, tau {worst.tau:.1f} batches, acceptance "
            f"{acceptance:.1%}), so the {' and the '.join(map(str, doubtful))} may be wrong by more than its error "
            f"bar. Try {cure}.",
            RuntimeWarning,
            stacklevel=4,
        )
    return estimates | doubtful
