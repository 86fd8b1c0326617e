"""Projecting a model onto the ground state, interval by interval."""

import math
import time
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._estimates.binding import checked_observables
from torch_prime_sr._estimates.loop import with_complex_means
from torch_prime_sr._gfmc import verdict
from torch_prime_sr._gfmc.estimates import Energy, GfmcEstimate, growth_energy
from torch_prime_sr._gfmc.guide import Guides
from torch_prime_sr._gfmc.jastrow import Jastrow
from torch_prime_sr._gfmc.measuring import Extrapolation, ForwardWalking, refuse_unmeasurable, series_of
from torch_prime_sr._gfmc.plan import Budget, Plan
from torch_prime_sr._gfmc.population import MOST_DRAWN, comb, drawn, shared
from torch_prime_sr._gfmc.walk import Walk, as_samples
from torch_prime_sr._input import checks
from torch_prime_sr._input.errors import NonFiniteError
from torch_prime_sr._output.progress import progress_bar
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.protocols import Observable, Sampler
from torch_prime_sr.samplers._base import mixed_seed
from torch_prime_sr.spaces._recognition import check_same_space, training_basis

STATE_VERSION = 1
_DEFAULT_JUMPS = 2_000_000
_FEWEST_INTERVALS, _N_SAMPLES = 10, 256
# The first interval is walked in these parts, so that a plot can show how the energy falls.
_OPENING = 1 / 16, 1 / 16, 1 / 8, 1 / 4, 1 / 2
# Observables that are not diagonal get this share of the walk's time.
_MEASURING_SHARE = 0.3
_REVIEW_SHARE, _WORTHWHILE_CHANGE = 0.04, 1.5
_MOST_LOST = 0.01
_BAR = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"


def gfmc(
    model: nn.Module,
    hamiltonian: LatticeHamiltonian,
    sampler: Sampler,
    *,
    minutes: float | None = None,
    n_jumps: int | None = None,
    seed: int | None = None,
    observables: Mapping[str, Observable] | None = None,
    progress: bool = False,
) -> GfmcEstimate:
    """Project a lattice model onto the ground state by Green's function Monte Carlo. The model is not changed.

    If the Hamiltonian has no signs, the result is the ground-state energy, and the model only decides how small its
    error bar is. Otherwise it is the fixed-node or fixed-phase energy, which is an upper bound that lies below the
    model's. The result's `kind` says which. The population and the interval between resamplings choose themselves.

    The result also has `mean`, `error`, `observables` and `caveats`, and each caveat is given as a warning too. With
    several ranks, all must call this, and all get the same result.

    Args:
        model: The trained wavefunction.
        hamiltonian: A lattice Hamiltonian. Molecules in real space and `Orthogonal` are not supported.
        sampler: Draws the first walkers from the model. Its own Markov chains advance.
        minutes: How long to run.
        n_jumps: In place of `minutes`, about how many jumps all walkers make together. The default is two million.
        seed: Picks the random stream. With `n_jumps`, the same seed and sampler state give the same result.
        observables: What to measure, by name. A diagonal observable is measured by forward walking. Any other is
            extrapolated from the model, which leaves a small systematic error. Each estimate's `method` says which.
            Under a fixed node, both belong to the fixed-node state, which is not the ground state.
        progress: Whether to show a progress bar.

    Example:
        >>> from torch_prime_sr import Lattice
        >>> from torch_prime_sr.hamiltonians import Heisenberg
        >>> from torch_prime_sr.models import RBM
        >>> from torch_prime_sr.samplers import LatticeSampler
        >>> ring = Heisenberg(Lattice.chain(8))
        >>> result = gfmc(RBM(8), ring, LatticeSampler(ring, 200, seed=0), seed=0)
        >>> result.kind, abs(result.mean - ring.ground_state_energy()) < 0.05
        ('exact', True)

    Reference:
        Trivedi and Ceperley, Phys. Rev. B 41, 4552 (1990). ten Haaf et al., Phys. Rev. B 51, 13039 (1995).
    """
    if minutes is not None and n_jumps is not None:
        raise ValueError("minutes and n_jumps both set the length. Give one of them.")
    if minutes is None:
        budget = Budget(n_jumps=checks.integer("n_jumps", _DEFAULT_JUMPS if n_jumps is None else n_jumps))
    else:
        budget = Budget.until(time.time() + 60 * checks.positive("minutes", minutes))
    projection = Projection(model, hamiltonian, sampler, {} if observables is None else observables, seed)
    for _ in projection.intervals(budget, progress):
        pass
    result = projection.result()
    for caveat in result.caveats:
        warnings.warn(caveat, RuntimeWarning, stacklevel=2)
    return result


