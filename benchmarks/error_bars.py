"""How often a sampled energy lies within two error bars of the same model's full sum, on problems with rare states.

Each problem is trained from a few seeds, and each model is then evaluated by several new samplers.
"""

import warnings
from functools import partial

import harness
import torch

from torch_prime_sr import Lattice, PrimeSR, cooldown_schedule, estimate_energy, log_derivatives
from torch_prime_sr.hamiltonians import Heisenberg, PauliHamiltonian, TransverseFieldIsing
from torch_prime_sr.models import RBM
from torch_prime_sr.operators import sx, sz
from torch_prime_sr.samplers import FullSum, LatticeSampler
from torch_prime_sr.spaces import Spins

WALKERS, STEPS, BATCHES = 300, 200, 50


def rydberg_chain(n_sites=11):
    space = Spins(n_sites)
    excited = [sz(space, site) + 0.5 for site in range(n_sites)]
    blockade = sum((2.3 / (j - i)) ** 6 * excited[i] * excited[j] for j in range(n_sites) for i in range(j))
    return blockade - sum(sx(space, site) + 1.2 * each for site, each in enumerate(excited))


def pairs():
    bonds = Lattice.chain(12).bonds
    return PauliHamiltonian(12, [(value, axes, each) for each in bonds for value, axes in ((-1, "XX"), (-0.8, "YY"))])


PROBLEMS = {
    "Rydberg chain of 11": rydberg_chain,
    "XY ring of 12 with pair terms": pairs,
    "XXZ ring of 12 at Δ = 3": lambda: Heisenberg(Lattice.chain(12), delta=3),
    "Ising ring of 10 at h = 0.4": lambda: TransverseFieldIsing(Lattice.chain(10), 0.4),
    "Heisenberg ring of 9": lambda: Heisenberg(Lattice.chain(9)),
}


def outcomes(hamiltonian, power, seed, options):
    """Yield for each evaluation whether it is within two error bars, and whether it has a caveat."""
    torch.manual_seed(seed)
    model = RBM(hamiltonian.space, 2, torch.complex128 if hamiltonian.needs_signs else torch.float64).to(options.device)
    make = partial(LatticeSampler, hamiltonian, WALKERS, power=power)
    sampler, optimizer = make(seed=seed), PrimeSR(model.parameters(), lr="auto")
    schedule = cooldown_schedule(optimizer, STEPS)
    for _ in range(STEPS):
        samples = sampler.draw(model)
        energies = partial(hamiltonian.local_energy, model, samples)
        optimizer.step(jacobian=log_derivatives(model, samples), local_energies=energies)
        schedule.step()
    exact = estimate_energy(model, hamiltonian, FullSum(hamiltonian)).mean
    for index in range(options.evaluations):
        found = estimate_energy(model, hamiltonian, make(seed=1000 * seed + index + 100), BATCHES)
        yield abs(found.mean - exact) <= 2 * found.error, found.heavy_tails or not found.mixing


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--powers", nargs="+", default=["auto", "2"])
    parser.add_argument("--models", type=int, default=4)
    parser.add_argument("--evaluations", type=int, default=10, help="of each model")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for power in (each if each == "auto" else float(each) for each in options.powers):
        for name, make in PROBLEMS.items():
            found = [each for seed in range(options.models) for each in outcomes(make(), power, seed, options)]
            honest, flagged = sum(map(any, found)), sum(caveat for _, caveat in found)
            print(f"power {power}, {name}: of {len(found)}, {honest} are covered or flagged, and {flagged} flagged")


if __name__ == "__main__":
    main()
