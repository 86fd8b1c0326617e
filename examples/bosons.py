"""Bosons on a ring, H = −t Σ (b†b + h.c.) + U/2 Σ n(n − 1). Run it with `prime-sr run custom bosons.py:build`."""

import torch
from torch import nn

from torch_prime_sr.samplers import MetropolisSampler


class Network(nn.Module):
    def __init__(self, n_sites):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(n_sites, 32), nn.GELU(), nn.Linear(32, 1), nn.Flatten(0)).double()

    def forward(self, occupations):
        n = occupations.double()
        return self.layers(n - n.mean(1, keepdim=True)) - torch.lgamma(n + 1).sum(1) / 2  # exact for free bosons


class BoseHubbard:
    def __init__(self, interaction):
        self.interaction = interaction

    @torch.no_grad()
    def local_energy(self, model, n):
        sites = torch.eye(n.shape[1], dtype=n.dtype, device=n.device)
        energy, log_psi = self.interaction / 2 * (n * (n - 1)).sum(1).double(), model(n)
        for step in (1, -1):
            hopped = (n[:, None] - sites + sites.roll(step, 1)).clamp(min=0)  # (n, the site that is left, site)
            ratios = (model(hopped.flatten(0, 1)).view(n.shape) - log_psi[:, None]).exp()
            energy -= ((n * (n.roll(-step, 1) + 1)).double().sqrt() * ratios).sum(1)
        return energy


def hop(n, generator):
    """Move a boson from a random site to a random other one. A move and its reverse are equally likely."""
    source, target = nn.functional.one_hot(torch.randint(n.shape[1], (2, len(n)), generator=generator), n.shape[1])
    return torch.where((n >= source).all(1, keepdim=True), n - source + target, n)


def build(n_sites=5, interaction=2.0):
    one_on_each_site = torch.ones(500, n_sites, dtype=torch.long)
    return Network(n_sites), BoseHubbard(interaction), MetropolisSampler(one_on_each_site, hop, burn_in=100)
