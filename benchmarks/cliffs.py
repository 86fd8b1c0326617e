"""Cases beside the usual path that must not be much slower than it."""

import csv
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial

import harness

WIDTH, DEPTH = 256, 8


def spellings(device):
    """A step with a user's network, whose layers are written in several ways."""
    import torch
    from torch import nn

    from torch_prime_sr import SPRING, Lattice, log_derivatives
    from torch_prime_sr.hamiltonians import TransverseFieldIsing
    from torch_prime_sr.samplers import SpinSampler

    ways = {
        "nn.Linear": lambda layer, x: layer(x),
        "x @ W.T": lambda layer, x: x @ layer.weight.T + layer.bias,
        "x @ W": lambda layer, x: x @ layer.weight + layer.bias,
        "einsum": lambda layer, x: torch.einsum("ni,oi->no", x, layer.weight) + layer.bias,
        "F.linear(x, W.T)": lambda layer, x: nn.functional.linear(x, layer.weight.T, layer.bias),
    }

    class Network(nn.Module):
        def __init__(self, way):
            super().__init__()
            self.way, self.first = way, nn.Linear(16, WIDTH)
            self.layers = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(DEPTH))

        def forward(self, spins):
            features = self.first(spins)
            for layer in self.layers:
                features = features + 0.1 * self.way(layer, features).tanh()
            return features.square().mean(-1)

    hamiltonian, steps = TransverseFieldIsing(Lattice.square(4), 3.0), {}
    for name, way in ways.items():
        model, sampler = Network(way).to(device), SpinSampler(hamiltonian, 1000, n_proposals=10, burn_in=0, seed=0)
        parts = model, sampler, SPRING(model.parameters()), hamiltonian.local_energy, log_derivatives, device
        steps[name] = partial(harness.timed_step, *parts)
    times = harness.medians([{name: step()["step"] for name, step in steps.items()} for _ in range(5)][1:])
    for name, seconds in times.items():
        print(f"  {name}: {seconds:.2f} s, {seconds / times['nn.Linear']:.2f} times nn.Linear")


def mean_steps(device, n_walkers):
    """Alternate the two optimizers, and weight auto's three kinds of step as they recur in a long run."""
    import lattice_speed

    from torch_prime_sr import SPRING, PrimeSR

    auto, spring = (
        lattice_speed.stepper("ising", make, device, n_walkers) for make in (partial(PrimeSR, lr="auto"), SPRING)
    )
    spring()
    # Steps 0 to 4 and 6 probe, 5 takes only the spectrum, and 7 neither. Later the first two kinds come once in 20.
    rows = [(auto(), spring() if n_walkers < 10_000 or index in (5, 7) else None) for index in range(8)]
    mean = (rows[5][0] + rows[6][0] + 18 * rows[7][0]) / 20
    harness.report(auto=mean, probing=rows[6][0], spring=statistics.median(each for _, each in rows if each))


def walkers(device):
    """The mean step of lr="auto" beside SPRING's, on the 10×10 Ising RBM."""
    for count in (1000, 3000, 10_000):
        found = harness.in_process(__file__, device, n_walkers=count)
        ratios = (
            f"{found['auto'] / found['spring']:.2f} times SPRING's; probing {found['probing'] / found['spring']:.2f}"
        )
        print(f"  {count} walkers: {found['auto']:.3f} s, {ratios}; {found['memory']:.2f} GB", flush=True)


def _seconds(*commands):
    start = time.perf_counter()
    running = [
        subprocess.Popen([sys.executable, *each], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        for each in commands
    ]
    statuses = [each.wait() for each in running]
    if set(statuses) - {0, 2}:
        sys.exit(f"{commands} failed.")
    return time.perf_counter() - start


def neighbours(device):
    """Two runs side by side beside one alone, by their time in training."""
    for problem in ("tfi --lattice square:6x6 --field 3", "molecule LiH --pretrain-steps 0 --burn-in 10"):
        times = []
        for n_runs in (1, 2):
            with tempfile.TemporaryDirectory() as folder:
                words = f"-m torch_prime_sr run {problem} --steps 70 --eval-batches 2 --accelerator {device}".split()
                _seconds(*([*words, "--out", f"{folder}/{run}"] for run in range(n_runs)))
                with open(f"{folder}/0/metrics.csv") as file:
                    marks = [float(row["wall_time"]) for row in csv.DictReader(file)]
                times.append(marks[-5] - marks[10])
        print(f"  {problem}: {times[0]:.1f} s alone, and {times[1] / times[0]:.2f} times that beside another")


def answers(device):
    """Help, and a mistyped flag, beside `import torch`."""
    commands = {"import torch": ["-c", "import torch"]} | {
        words: ["-m", "torch_prime_sr", *words.split()] for words in ("run tfi --help", "run tfi --feild 1")
    }
    times = harness.medians([{name: _seconds(words) for name, words in commands.items()} for _ in range(3)])
    for name, seconds in times.items():
        print(f"  {name}: {seconds:.2f} s, {seconds / times['import torch']:.2f} of importing torch")


if __name__ == "__main__":
    cases = {each.__name__: each for each in (spellings, walkers, neighbours, answers)}
    parser = harness.parser(__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases))
    options = parser.parse_args()
    if options.worker:
        mean_steps(options.device, **options.worker)
    for name in () if options.worker else options.cases:
        print(cases[name].__doc__, flush=True)
        cases[name](options.device)
