"""How often GFMC lies within two error bars of diagonalisation, on small problems without signs.

Each problem has a poor model, an RBM after two steps of training, and a good one, after thirty. Each is projected with
many seeds, and measures its energy and one diagonal observable.
"""

import warnings
from collections import Counter

import harness
import numpy as np
import scipy.sparse.linalg
import torch

from torch_prime_sr import Lattice, PrimeSR, gfmc, log_derivatives
from torch_prime_sr.hamiltonians import BoseHubbard, Heisenberg, TransverseFieldIsing
from torch_prime_sr.models import RBM
from torch_prime_sr.operators import number, sz
from torch_prime_sr.samplers import FullSum, LatticeSampler

PROBLEMS = {
    "Ising ring of 10 at h = 1": lambda: TransverseFieldIsing(Lattice.chain(10)),
    "Heisenberg 3×4, open": lambda: Heisenberg(Lattice.square(3, 4, periodic=False)),
    "XXZ ring of 12 at Δ = 0.5": lambda: Heisenberg(Lattice.chain(12), delta=0.5),
    "Spin-1 ring of 6": lambda: Heisenberg(Lattice.chain(6), spin=1),
    "Six bosons on a ring of 6 at U = 4": lambda: BoseHubbard(Lattice.chain(6), 4.0, 6, 4),
}
STEPS = {"poor": 2, "good": 30}


def trained(hamiltonian, n_steps, device):
    """Return the model and its energy."""
    torch.manual_seed(0)
    model, sampler = RBM(hamiltonian.space, 1).to(device), FullSum(hamiltonian)
    optimizer = PrimeSR(model.parameters(), "auto")
    for _ in range(n_steps):
        samples = sampler.draw(model)
        energies = lambda samples=samples: hamiltonian.local_energy(model, samples)  # noqa: E731
        optimizer.step(jacobian=log_derivatives(model, samples), local_energies=energies)
    samples = sampler.draw(model)
    return model, float(samples.weights @ hamiltonian.local_energy(model, samples))


def exact_values(hamiltonian, observable):
    (energy,), vectors = scipy.sparse.linalg.eigsh(hamiltonian.to_sparse(), 1, which="SA")
    return energy, vectors[:, 0] ** 2 @ observable.connections.matrix_elements(hamiltonian.basis_states())[0].numpy()


def score(name, quality, options):
    hamiltonian, caveats, deviations = PROBLEMS[name](), Counter(), []
    local = number if isinstance(hamiltonian, BoseHubbard) else sz
    observable = local(hamiltonian.space, 0) * local(hamiltonian.space, 2)
    (model, own), exact = trained(hamiltonian, STEPS[quality], options.device), exact_values(hamiltonian, observable)
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        sampler = LatticeSampler(hamiltonian, 256, power="auto", seed=seed)
        with warnings.catch_warnings(action="ignore"):
            result = gfmc(model, hamiltonian, sampler, n_jumps=options.jumps, seed=seed, observables={"a": observable})
        caveats.update(caveat[:30] for caveat in result.caveats)
        found = result, result.observables["a"]
        deviations.append([(part.mean - value) / part.error for part, value in zip(found, exact, strict=True)])
    inside, means = (abs(np.array(deviations)) < 2).sum(0), np.mean(deviations, 0)
    print(
        f"{name}, {quality} ({1 - own / exact[0]:.0e} off): {inside[0]} energies and {inside[1]} observables of "
        f"{options.seeds}. Mean deviations {means[0]:+.2f} and {means[1]:+.2f} error bars. Caveats {dict(caveats)}",
        flush=True,
    )


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jumps", type=int, default=500_000, help="of each projection")
    parser.add_argument("--only", choices=STEPS, help="one kind of model")
    options = parser.parse_args()
    for name in PROBLEMS:
        for quality in [options.only] if options.only else STEPS:
            score(name, quality, options)
