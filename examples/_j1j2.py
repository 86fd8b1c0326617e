"""The training loop that the two J1-J2 examples share."""

import argparse

import torch

from torch_prime_sr import Lattice, PrimeSR, estimate_energy, log_derivatives
from torch_prime_sr.hamiltonians import Heisenberg
from torch_prime_sr.samplers import SpinSampler


def train(model_class, description):
    """Train `model_class(n_sites)` on the square lattice at j2 = 0.5."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--side", type=int, default=6)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--walkers", type=int, default=256)
    options = parser.parse_args()

    torch.manual_seed(0)
    hamiltonian = Heisenberg(Lattice.square(options.side), j2=0.5)
    model = model_class(hamiltonian.n_sites)
    sampler = SpinSampler(hamiltonian, options.walkers, burn_in=100, seed=0)
    # A longer step than the default, since these runs are short.
    optimizer = PrimeSR(model.parameters(), norm_constraint=1e-2)
    for step in range(options.steps):
        samples = sampler.sample(model)
        energies = hamiltonian.local_energy(model, samples)
        optimizer.step(jacobian=log_derivatives(model, samples), local_energies=energies, weights=sampler.weights)
        if step % 50 == 0:
            print(f"step {step:4d}  energy {energies.real.mean():.3f}  variance {energies.var():.2f}", flush=True)

    print(f"Energy {estimate_energy(model, hamiltonian, sampler, n_batches=min(options.steps, 50))}")
    print(f"{hamiltonian.reference_energy()}, in Pauli matrices")
