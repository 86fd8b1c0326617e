"""What PRIME-SR's two signals say on the Ising ring of 10, against the number of samples and the way they are drawn.

Overlaps are between consecutive steps of SPRING at 0.99, divided by their largest possible value. The left one, between
directions in parameter space, is what the method wants to know. The right one, in sample space, is what it uses.
"""

import math
from itertools import islice, pairwise

import harness
import ising_ring
import torch

from torch_prime_sr.samplers import DirectSampler, FullSum, SpinSampler

SAMPLES = (30, 100, 300, 1000, 3000)
SAMPLERS = {
    "direct": lambda hamiltonian, n: DirectSampler(hamiltonian, n, seed=0),
    "Markov, 10 proposals": lambda hamiltonian, n: SpinSampler(hamiltonian, n, n_proposals=10, seed=0),
    "Markov, 1 proposal": lambda hamiltonian, n: SpinSampler(hamiltonian, n, n_proposals=1, seed=0),
}


def leading_subspaces(jacobian, weights):
    """Return the effective dimension, and as many leading directions among the parameters and among the samples."""
    rows = jacobian.dense()
    weights = torch.full_like(rows[:, 0], 1 / len(rows)) if weights is None else weights
    samples, values, parameters = torch.linalg.svd((rows - weights @ rows) * weights.sqrt()[:, None], False)
    dimension = float(values.square().sum() ** 2 / values.pow(4).sum())
    return dimension, parameters[: math.ceil(dimension)].T, samples[:, : math.ceil(dimension)]


def signals(hamiltonian, sampler, steps, device="cpu", last=10):
    """Return medians over the last steps, with the overlaps that unrelated subspaces of those sizes would have."""
    run = islice(ising_ring.training(hamiltonian, sampler, 0.99, steps, device), steps - last, None)
    rows = []
    for (_, *before), (dimension, *now) in pairwise(leading_subspaces(each, sampler.weights) for _, each in run):
        rows.append({"dimension": dimension})
        for side, old, new in zip(("left", "right"), before, now, strict=True):
            smaller, larger = sorted((old.shape[1], new.shape[1]))
            rows[-1][side] = float((old.T @ new).norm()) / math.sqrt(smaller)
            rows[-1][f"unrelated {side}"] = math.sqrt(larger / len(new))
    return harness.medians(rows)


if __name__ == "__main__":
    options = harness.parser(__doc__, plot="overlaps.png", steps=200).parse_args()
    figure, panels = harness.figure(1, 3)
    ring, names = ising_ring.ring(), ("dimension", "left", "right")
    full = signals(ring, FullSum(ring), options.steps, options.device)["dimension"]
    print(f"full sum: dimension {full:.2f}")
    panels[0].axhline(full, color="k", label="full sum")
    for label, make in SAMPLERS.items():
        found = [signals(ring, make(ring, n), options.steps, options.device) for n in SAMPLES]
        for n, row in zip(SAMPLES, found, strict=True):
            print(f"{label}, n = {n}:", ", ".join(f"{name} {value:.2f}" for name, value in row.items()), flush=True)
        for axes, name in zip(panels, names, strict=True):
            axes.semilogx(SAMPLES, [row[name] for row in found], "o-", label=label)
            if label == "direct" and name != "dimension":
                axes.semilogx(SAMPLES, [row[f"unrelated {name}"] for row in found], "k:", label="unrelated", zorder=3)
    for axes, title in zip(panels, ("effective dimension", "left overlap", "right overlap"), strict=True):
        axes.set(xlabel="samples n", title=title, ylim=(0, None if axes is panels[0] else 1.02))
    panels[0].legend(), panels[1].legend()
    figure.savefig(options.plot)
