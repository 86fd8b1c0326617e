"""A model that samples itself, spin by spin, on the Ising chain: `prime-sr run custom autoregressive.py`."""

import torch
from torch import nn

from torch_prime_sr import Lattice
from torch_prime_sr.hamiltonians import TransverseFieldIsing
from torch_prime_sr.samplers import AutoregressiveSampler


class Autoregressive(nn.Module):
    """|ψ|² is the product of each spin's probability, given the spins before it."""

    def __init__(self, n_sites, width=32):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(2 * n_sites, width), nn.Tanh(), nn.Linear(width, 1))
        self.register_buffer("earlier", torch.ones(n_sites, n_sites).tril(-1))
        self.register_buffer("places", torch.eye(n_sites))

    def logits(self, spins, sites=slice(None)):
        """Return the log odds of +1 on `sites`, from what comes before each and from its place."""
        seen = spins[:, None] * self.earlier[sites]
        return self.network(torch.cat([seen, self.places[sites].expand_as(seen)], dim=2))[:, :, 0]

    def forward(self, spins):
        return -nn.functional.softplus(-spins * self.logits(spins)).sum(1) / 2

    def sample(self, n, generator):
        spins = self.places.new_zeros(n, len(self.places))
        noise = torch.rand(spins.shape, generator=generator, device="cpu").to(spins)
        for site in range(spins.shape[1]):
            spins[:, site] = 2 * (noise[:, site] < self.logits(spins, [site])[:, 0].sigmoid()) - 1
        return spins


def build(n_sites=10, field=1.0, walkers=4000):
    hamiltonian = TransverseFieldIsing(Lattice.chain(n_sites, periodic=False), field)
    return Autoregressive(n_sites).double(), hamiltonian, AutoregressiveSampler(walkers)
