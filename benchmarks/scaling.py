"""Time and peak memory of a PRIME-SR step as walkers, sites and parameters grow tenfold, and for very large networks.

The base is the 10×10 Ising model with an RBM of alpha=5, 1,000 walkers, 10 proposals and float64.
It first measures the time and memory that `prime-sr run` needs to reach its first step, at 100 and 1,000 sites.
"""

import contextlib
import tempfile
import time

import harness
import torch
from torch import nn

from torch_prime_sr import Lattice, PrimeSR, log_derivatives
from torch_prime_sr.hamiltonians import TransverseFieldIsing
from torch_prime_sr.models import RBM
from torch_prime_sr.samplers import SpinSampler

FACTORS = (1, 2, 5, 10)
# The job at a factor, and the steepest power of that factor in the algebra's time and memory.
AXES = {
    "walkers": (lambda factor: {"walkers": 1000 * factor}, 3, 2),
    "sites (500 hidden units)": (lambda factor: {"rows": 10 * factor, "alpha": 5 / factor}, 1, 1),
    "parameters": (lambda factor: {"alpha": 5 * factor}, 1, 1),
}
# Each problem at about 100 and at about 1,000 sites.
SET_UPS = {
    "tfi": ("chain:100", "chain:1000"),
    "heisenberg --model symmetric-rbm": ("square:10x10", "square:32x32"),
    "heisenberg --spin 1": ("chain:100", "chain:1000"),
    "bose-hubbard --max-occupation 2": ("square:10x10", "square:32x32"),
    "bose-hubbard": ("square:8x8", "square:10x10"),
}


class Large(nn.Module):
    """Five million parameters, whose dense Jacobian is 20 GB."""

    def __init__(self, n_sites):
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(size, 256) for size in [n_sites, *[256] * 76])

    def forward(self, spins):
        features = self.layers[0](spins)
        for layer in self.layers[1:]:
            features = features + 0.1 * layer(features).tanh()
        return features.square().mean(-1)


def work(device, walkers=1000, rows=10, alpha=5, is_large=False):
    torch.manual_seed(0)
    hamiltonian = TransverseFieldIsing(Lattice.square(4) if is_large else Lattice.square(rows, 10), 3.0)
    model = (Large(16) if is_large else RBM(hamiltonian.n_sites, alpha)).to(device)
    sampler = SpinSampler(hamiltonian, walkers, n_proposals=10, burn_in=0, seed=0)
    parts = model, sampler, PrimeSR(model.parameters()), hamiltonian.local_energy, log_derivatives, device
    if not is_large:  # Compiles the kernels.
        hamiltonian.local_energy(model, sampler.sample(model))
    steps = [harness.timed_step(*parts) for _ in range(1 if walkers > 2000 or is_large else 7)]
    harness.report(**harness.medians(steps), parameters=sum(each.numel() for each in model.parameters()))


def set_up(device, command):
    """Run a command with 8 walkers, and stop it where its first step would begin. The imports are not timed."""
    from torch_prime_sr._cli import commands  # noqa: F401
    from torch_prime_sr._cli.main import main
    from torch_prime_sr.training import VMC

    def stop(*_):
        raise KeyboardInterrupt

    VMC.on_train_start, start = stop, time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(SystemExit):
        status = main(f"run {command} --walkers 8 --accelerator {device} --out {folder}/run".split())
        assert status != 2, "The command was refused."
    harness.report(seconds=time.perf_counter() - start)


def set_ups(device):
    for problem, lattices in SET_UPS.items():
        results = (harness.in_process(__file__, device, command=f"{problem} --lattice {each}") for each in lattices)
        figures = (
            f"{lattice}: {found['seconds']:.1f} s, {found['memory']:.2f} GB"
            for lattice, found in zip(lattices, results, strict=True)
        )
        print(problem, "; ".join(figures), flush=True)


def curves(device, path):
    figure, panels = harness.figure(2, 3)
    base = harness.in_process(__file__, device)
    for (name, (job, *powers)), column in zip(AXES.items(), panels.T, strict=True):
        results = [base, *(harness.in_process(__file__, device, **job(factor)) for factor in FACTORS[1:])]
        print(
            name,
            "; ".join(
                f"×{k}: {each['step']:.2f} s, {each['memory']:.2f} GB" for k, each in zip(FACTORS, results, strict=True)
            ),
            flush=True,
        )
        for axes, key, label, power in zip(column, ("step", "memory"), ("seconds", "peak GB"), powers, strict=True):
            axes.loglog(FACTORS, [each[key] for each in results], "o-", label="measured")
            axes.loglog(FACTORS, [base[key] * k**power for k in FACTORS], "k:", label=f"the algebra: power {power}")
            axes.set_xticks(FACTORS, [f"×{factor}" for factor in FACTORS])
            axes.set_xticks([], minor=True)
            axes.set(xlabel=name, ylabel=label)
            axes.legend()
    figure.savefig(path)


def large(device):
    found = harness.in_process(__file__, device, is_large=True)
    print(f"{found['parameters']:,} parameters: {found['step']:.1f} s, {found['memory']:.2f} GB", flush=True)


if __name__ == "__main__":
    parser = harness.parser(__doc__, plot="scaling.png")
    parser.add_argument("--set-up", action="store_true", help="measure only the set-up")
    options = parser.parse_args()
    if options.worker is not None:
        (set_up if "command" in options.worker else work)(options.device, **options.worker)
    else:
        set_ups(options.device)
        if not options.set_up:
            large(options.device)
            curves(options.device, options.plot)
