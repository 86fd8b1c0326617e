"""The setting of the paper's studies of sampling: SPRING without a norm constraint on the Ising ring of 10."""

import torch

from torch_prime_sr import SPRING, Lattice, log_derivatives
from torch_prime_sr.hamiltonians import TransverseFieldIsing
from torch_prime_sr.models import RBM


def ring(n_sites=10):
    return TransverseFieldIsing(Lattice.chain(n_sites), field=1.0)


def training(hamiltonian, sampler, momentum, steps, device="cpu", alpha=5):
    """Train an RBM from a fixed start, and yield the model and its Jacobian before each step."""
    torch.manual_seed(0)
    model = RBM(hamiltonian.n_sites, alpha).to(device)
    optimizer = SPRING(model.parameters(), lr=0.01, momentum=momentum, norm_constraint=None)
    for _ in range(steps):
        samples = sampler.sample(model)
        jacobian = log_derivatives(model, samples)
        yield model, jacobian
        energies = hamiltonian.local_energy(model, samples)
        optimizer.step(jacobian=jacobian, local_energies=energies, weights=sampler.weights)
