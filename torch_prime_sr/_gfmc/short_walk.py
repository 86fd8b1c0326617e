"""How far a projection would lower a model's energy, from a walk that is far too short to find that energy."""

import torch
from torch import nn

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._gfmc.exactness import Neighbours
from torch_prime_sr._gfmc.plan import sweep_length
from torch_prime_sr._gfmc.population import drawn, shared
from torch_prime_sr._gfmc.walk import Walk
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.operators._connections import Connections

_N_SWEEPS, _FEWEST_WALKERS, _MOST_WALKERS = 2, 16, 256


def projected_gain(model: nn.Module, connections: Connections, source: AnySampler, n_jumps: float) -> float:
    """Return the gain in energy, to second order in the model's error, from about `n_jumps` jumps.

    Without resampling, the walkers stay distributed as |ψ|². Over a long time `t`, the variance of their log weights
    grows as `2 t` times the gain. So the gain is found to a fixed share of itself, however small it is beside the noise
    of an energy. An excitation that is too slow to decay within the walk counts only in part.
    """
    ranks, n_sites = source.ranks, connections.space.n_sites
    n_walkers = max(min(round(n_jumps / (_N_SWEEPS * n_sites)), _MOST_WALKERS), _FEWEST_WALKERS, ranks.size)
    with full_precision(wavefunction.placement(model)[1]):
        walkers = drawn(model, source, n_walkers, torch.Generator(CPU).manual_seed(0))
        if not (found := Neighbours.of(model, connections, walkers[:_FEWEST_WALKERS])).elements.any():
            return 0.0
        walk, length = Walk(model, connections, walkers), _N_SWEEPS * sweep_length(found, n_sites)
        settings = length, _N_SWEEPS * n_sites / length, torch.Generator(CPU).manual_seed(1 + ranks.index)
        integrals = shared(ranks, lambda own: walk.advance(own, *settings), walkers)[1]
    finite = integrals[integrals.isfinite()]
    return float(finite.var()) / (2 * length) if len(finite) > 1 else 0.0