def check_problem(hamiltonian: object) -> LatticeHamiltonian:
    """Return the Hamiltonian, if it is one that can be projected with."""
    if not isinstance(hamiltonian, LatticeHamiltonian):
        raise TypeError(
            f"GFMC needs the plain Hamiltonian of a lattice, got {type(hamiltonian).__name__}. It is not for molecules "
            "in real space, nor for an excited state, which it would lead down to the ground state."
        )
    hamiltonian.check_as_hamiltonian()
    if not len(hamiltonian.connections.modes):
        raise ValueError("This Hamiltonian is diagonal, so there is nothing to project. Its model's energy will do.")
    return hamiltonian


class Projection:
    """A population of walkers with its history, which can be saved and taken further."""

    # These are known once a guide has been chosen, or a state loaded.
    _walk: Walk
    _plan: Plan

    def __init__(
        self,
        model: nn.Module,
        hamiltonian: LatticeHamiltonian,
        sampler: Sampler,
        observables: Mapping[str, Observable],
        seed: int | None,
    ) -> None:
        self._model, self._hamiltonian, self._source = model, check_problem(hamiltonian), AnySampler(sampler)
        check_same_space(sampler, hamiltonian)
        self._ranks, self._device = self._source.ranks, wavefunction.placement(model)[1]
        own = int(torch.randint(2**52, (), device=CPU)) if seed is None else checks.integer("seed", seed, minimum=0)
        self._seed, self._given = self._ranks.gather_objects(own)[0], observables
        bound = checked_observables(observables, sampler, training_basis(hamiltonian, sampler))
        for name, observable in observables.items():
            refuse_unmeasurable(name, observable)
        self._energies, self._opening, self._n_jumps, self._lost_share = list[float](), list[float](), 0.0, 0.0
        # The first interval that had the present number of walkers.
        self._first, self._walkers = 0, torch.empty(0, device=CPU)
        with full_precision(self._device):
            samples = drawn(model, self._source, _N_SAMPLES, self._generator("samples"))
            with warnings.catch_warnings(action="ignore"):  # The result gives any caveat that still holds for it.
                hamiltonian.local_energy(model, as_samples(model, samples[:8]))
            self._guides = Guides(model, hamiltonian, self._source, samples)
            known = model, self._source, samples, hamiltonian.space.n_sites
            self._series = {name: series_of(name, own, *known) for name, own in bound.items()}

    @property
    def path(self) -> str:
        """How the guide's ratios are found. It is known once the first interval has been walked."""
        return self._walk.path

    def intervals(self, budget: Budget, shows_progress: bool = False) -> Iterator[None]:
        """Walk until the budget is spent, and yield after each interval, when the state can be saved."""
        with full_precision(self._device):
            if not self._energies:
                self._walk, self._plan = self._guides.best(budget, self._generator)
            budget = budget.after_setting_up()
            self._size_population(budget.work(self._plan, self._ranks))
        shares = self._by_count(budget) if budget.deadline is None else self._by_clock(budget)
        title = "Projecting" if shows_progress and self._ranks.index == 0 else None
        with progress_bar(None, title, "", total=1, bar_format=_BAR) as bar:
            for share in shares:
                latest = self._energies[max(len(self._energies) // 2, len(self._energies) - 200) :]
                bar.set_postfix_str(f"energy {sum(latest) / len(latest):.7g}", refresh=False)
                bar.update(min(share, 1) - bar.n)
                yield

    def _by_count(self, budget: Budget) -> Iterator[float]:
        """Walk as many intervals as the jumps allow, and yield the share that is done after each."""
        n_sweeps = budget.work(self._plan, self._ranks) / len(self._walkers)
        n_intervals = max(math.ceil(n_sweeps * self._plan.intervals_per_sweep), _FEWEST_INTERVALS)
        for number in range(n_intervals):
            self._step(is_timed=False)
            yield (number + 1) / n_intervals

    def _by_clock(self, budget: Budget) -> Iterator[float]:
        """Do so until the deadline. Early on, the population is fitted once more, to the speed of the whole loop."""
        whole, is_reviewed = max(budget.seconds_left(self._ranks), 1e-3), False
        self._step(is_timed=True)  # The first interval may compile, and is left out of the speed.
        start = left = budget.seconds_left(self._ranks)
        n_before = len(self._energies)
        yield 1 - left / whole
        while left > 0 or self._n_counted < _FEWEST_INTERVALS:
            self._step(is_timed=True)
            left = budget.seconds_left(self._ranks)
            if not is_reviewed and start - left > _REVIEW_SHARE * whole:
                work = len(self._walkers) * (len(self._energies) - n_before) / self._plan.intervals_per_sweep
                self._plan, is_reviewed = replace(self._plan, seconds=(start - left) / work), True
                self._size_population(budget.work(self._plan, self._ranks))
            yield 1 - left / whole

    def _step(self, is_timed: bool) -> None:
        """Walk one interval, and measure the observables if that ends a sweep."""
        start, per_sweep = time.perf_counter(), self._plan.intervals_per_sweep
        with full_precision(self._device):
            self._walk_interval()
            if self._series and len(self._energies) % per_sweep == 0:
                seconds = self._ranks.first_number(time.perf_counter() - start, CPU)
                self._measure(seconds * per_sweep if is_timed else None)

    @property
    def _n_counted(self) -> int:
        return len(self._energies) - self._first

    def _generator(self, *purpose: object) -> torch.Generator:
        """Return a stream that depends on nothing but the seed and these words, so that none has to be saved."""
        return torch.Generator(CPU).manual_seed(mixed_seed(self._seed, len(self._energies), purpose))

    def _size_population(self, work: float) -> None:
        """Draw the walkers for so many sweeps of one, or change their number if little is lost by starting again."""
        wanted = max(self._plan.population(work, self._hamiltonian.space.n_modes), self._ranks.size)
        if self._energies:
            done, change = len(self._walkers) * self._n_counted, wanted / len(self._walkers)
            if work * self._plan.intervals_per_sweep < 4 * done or max(change, 1 / change) < _WORTHWHILE_CHANGE:
                return
            weights = torch.ones(len(self._walkers), dtype=torch.float64, device=CPU)
        else:
            self._walkers, weights = self._guides.first_walkers(self._walk, wanted, self._generator("walkers"))
        self._first = len(self._energies)
        self._resample(weights, wanted, -1)

    def _walk_interval(self) -> None:
        if self._energies:
            self._energies.append(self._walked(self._plan.interval))
            return
        self._opening = [self._walked(share * self._plan.interval, part) for part, share in enumerate(_OPENING)]
        self._energies.append(sum(share * energy for share, energy in zip(_OPENING, self._opening, strict=True)))

    def _walked(self, length: float, part: int = 0) -> float:
        """Advance and resample the walkers, and return the energy that their growth shows."""
        rate, generator = self._plan.n_sites / self._plan.sweep, self._generator("walk", part, self._ranks.index)
        walkers, integrals, n_jumps = shared(
            self._ranks, lambda own: self._walk.advance(own, length, rate, generator), self._walkers
        )
        if (n_lost := int((~integrals.isfinite()).sum())) > max(_MOST_LOST * len(walkers), 1):
            raise NonFiniteError(
                f"The local energies of {n_lost} of {len(walkers)} walkers are not finite, so there is no estimate. "
                "Check the model for overflow."
            )
        energy, weights = growth_energy(integrals, length)
        self._lost_share += n_lost / len(walkers)
        self._walkers, self._n_jumps = walkers, self._n_jumps + float(n_jumps.sum())
        self._resample(weights, len(walkers), part)
        return energy

    def _resample(self, weights: Tensor, n_walkers: int, part: int) -> None:
        parents = comb(weights, n_walkers, self._generator("comb", part))
        self._walkers = self._walkers.index_select(0, parents)
        for series in self._series.values():
            if isinstance(series, ForwardWalking):
                series.follow(parents)

    def _measure(self, sweep_seconds: float | None) -> None:
        number, n_extrapolated = len(self._energies), sum(isinstance(s, Extrapolation) for s in self._series.values())
        for name, series in self._series.items():
            if isinstance(series, ForwardWalking):
                series.measure(self._walkers, number, self._plan.intervals_per_sweep)
            else:
                seconds = sweep_seconds and _MEASURING_SHARE * sweep_seconds / n_extrapolated
                series.measure(self._walkers, self._walk.guide, number, seconds, self._generator("measure", name))

    def result(self) -> GfmcEstimate:
        """Return the estimates from all intervals so far."""
        plan, energies = self._plan, torch.tensor(self._energies, dtype=torch.float64, device=CPU)
        energy = Energy.of(energies[self._first :], plan.interval)
        first = self._first + energy.n_dropped
        estimates = {name: series.estimate(first, energy.bias_factor) for name, series in self._series.items()}
        # The check costs about as much as a jump for each walker that it looks at.
        some = self._walkers[:: math.ceil(len(self._walkers) / MOST_DRAWN)]
        with full_precision(self._device):
            loss_rate = self._lost_share / (len(energies) * plan.interval)
            found = some, energy, self._guides.around_samples.has_phases, loss_rate
            kind, caveats = verdict.of_walk(self._model, self._walk, self._hamiltonian, *found)
        caveats += verdict.of_statistics(energy, plan, len(energies) - first, estimates)
        measured: Any = {name: estimate for name, estimate in estimates.items() if estimate}
        times = torch.tensor([*accumulate(_OPENING), *range(2, len(energies) + 1)], dtype=torch.float64, device=CPU)
        return GfmcEstimate(
            mean=energy.mean,
            error=energy.error,
            kind=kind,
            observables=dict[str, Any](with_complex_means(measured, self._given)),
            caveats=tuple(caveats),
            population_bias=energy.bias,
            guide="model" if self._walk.guide is self._model else "jastrow",
            n_walkers=len(self._walkers),
            n_jumps=round(self._n_jumps),
            times=times * plan.interval,
            energies=torch.cat([energies.new_tensor(self._opening), energies[1:]]),
            dropped_time=first * plan.interval,
        )

    def state_dict(self) -> dict[str, Any]:
        """Return what it takes to go on. The lines of descent are left out, and forward walking begins them anew."""
        guide = self._walk.guide
        return {
            "version": STATE_VERSION,
            "seed": self._seed,
            "plan": asdict(self._plan),
            "jastrow": None if guide is self._model else {key: part.cpu() for key, part in guide.state_dict().items()},
            "walkers": self._walkers,
            "energies": list(self._energies),
            "opening": self._opening,
            "first": self._first,
            "n_jumps": self._n_jumps,
            "lost_share": self._lost_share,
            "observables": {
                name: {"numbers": list(series.numbers), "rows": torch.stack(series.rows)}
                for name, series in self._series.items()
                if series.rows
            },
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a state of the same model and Hamiltonian. Observables that it lacks are measured from now on."""
        checks.stored_version("a state of GFMC", state, STATE_VERSION)
        self._seed, self._plan = state["seed"], Plan(**state["plan"])
        self._walkers, self._first, self._n_jumps = state["walkers"], state["first"], state["n_jumps"]
        self._energies, self._opening, self._lost_share = list(state["energies"]), state["opening"], state["lost_share"]
        with full_precision(self._device):
            if state["jastrow"] is None:
                self._walk = self._guides.of_model()
            else:
                self._walk = self._guides.of_jastrow(Jastrow(**state["jastrow"]))
        for name in self._series.keys() & state["observables"].keys():
            stored = state["observables"][name]
            self._series[name].numbers, self._series[name].rows = list(stored["numbers"]), list(stored["rows"])
