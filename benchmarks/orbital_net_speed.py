"""What OrbitalNet's compiled passes and their twins in torch gain on N2, and how a sample's cost grows with its size.

The contenders on N2 step in turn, with 256 walkers, and then measure the autocorrelation time of their energy.
`--other FILE.py:Class` adds any other network that is built from a molecule. Its `--frozen` parameters are not trained.
"""

import math
import runpy
import statistics
from functools import partial

import harness
import torch

from torch_prime_sr import Molecule, PrimeSR, estimate_energy, log_derivatives
from torch_prime_sr._kernels.switch import without_kernels
from torch_prime_sr.hamiltonians import ElectronicHamiltonian
from torch_prime_sr.hamiltonians._total_spin import SpinExcess
from torch_prime_sr.models import OrbitalNet
from torch_prime_sr.samplers import ElectronSampler


class Plain(OrbitalNet):
    """The same function through the general paths, which a subclass with its own `forward` takes."""

    def forward(self, electrons):
        return super().forward(electrons)


class Training:
    def __init__(self, model, molecule, device, walkers=256, proposals=10, burn_in=300):
        self.model, self.hamiltonian, self.device = model.to(device), ElectronicHamiltonian(molecule), device
        self.sampler = ElectronSampler(self.hamiltonian, walkers, n_proposals=proposals, burn_in=burn_in, seed=0)
        self.optimizer = PrimeSR([each for each in model.parameters() if each.requires_grad], clip_scale="mad")

    def step(self):
        parts = self.model, self.sampler, self.optimizer, self.hamiltonian.local_energy, log_derivatives, self.device
        return harness.timed_step(*parts)

    def auto_step(self):
        x = self.sampler.sample(self.model)
        energies = partial(self.hamiltonian.local_energy, self.model, x)
        self.optimizer.step(jacobian=log_derivatives(self.model, x), local_energies=energies)


class InTorch(Training):
    """The same model without Numba's loops, as on a GPU."""

    def step(self):
        with without_kernels():
            return super().step()


def in_turns(trainings, rounds):
    rows = [{name: each.step() for name, each in trainings.items()} for _ in range(2 + rounds)][2:]
    return {name: harness.medians([row[name] for row in rows]) for name in trainings}


def nitrogen(options):
    molecule = Molecule.named("N2")
    ours = OrbitalNet(molecule)
    trainings = {
        "compiled": Training(ours, molecule, options.device),
        "torch": InTorch(OrbitalNet(molecule), molecule, options.device),
        "plain": Training(Plain(molecule), molecule, options.device),
    }
    if options.other:
        file, _, name = options.other.rpartition(":")
        other = runpy.run_path(file)[name](molecule)
        for each, parameter in other.named_parameters():
            parameter.requires_grad_(each not in options.frozen)
        trainings |= {
            f"other, {n} proposals": Training(other, molecule, options.device, proposals=n) for n in options.proposals
        }
    found = in_turns(trainings, 30)
    for name, each in trainings.items():
        tau = estimate_energy(each.model, each.hamiltonian, each.sampler, 60).tau
        phases = ", ".join(f"{phase} {1000 * seconds:.0f} ms" for phase, seconds in found[name].items())
        print(
            f"N2, {name}: {phases}; tau {tau:.1f}; {found[name]['step'] / found['compiled']['step']:.1f} times as long"
        )
    if shortcuts := ours.electron_shortcuts():
        x = trainings["compiled"].sampler.sample(ours)
        rows, points = torch.arange(len(x), device=x.device), x[:, :1] + torch.randn(len(x), 12, 3).to(x)
        with torch.no_grad():
            works = {
                "a forward pass": (lambda: ours(x), 1),
                "a compiled one": (lambda: shortcuts.signed(x), 1),
                "a move of one electron": (lambda: shortcuts.sweep(x, x.flip(0), x[..., 0]), x.shape[1]),
                "a ratio": (lambda: shortcuts.ratios(x, rows, 0 * rows, points), 12),
            }
            for name, (work, count) in works.items():
                print(f"{name}: {1e6 * harness.median_seconds(work, 20) / count / len(x):.1f} µs")


def chains(options):
    molecules = {n: Molecule([("H", (0, 0, 1.8 * i)) for i in range(n)], unit="bohr") for n in (10, 20, 40)}
    trainings = {n: Training(OrbitalNet(each), each, options.device, burn_in=20) for n, each in molecules.items()}
    times = {n: each["step"] / 256 for n, each in in_turns(trainings, 5).items()}
    print(*(f"H{n}: {1000 * each:.2f} ms for a sample" for n, each in times.items()), sep="\n")
    power = statistics.linear_regression([*map(math.log, times)], [*map(math.log, times.values())]).slope
    print(f"That is the power {power:.2f} of the electrons.")


def spin(options):
    """Time the penalty on the total spin beside a step, for a run in which it is on at every step."""
    molecules = {
        "singlet carbon": (Molecule.named("C", multiplicity=1), 512),
        "H6 at 3.6 Bohr": (Molecule([("H", (0, 0, 3.6 * i)) for i in range(6)], unit="bohr"), 512),
        "N2": (Molecule.named("N2"), 1024),
        "N2 at 4 Bohr": (Molecule([("N", (0, 0, 0)), ("N", (0, 0, 4))], unit="bohr"), 1024),
    }
    for name, (molecule, walkers) in molecules.items():
        training = Training(OrbitalNet(molecule), molecule, options.device, walkers, proposals=20, burn_in=20)
        training.optimizer = PrimeSR(training.model.parameters(), "auto", clip_scale="mad")
        x, excess = training.sampler.sample(training.model), SpinExcess(training.hamiltonian)
        with torch.no_grad():
            penalty = harness.median_seconds(partial(excess.local_values, training.model, x), 5, options.device)
        step = min(harness.seconds(training.auto_step, options.device)[0] for _ in range(12))
        print(f"{name}: {1000 * penalty:.1f} ms beside a step of {1000 * step:.0f} ms, or {penalty / step:.0%}")


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("parts", nargs="*", default=["nitrogen", "chains", "spin"])
    parser.add_argument("--other", metavar="FILE.py:Class")
    parser.add_argument("--frozen", nargs="*", default=[], metavar="NAME")
    parser.add_argument("--proposals", nargs="*", type=int, default=[10], help="of the other network")
    options = parser.parse_args()
    torch.manual_seed(0)
    for part in options.parts:
        {"nitrogen": nitrogen, "chains": chains, "spin": spin}[part](options)
