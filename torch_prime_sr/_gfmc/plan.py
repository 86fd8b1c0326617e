"""Choosing the guide, the interval between resamplings and the population, from short trial walks.

Imaginary time is counted in *sweeps*. A sweep is the time in which a walker makes one jump for each site.
"""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._gfmc.exactness import Neighbours
from torch_prime_sr._gfmc.population import shared
from torch_prime_sr._gfmc.walk import Walk

# The variance that the walkers' log weights may gain between two resamplings.
_VARIANCE_PER_INTERVAL = 0.4
FEWEST_WALKERS, _MOST_WALKERS, _FEWEST_SWEEPS = 32, 2**18, 100
# The population's bias is this share of the statistical error, unless that leaves too few sweeps.
_BIAS_PER_ERROR = 0.25
_FIRST_TRIAL, _LARGEST_TRIAL, _TRIAL_SHARE = 16, 4096, 0.003
# A model that hardly lets its walkers move would make a sweep last for ages.
_LEAST_RATE_SHARE = 0.01


class Budget(NamedTuple):
    """How much work there is to do: until a `deadline` in `time.time()`, or else about `n_jumps` jumps."""

    deadline: float | None = None
    n_jumps: int = 0
    least_seconds: float = 0
    """What is left for the walk, however long it takes to set up, as when its loop must be compiled first."""

    @classmethod
    def until(cls, deadline: float) -> "Budget":
        return cls(deadline, least_seconds=(deadline - time.time()) / 2)

    def after_setting_up(self) -> "Budget":
        return self if self.deadline is None else Budget(max(self.deadline, time.time() + self.least_seconds))

    def work(self, plan: "Plan", ranks: Ranks) -> float:
        """Return for how many sweeps of one walker it is enough."""
        return self.n_jumps / plan.n_sites if self.deadline is None else max(self.seconds_left(ranks), 0) / plan.seconds

    def seconds_left(self, ranks: Ranks) -> float:
        """Return what the first rank's clock says, so that all make the same choices."""
        assert self.deadline is not None
        return ranks.first_number(self.deadline - time.time(), CPU)


@dataclass(frozen=True)
class Plan:
    """What a trial has shown of the walk under one guide."""

    n_sites: int
    sweep: float
    """The length of a sweep, in imaginary time."""
    variance: float
    """What a sweep adds to the variance of a walker's log weight."""
    seconds: float
    """The time that a sweep of one walker takes."""

    @classmethod
    def by_trial(
        cls, walk: Walk, samples: Tensor, sweep: float, budget: Budget, ranks: Ranks, generator: torch.Generator
    ) -> "Plan":
        """Walk for one sweep, with ever more walkers for as long as that costs little."""
        n_sites = walk.connections.space.n_sites

        def integrals(n_walkers: int, length: float) -> Tensor:
            walkers = samples[torch.arange(max(n_walkers, ranks.size), device=CPU) % len(samples)]
            return shared(ranks, lambda own: walk.advance(own, length, n_sites / sweep, generator), walkers)[1]

        integrals(1, sweep / n_sites)  # This may compile.
        n_walkers = _FIRST_TRIAL
        while True:
            start, found = time.perf_counter(), integrals(n_walkers, sweep)
            seconds = ranks.first_number(time.perf_counter() - start, CPU)
            cost = n_walkers * n_sites / budget.n_jumps if budget.deadline is None else seconds
            allowed = _TRIAL_SHARE * (1 if budget.deadline is None else budget.after_setting_up().seconds_left(ranks))
            if n_walkers >= _LARGEST_TRIAL or cost > allowed:
                finite = found[found.isfinite()]
                return cls(n_sites, sweep, float(finite.var()) if len(finite) > 1 else math.inf, seconds / len(found))
            n_walkers *= 4

    @property
    def intervals_per_sweep(self) -> int:
        """An interval is never so short that a walker makes less than one jump in it."""
        # Over a share Δ of a sweep, the variance is about `variance Δ² / (Δ + ¼)`.
        allowed = _VARIANCE_PER_INTERVAL / (self.variance + 1e-30)
        return math.ceil(1 / max((allowed + math.sqrt(allowed**2 + allowed)) / 2, 1 / self.n_sites))

    @property
    def interval(self) -> float:
        """The imaginary time between two resamplings."""
        return self.sweep / self.intervals_per_sweep

    @property
    def noise(self) -> float:
        """The variance for each sweep that the population will have in effect.

        Copies of one walker share their fate for a part of a sweep, during which the weights' spread compounds.
        """
        return self.variance * math.exp(min(self.variance / 5, 100))

    @property
    def cost(self) -> float:
        """A number in proportion to the time that it takes to reach a given error."""
        return self.noise * self.seconds

    def population(self, work: float, n_modes: int) -> int:
        """Return the number of walkers for a `work` of so many sweeps of one walker.

        The statistical error depends on the work alone. More walkers lower the bias, and more sweeps make the error bar
        more certain and the early part less costly, so both grow with the work.
        """
        # The bias is the squared error times half of the whole time.
        unbiased = 2 * _BIAS_PER_ERROR * math.sqrt(work / (self.noise + 1e-30))
        n_sweeps = max(min(5 * work ** (1 / 3), unbiased), _FEWEST_SWEEPS)
        most = min(_MOST_WALKERS, memory.budget(CPU) // (32 * n_modes))
        return max(min(round(work / n_sweeps), most), FEWEST_WALKERS)


def sweep_length(found: Neighbours, n_sites: int) -> float:
    """Return the imaginary time in which a walker makes `n_sites` jumps."""
    rate, scale = (-found.terms.real).clamp(min=0).sum(1).mean(), found.elements.abs().sum(1).mean()
    if not scale > 0:
        raise ValueError(
            "The Hamiltonian connects none of the model's samples to another state, so there is nothing to project. "
            "Either it is diagonal, or the model has collapsed onto such states, and must be trained again."
        )
    return n_sites / float(max(rate, _LEAST_RATE_SHARE * scale))
