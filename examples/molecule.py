"""A FermiNet for H₂: Hartree-Fock pretraining (which needs PySCF), then PRIME-SR."""

import argparse
from functools import partial

import torch

from torch_prime_sr import Molecule, PrimeSR, cooldown_schedule, estimate_energy, log_derivatives
from torch_prime_sr.hamiltonians import ElectronicHamiltonian
from torch_prime_sr.models import FermiNet
from torch_prime_sr.samplers import ElectronSampler
from torch_prime_sr.training import pretrain

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=400)
parser.add_argument("--walkers", type=int, default=500)
options = parser.parse_args()

torch.manual_seed(0)
molecule = Molecule([("H", (0, 0, 0)), ("H", (0, 0, 1.4))], unit="bohr")
hamiltonian = ElectronicHamiltonian(molecule)
model = FermiNet(molecule, width=16, pair_width=8, n_layers=2, n_determinants=2, cusp=True)
pretrain(model, options.steps)

sampler = ElectronSampler(hamiltonian, options.walkers, burn_in=200, seed=0)
optimizer = PrimeSR(model.parameters(), lr="auto", clip_scale="mad")
schedule = cooldown_schedule(optimizer, options.steps)
for _ in range(options.steps):
    electrons = sampler.sample(model)
    energies = partial(hamiltonian.local_energy, model, electrons)
    optimizer.step(jacobian=log_derivatives(model, electrons), local_energies=energies, weights=sampler.weights)
    schedule.step()

print(f"Energy {estimate_energy(model, hamiltonian, sampler)}")
print(f"Exact  {hamiltonian.reference_energy().energy:.5f} Hartree")
