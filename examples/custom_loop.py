"""Your own network in your own loop: a perceptron on the Heisenberg ring."""

import argparse
from functools import partial

import torch
from torch import nn

from torch_prime_sr import Lattice, PrimeSR, cooldown_schedule, estimate_energy, log_derivatives
from torch_prime_sr.hamiltonians import Heisenberg
from torch_prime_sr.samplers import SpinSampler

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--walkers", type=int, default=500)
options = parser.parse_args()

torch.manual_seed(0)
hamiltonian = Heisenberg(Lattice.chain(12))
model = nn.Sequential(nn.Linear(12, 48), nn.GELU(), nn.Linear(48, 1), nn.Flatten(0)).double()
sampler = SpinSampler(hamiltonian, options.walkers, seed=0)
optimizer = PrimeSR(model.parameters(), lr="auto")
schedule = cooldown_schedule(optimizer, options.steps)

for step in range(options.steps):
    samples = sampler.sample(model)
    energies = partial(hamiltonian.local_energy, model, samples)
    optimizer.step(jacobian=log_derivatives(model, samples), local_energies=energies, weights=sampler.weights)
    schedule.step()
    if step % 50 == 0:
        last = optimizer.diagnostics
        print(f"step {step:4d}  energy {last.energy:.5f}  rate {last.learning_rate:.4f}  momentum {last.momentum:.3f}")

print(f"Energy {estimate_energy(model, hamiltonian, sampler)}")
print(f"Exact  {hamiltonian.ground_state_energy():.5f}, in Pauli matrices")
