"""Choosing what guides the walkers. Without signs any positive guide gives the exact energy, but some do sooner."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.precision import widest_float
from torch_prime_sr._gfmc import jastrow
from torch_prime_sr._gfmc.estimates import growth_energy
from torch_prime_sr._gfmc.exactness import Neighbours
from torch_prime_sr._gfmc.plan import Budget, Plan, sweep_length
from torch_prime_sr._gfmc.population import MOST_DRAWN, comb, drawn, shared
from torch_prime_sr._gfmc.walk import Walk, as_samples, log_quotients
from torch_prime_sr._kernels.switch import use_kernels
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian

# A model with less than this share of wrong signs stands for a positive state.
_FEW_WRONG_SIGNS = 0.01
# The Jastrow factor is matched to the ground state in rounds with these steps. A whole step would overshoot, since a
# wave responds more as it widens. In each round two populations walk so many sweeps, for this share of all work.
_STEPS, _N_SWEEPS, _MATCHING_SHARE = (0.8, 0.7, 0.6, 0.6, 0.5, 0.4), 4, 0.06
_FEWEST_TO_MATCH, _MOST_TO_MATCH = 200, 4000


@dataclass(frozen=True)
class Guides:
    """The walks that a model can give rise to."""

    model: nn.Module
    hamiltonian: LatticeHamiltonian
    source: AnySampler
    samples: Tensor
    """A few of the model's."""

    def of_model(self) -> Walk:
        return Walk(self.model, self.hamiltonian.connections, self.samples)

    def of_jastrow(self, guide: jastrow.Jastrow) -> Walk:
        """Take the first rank's factor, which must be in float64 on the CPU."""
        connections, device = self.hamiltonian.connections, wavefunction.placement(self.model)[1]
        guide = jastrow.Jastrow(*(self.source.ranks.first(part) for part in (guide.couplings, guide.fields)))
        compiled = jastrow.CompiledJastrow(guide, connections.table) if use_kernels(device) else None
        return Walk(guide.to(widest_float(device)).to(device), connections, self.samples, compiled)

    def neighbours(self, configurations: Tensor) -> Neighbours:
        """Return the model's, with the work shared among the ranks."""
        connections = self.hamiltonian.connections
        return Neighbours(
            *shared(self.source.ranks, lambda own: Neighbours.of(self.model, connections, own), configurations)
        )

    @cached_property
    def around_samples(self) -> Neighbours:
        return self.neighbours(self.samples)

    def best(self, budget: Budget, stream: Callable[..., torch.Generator]) -> tuple[Walk, Plan]:
        """Return the walk to take, and its plan. `stream` gives a generator for any words."""
        model, hamiltonian, ranks = self.model, self.hamiltonian, self.source.ranks
        found, space = self.around_samples, hamiltonian.space
        is_positive = not wavefunction.can_change_sign(model, as_samples(model, self.samples))
        may_fit = space.is_spin_half and not hamiltonian.needs_signs and found.wrong_share < _FEW_WRONG_SIGNS
        may_fit = may_fit and not hamiltonian.find_caveat(model)  # Such as a symmetry of excited states.

        def tried(walk: Walk) -> tuple[Walk, Plan]:
            sweep = sweep_length(found, space.n_sites)
            return walk, Plan.by_trial(walk, self.samples, sweep, budget, ranks, stream("trial", ranks.index))

        # Counted in jumps, a positive model is the better guide.
        if not may_fit or (is_positive and budget.deadline is None):
            return tried(self.of_model())
        more = self.neighbours(drawn(model, self.source, 4 * max(space.n_sites, 128), stream("fit")))
        factor = jastrow.fitted(more.x, hamiltonian.connections.table, more.elements, more.ratios)
        walk, plan = tried(self.of_jastrow(factor))
        if is_positive and (own := tried(self.of_model()))[1].cost < plan.cost:
            return own
        n_walkers = int(_MATCHING_SHARE * budget.work(plan, ranks) / (2 * len(_STEPS) * _N_SWEEPS))
        if n_walkers < _FEWEST_TO_MATCH:
            return walk, plan
        return tried(self._matched(factor, plan, min(n_walkers, _MOST_TO_MATCH), stream))

    def _matched(
        self, factor: jastrow.Jastrow, plan: Plan, n_walkers: int, stream: Callable[..., torch.Generator]
    ) -> Walk:
        """Compare the factor's own distribution with the projected one, and correct it, a few times over."""
        ranks, for_all, rate = self.source.ranks, stream("matching"), plan.n_sites / plan.sweep
        for_this_rank = stream("matching", ranks.index)

        def advanced(walk: Walk, walkers: Tensor, length: float) -> list[Tensor]:
            return shared(ranks, lambda some: walk.advance(some, length, rate, for_this_rank), walkers)

        own = projected = self.samples[torch.arange(n_walkers, device=CPU) % len(self.samples)]
        waves = jastrow.waves_of(self.hamiltonian.connections)
        for step in _STEPS:
            walk, history = self.of_jastrow(factor), []
            for _ in range(_N_SWEEPS):
                own = advanced(walk, own, plan.sweep)[0]
                for _ in range(plan.intervals_per_sweep):
                    projected, integrals, _ = advanced(walk, projected, plan.interval)
                    projected = projected[comb(growth_energy(integrals, plan.interval)[1], n_walkers, for_all)]
                history.append(torch.stack([own, projected]))
            seen = torch.cat(history[1:], dim=1).double()
            factor = jastrow.matched(factor, waves, seen[0], seen[1], step)
        return self.of_jastrow(factor)

    def first_walkers(self, walk: Walk, n_walkers: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Return some of the model's samples, with weights under which they are distributed as the guide times it."""
        # Under another guide the first intervals say little about the model, and its samples cost far more than jumps.
        is_enough = n_walkers <= len(self.samples) or walk.guide is not self.model
        walkers = self.samples if is_enough else drawn(self.model, self.source, min(n_walkers, MOST_DRAWN), generator)
        (logs,) = shared(self.source.ranks, lambda own: (log_quotients(walk.guide, self.model, own),), walkers)
        return walkers, logs.nan_to_num(-math.inf, -math.inf, -math.inf).softmax(0)
