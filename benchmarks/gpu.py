"""For whoever has a GPU: check that it computes what the CPU does, and then time both.

A check takes three steps on each device from the same start and with the same random numbers, in double precision.
The exit status is 1 if the local energies or the steps differ by more than round-off can explain.
"""

import sys
from functools import partial

import harness
import torch
from torch import nn

from torch_prime_sr import Lattice, Molecule, PrimeSR, log_derivatives
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, Heisenberg
from torch_prime_sr.models import RBM, FermiNet, Psiformer
from torch_prime_sr.samplers import ElectronSampler, SpinSampler

TOLERANCE = 1e-6


def spins(make_model):
    return make_model(), Heisenberg(Lattice.square(10)), SpinSampler


def electrons(network, name, ecp=None):
    molecule = Molecule.named(name, ecp=ecp)
    return network(molecule), ElectronicHamiltonian(molecule), ElectronSampler


def perceptron():
    return nn.Sequential(nn.Linear(100, 128), nn.Tanh(), nn.Linear(128, 1), nn.Flatten(0))


PROBLEMS = {
    "10×10 Heisenberg, RBM": partial(spins, partial(RBM, 100)),
    "10×10 Heisenberg, perceptron": partial(spins, perceptron),
    "LiH, FermiNet": partial(electrons, FermiNet, "LiH"),
    "LiH, Psiformer": partial(electrons, Psiformer, "LiH"),
}


def steps(build, lr, n_walkers, device, dtype=None):
    """Yield each step's local energies, and the change of the parameters since the start."""
    torch.manual_seed(0)
    model, hamiltonian, sampler_class = build()
    sampler = sampler_class(hamiltonian, n_walkers, n_proposals=10, burn_in=0, seed=0)
    optimizer = PrimeSR(model.to(device, dtype).parameters(), lr)
    start = nn.utils.parameters_to_vector(model.parameters()).detach()
    while True:
        samples, found = sampler.sample(model), []

        def energies(samples=samples, found=found):
            found.append(hamiltonian.local_energy(model, samples))
            return found[-1]

        optimizer.step(jacobian=log_derivatives(model, samples), local_energies=energies)
        yield found[0], nn.utils.parameters_to_vector(model.parameters()).detach() - start


def mismatch(build, device, n_walkers):
    errors = []
    for lr in (0.02, "auto"):
        both = (steps(build, lr, n_walkers, each, torch.float64) for each in ("cpu", device))
        for _, expected, found in zip(range(3), *both, strict=False):
            errors += [(ours.cpu() - cpus).norm() / cpus.norm() for cpus, ours in zip(expected, found, strict=True)]
    return float(torch.stack(errors).max())


def main(device, n_walkers):
    if device == "cuda" and not torch.cuda.is_available():
        sys.exit("Torch finds no CUDA device. Install a build of torch for your GPU.")
    errors = {name: mismatch(build, device, min(n_walkers, 64)) for name, build in PROBLEMS.items()}
    for name, error in errors.items():
        print(f"{name}: differs from the CPU by {error:.0e}", flush=True)
    if not all(error < TOLERANCE for error in errors.values()):
        sys.exit(f"A difference is above {TOLERANCE:g}, so nothing was timed.")
    for name, build in PROBLEMS.items():
        ours, cpus = (
            harness.median_seconds(steps(build, 0.02, n_walkers, each).__next__, 5, each) for each in (device, "cpu")
        )
        print(f"{name}: {ours:.3f} s a step, {cpus / ours:.1f} times as fast as the CPU", flush=True)


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.set_defaults(device="cuda")
    parser.add_argument("--walkers", type=int, default=1000)
    options = parser.parse_args()
    main(options.device, options.walkers)
