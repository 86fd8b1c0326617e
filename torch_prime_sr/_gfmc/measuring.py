"""Observables in the projected state φ, which are measured once in each sweep.

The walkers are distributed as `ψ φ`, where ψ is the guide, and a mean over them is only a *mixed* estimate.
"""

import time
import warnings
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._devices.precision import like
from torch_prime_sr._estimates.binding import Parts
from torch_prime_sr._estimates.loop import linearised, measured
from torch_prime_sr._estimates.statistics import Estimate
from torch_prime_sr._gfmc.estimates import ProjectedObservable, mean_of
from torch_prime_sr._gfmc.population import drawn, shared
from torch_prime_sr._gfmc.walk import as_samples, log_quotients
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.observables import Fidelity, Renyi2, VScore
from torch_prime_sr.operators import Operator
from torch_prime_sr.protocols import Observable

# In sweeps. The order parameter of a large magnet turns over in a time that grows as its number of sites.
_SHORTEST_LAG, _SITES_PER_LAG = 8, 16
# The result is that after one lag, unless that after two differs from it by so many error bars.
_SIGNIFICANT = 4
_FEWEST_MEASUREMENTS = 8
_N_PROBES, _FEWEST_MEASURED, _MOST_MEASURED = 32, 8, 1024


def refuse_unmeasurable(name: str, observable: object) -> None:
    """Refuse a quantity that is no expectation value of an operator."""
    if isinstance(observable, Fidelity | Renyi2 | VScore):
        raise ValueError(
            f"GFMC cannot measure {name}, which needs the amplitudes of the projected state. Leave it out, and measure "
            "it on the model, with estimate_observables or 'prime-sr evaluate'."
        )


class _Probe(nn.Module):
    """A wavefunction with no special property."""

    def __init__(self, n_modes: int, seed: int) -> None:
        super().__init__()
        generator = torch.Generator(CPU).manual_seed(seed)
        self._slopes = 0.3 * torch.randn(n_modes, dtype=torch.complex128, generator=generator, device=CPU)

    def forward(self, x: Tensor) -> Tensor:
        return x.sin().to(self._slopes.dtype) @ self._slopes


def _is_diagonal(observable: Observable, samples: Tensor) -> bool:
    """Return whether an observable's local values do not depend on the wavefunction."""
    if isinstance(operator := observable.operator if isinstance(observable, Parts) else observable, Operator):
        return not len(operator.connections.modes)
    x = samples[:_N_PROBES].double()
    with warnings.catch_warnings(action="ignore"):  # Whatever is said about the probes is of no interest.
        try:
            first, second = (measured(observable, _Probe(x.shape[1], seed), x) for seed in range(2))
        except (AttributeError, RuntimeError):  # It needs its own model, or that model's device.
            return False
    return torch.allclose(first, second, rtol=1e-10, atol=1e-12)


@dataclass(frozen=True)
class _HermitianParts:
    """The `A` and `B` of an operator `A + iB`. Only for such does the model's error cancel in an extrapolation."""

    parts: tuple[Operator, Operator]
    shape = (2,)

    def local_values(self, model: nn.Module, samples: Tensor) -> Tensor:
        return torch.stack([part.local_values(model, samples).real for part in self.parts], dim=1)


