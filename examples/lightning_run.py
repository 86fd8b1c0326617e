"""An RBM on the 4×4 Ising model under Lightning. Watch it with `tensorboard --logdir lightning_logs`."""

import argparse

import torch
from lightning.pytorch import Trainer

from torch_prime_sr import Lattice, estimate_energy
from torch_prime_sr.hamiltonians import TransverseFieldIsing
from torch_prime_sr.models import RBM
from torch_prime_sr.samplers import SpinSampler
from torch_prime_sr.training import VMC

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--walkers", type=int, default=500)
options = parser.parse_args()

torch.manual_seed(0)
hamiltonian = TransverseFieldIsing(Lattice.square(4), field=3.0)
model = RBM(16, alpha=3)
sampler = SpinSampler(hamiltonian, options.walkers, seed=0)

Trainer(max_steps=options.steps, accelerator="cpu", log_every_n_steps=1).fit(VMC(model, hamiltonian, sampler))

print(f"Energy {estimate_energy(model, hamiltonian, sampler)}")
print(f"Exact  {hamiltonian.reference_energy().energy:.5f}, in Pauli matrices")
