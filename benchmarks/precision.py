"""The factored float32 step of the paper's FermiNet against float64, on the same 1,000 walkers and local energies."""

import copy

import harness
import torch
from torch.nn.utils import parameters_to_vector

from torch_prime_sr import MinSR, Molecule, PrimeSR, log_derivatives
from torch_prime_sr.hamiltonians import ElectronicHamiltonian
from torch_prime_sr.models import FermiNet
from torch_prime_sr.samplers import ElectronSampler
from torch_prime_sr.training import pretrain

device = harness.parser(__doc__).parse_args().device
torch.manual_seed(0)
hamiltonian = ElectronicHamiltonian(Molecule.named("LiH"))
model = FermiNet(hamiltonian.molecule).to(device)
pretrain(model, 200, lr=0.003)
sampler, optimizer = ElectronSampler(hamiltonian, burn_in=100, seed=0), PrimeSR(model.parameters(), clip_scale="mad")
for _ in range(5):
    electrons = sampler.sample(model)
    energies = hamiltonian.local_energy(model, electrons)
    optimizer.step(jacobian=log_derivatives(model, electrons), local_energies=energies)

directions = []
for dtype in (torch.float32, torch.float64):
    twin = copy.deepcopy(model).to(dtype)
    before = parameters_to_vector(twin.parameters()).detach().double()
    # A long step, so that rounding the parameters themselves does not hide the error of the solve.
    MinSR(twin.parameters(), lr=1e4, norm_constraint=None, clip_scale="mad").step(
        jacobian=log_derivatives(twin, electrons.to(dtype)), local_energies=energies
    )
    directions.append(parameters_to_vector(twin.parameters()).detach().double() - before)
print(f"Relative error of the float32 step: {(directions[0] - directions[1]).norm() / directions[1].norm():.1e}")
