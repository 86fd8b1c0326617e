"""Compare ways to sample small problems with rare states, by the error after 400 steps with 100 walkers."""

import statistics
import warnings
from functools import partial

import harness
import torch

from torch_prime_sr import Lattice, PrimeSR, cooldown_schedule, estimate_energy, log_derivatives
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.dynamics._batch import Batch
from torch_prime_sr.hamiltonians import Heisenberg, TransverseFieldIsing
from torch_prime_sr.models import RBM
from torch_prime_sr.samplers import FullSum, LatticeSampler

# Each with the hidden units for a site, and whether its RBM is complex.
PROBLEMS = {
    "Heisenberg ring of 9": (lambda: Heisenberg(Lattice.chain(9)), 2, True),
    "Heisenberg ring of 12": (lambda: Heisenberg(Lattice.chain(12)), 4, False),
    "The same with j2 = 0.4": (lambda: Heisenberg(Lattice.chain(12), j2=0.4), 2, True),
    "The same with Δ = 3": (lambda: Heisenberg(Lattice.chain(12), delta=3.0), 4, False),
    "Ising ring of 10 at h = 0.6": (lambda: TransverseFieldIsing(Lattice.chain(10), 0.6), 4, False),
    "Triangular 3×4": (lambda: Heisenberg(Lattice.triangular(3, 4)), 2, True),
}
STEPS, WALKERS = 400, 100


def error(problem, way, seed, device):
    torch.manual_seed(seed)
    make, alpha, is_complex = problem
    hamiltonian, power = make(), {"auto": "auto", "blurred": 2}.get(way) or float(way)
    model = RBM(hamiltonian.n_sites, alpha, torch.complex128 if is_complex else torch.float64).to(device)
    sampler = LatticeSampler(hamiltonian, WALKERS, power=power, seed=seed)
    optimizer, source = PrimeSR(model.parameters(), lr="auto"), AnySampler(sampler)
    schedule = cooldown_schedule(optimizer, STEPS)
    for _ in range(STEPS):
        if way == "blurred":
            with torch.no_grad():
                batch = Batch.drawn(model, source, hamiltonian.connections, torch.default_generator)
                samples = batch.weighted(model, source)
        else:
            samples = sampler.draw(model)
        energies = partial(hamiltonian.local_energy, model, samples)
        optimizer.step(jacobian=log_derivatives(model, samples), local_energies=energies)
        schedule.step()
    return 1 - estimate_energy(model, hamiltonian, FullSum(hamiltonian)).mean / hamiltonian.ground_state_energy()


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--ways", nargs="+", default=["2", "blurred", "auto"], help="powers, auto or blurred")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name, problem in PROBLEMS.items():
        errors = ([error(problem, way, seed, options.device) for seed in options.seeds] for way in options.ways)
        print(f"| {name} |", " | ".join(f"{statistics.geometric_mean(each):.1e}" for each in errors), "|", flush=True)


if __name__ == "__main__":
    main()
