"""Listing the states of a few spins.

A state's code has site 0 as its highest bit, and a set bit for a spin of -1. Sorted codes are therefore in the order
of a Kronecker product.
"""

import math

import torch
from torch import Tensor

from torch_prime_sr._runtime import memory

CPU = torch.device("cpu")
MOST_SITES = 62


def n_states(n_sites: int, magnetization: int | None) -> int:
    """Return the number of states with the given Σσᶻ, or of all states."""
    return 1 << n_sites if magnetization is None else math.comb(n_sites, (n_sites - magnetization) // 2)


def state_codes(n_sites: int, magnetization: int | None, bytes_per_state: int, purpose: str) -> Tensor:
    """Return the sorted codes of all states, if work that takes `bytes_per_state` for each fits in memory."""
    cure = "Use fewer sites, or sample with SpinSampler."
    what = f"{purpose} for {n_sites} spins does not fit in memory: it"
    memory.require(n_states(n_sites, magnetization) * bytes_per_state, CPU, what, cure)
    if n_sites > MOST_SITES:
        raise ValueError(f"{purpose} is limited to {MOST_SITES} spins, got {n_sites}. {cure}")
    if magnetization is None:
        return torch.arange(1 << n_sites, device=CPU)
    n_down = (n_sites - magnetization) // 2
    none = torch.empty(0, dtype=torch.long, device=CPU)
    by_count = {0: none.new_zeros(1)}
    for bit in range(n_sites):
        reachable = range(max(0, n_down - (n_sites - bit - 1)), n_down + 1)
        by_count = {
            count: torch.cat([by_count.get(count, none), by_count.get(count - 1, none) + (1 << bit)])
            for count in reachable
        }
    return by_count[n_down]


def decode(codes: Tensor, n_sites: int, dtype: torch.dtype) -> Tensor:
    """Return the spins of `codes`, `(n, n_sites)`."""
    spins = torch.empty(len(codes), n_sites, dtype=dtype, device=codes.device)
    for site in range(n_sites):
        spins[:, site] = 1 - 2 * (codes >> (n_sites - 1 - site) & 1)
    return spins


def from_noise(noise: Tensor, magnetization: int | None) -> Tensor:
    """Turn uniform random numbers, `(n, n_sites)`, into uniformly random states of a sector, as integers."""
    if magnetization is None:
        return 1 - 2 * (noise < 0.5).long()
    return 1 - 2 * (noise.argsort(1) < (noise.shape[1] - magnetization) // 2).long()