def series_of(
    name: str, observable: Observable, model: nn.Module, source: AnySampler, samples: Tensor, n_sites: int
) -> "ForwardWalking | Extrapolation":
    """Return an empty series of the kind that suits an observable."""
    if _is_diagonal(observable, samples):
        return ForwardWalking(observable, model, source, max(_SHORTEST_LAG, n_sites // _SITES_PER_LAG))
    if isinstance(observable, Parts):
        if not isinstance(operator := observable.operator, Operator):
            raise ValueError(f"GFMC cannot measure {name}, which is not Hermitian. Measure its two Hermitian parts.")
        observable = _HermitianParts((0.5 * (operator + operator.adjoint()), 0.5j * (operator.adjoint() - operator)))
    return Extrapolation(observable, model, source)


def _values(observable: Observable, model: nn.Module, configurations: Tensor) -> Tensor:
    """Return the real parts of the local values in float64, `(n, *shape)`."""
    x = as_samples(model, configurations)
    runs = memory.chunks(len(x), 64 * x.shape[1], x.device)
    return like(torch.cat([measured(observable, model, x[run]).real.cpu() for run in runs]), torch.float64)


def _mean(observable: Observable, series: Tensor, weights: Tensor | None = None) -> Estimate:
    """Return the estimate from a series of mean local values, of which the observable may be a function."""
    weights = series.new_ones(len(series)) if weights is None else weights
    return mean_of(linearised(observable, series, weights), weights)


class Series:
    """An observable's measurements, each with the number of the interval after which it was taken."""

    def __init__(self, observable: Observable, model: nn.Module, source: AnySampler) -> None:
        self._observable, self._model, self._source = observable, model, source
        self.numbers, self.rows = list[int](), list[Tensor]()

    def _rows_from(self, first: int) -> Tensor | None:
        rows = [row for number, row in zip(self.numbers, self.rows, strict=True) if number >= first]
        rows = [row for row in rows if row.isfinite().all()]
        return torch.stack(rows) if len(rows) >= _FEWEST_MEASUREMENTS else None


class ForwardWalking(Series):
    """A diagonal observable. A walker's number of descendants tends to `φ/ψ`, which turns `ψ φ` into `φ²`."""

    def __init__(self, observable: Observable, model: nn.Module, source: AnySampler, lag: int) -> None:
        super().__init__(observable, model, source)
        self._lag = lag
        # For each earlier sweep, newest first: its walkers that still have descendants, and from which of them each
        # present walker descends. Most lines die out, so walkers give way to their local values only after one lag.
        self._forebears: deque[Tensor] = deque(maxlen=2 * lag)
        self._lines = torch.empty(0, 0, dtype=torch.long, device=CPU)
        self._parents: Tensor | None = None

    def follow(self, parents: Tensor) -> None:
        """Take note of a resampling."""
        self._parents = parents if self._parents is None else self._parents[parents]

    def measure(self, walkers: Tensor, number: int, intervals_per_sweep: int) -> None:
        lines = list(self._lines[:, self._parents]) if self._forebears else []
        for age, own in enumerate(lines):
            survivors, lines[age] = own.unique_consecutive(return_inverse=True)  # The comb keeps the order.
            self._forebears[age] = self._forebears[age].index_select(0, survivors)
        if len(lines) >= (lag := self._lag):
            self._forebears[lag - 1] = self._local_values(self._forebears[lag - 1])
        if len(lines) == 2 * lag:
            means = [
                torch.tensordot(lines[age].bincount().double() / len(walkers), self._forebears[age], dims=1)
                for age in (lag - 1, 2 * lag - 1)
            ]
            self.numbers.append(number - lag * intervals_per_sweep)
            self.rows.append(torch.stack(means))
        self._forebears.appendleft(walkers)
        self._lines = torch.stack([torch.arange(len(walkers), device=CPU), *lines[: 2 * lag - 1]])
        self._parents = None

    def _local_values(self, walkers: Tensor) -> Tensor:
        ranks = self._source.ranks
        enough = walkers.repeat(-(-ranks.size // len(walkers)), 1)
        return shared(ranks, lambda own: (_values(self._observable, self._model, own),), enough)[0][: len(walkers)]

    def estimate(self, first: int, bias_factor: float) -> ProjectedObservable | None:
        """Return the result from the interval `first` on. It is not `mixing` if it still changes with the lag."""
        if (rows := self._rows_from(first)) is None:
            return None
        weights = rows.new_ones(len(rows))
        sooner, later = (linearised(self._observable, part, weights) for part in rows.unbind(1))
        change = mean_of(later - sooner)
        drift, doubt = torch.as_tensor(change.mean).abs(), torch.as_tensor(change.error)
        has_settled = bool((drift <= _SIGNIFICANT * doubt + 1e-12 * rows.abs().max()).all())
        found = mean_of(sooner if has_settled else later)
        error = ((bias_factor * found.error) ** 2 + (0 if has_settled else change.mean) ** 2) ** 0.5
        return ProjectedObservable(**vars(replace(found, error=error, mixing=has_settled)), method="forward walking")


class Extrapolation(Series):
    """Any other observable, as twice its mixed value less the model's own, in which the model's error cancels."""

    def __init__(self, observable: Observable, model: nn.Module, source: AnySampler) -> None:
        super().__init__(observable, model, source)
        self._samples = torch.empty(0, device=CPU)
        self._seconds_per_sample: float | None = None

    def measure(
        self, walkers: Tensor, guide: nn.Module, number: int, seconds: float | None, generator: torch.Generator
    ) -> None:
        """Measure on some of the walkers, and on as many samples of the model, in about so many `seconds`."""
        ranks, start = self._source.ranks, time.perf_counter()
        affordable = _MOST_MEASURED if seconds is None else int(seconds / (self._seconds_per_sample or seconds))
        n = min(max(affordable, _FEWEST_MEASURED, ranks.size), _MOST_MEASURED, len(walkers))
        if len(self._samples) < n:
            self._samples = drawn(self._model, self._source, None if n == _FEWEST_MEASURED else n, generator)
        samples, self._samples = self._samples[:n], self._samples[n:]

        def values(own: Tensor) -> Tensor:
            return _values(self._observable, self._model, own)

        some = walkers[torch.randperm(len(walkers), generator=generator, device=CPU)[:n]]
        mixed, logs = shared(ranks, lambda own: (values(own), log_quotients(self._model, guide, own)), some)
        (own,) = shared(ranks, lambda own: (values(own),), samples)
        # Under another guide, the weights make the model the left side of the mixed estimate.
        means = torch.tensordot(logs.softmax(0), mixed, dims=1), own.mean(0)
        self.numbers.append(number)
        self.rows.append(torch.stack([*means, logs.logsumexp(0).expand_as(means[0])]))
        self._seconds_per_sample = ranks.first_number(time.perf_counter() - start, CPU) / n

    def estimate(self, first: int, bias_factor: float) -> ProjectedObservable | None:
        """Return the result from the interval `first` on."""
        if (rows := self._rows_from(first)) is None:
            return None
        weights = rows[:, 2].reshape(len(rows), -1)[:, 0].softmax(0)
        mixed, own = _mean(self._observable, rows[:, 0], weights), _mean(self._observable, rows[:, 1])
        mixed = replace(mixed, error=bias_factor * mixed.error)
        error = ((2 * mixed.error) ** 2 + own.error**2) ** 0.5
        found: dict[str, Any] = vars(mixed) | {"mean": 2 * mixed.mean - own.mean, "error": error}
        return ProjectedObservable(**found, method="extrapolated", mixed=mixed)
