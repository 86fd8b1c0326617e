"""How a run on the projected RBM fails: a state that no walker visits gains weight, while the batch looks healthy.

Prints the exact energy, summed over all states, beside what the batch shows at the run's worst step. The rival takes
steps of a fixed length of 0.1, which suits a plain RBM.
"""

from functools import partial

import harness
import torch
from suite_problems import PROBLEMS

from torch_prime_sr import PrimeSR, cooldown_schedule, log_derivatives

METHODS = {"fixed length": partial(PrimeSR, lr=0.03, norm_constraint=0.01), "auto": partial(PrimeSR, lr="auto")}
SETTLED = 40


def orbits(hamiltonian):
    """Return one state for each set that the lattice's symmetries connect, and the set that each state is in."""
    states = hamiltonian.basis_states()
    digits = 2.0 ** torch.arange(hamiltonian.n_sites, dtype=states.dtype)
    codes = torch.stack([states[:, image] @ digits for image in hamiltonian.lattice.symmetries()]).amin(0)
    distinct, orbit = codes.unique(return_inverse=True)
    return states.new_zeros(len(distinct), hamiltonian.n_sites).index_copy_(0, orbit, states), orbit


def history(method, seed, steps, device):
    """Yield each step's exact and sampled relative error, and its largest Jacobian row over the median one."""
    model, hamiltonian, sampler = PROBLEMS["j1j2-projected"].build(seed)
    matrix, exact = hamiltonian.to_sparse(), hamiltonian.reference_energy().energy
    representatives, orbit = orbits(hamiltonian)
    optimizer = METHODS[method](model.to(device).parameters())
    schedule = cooldown_schedule(optimizer, steps)
    for _ in range(steps):
        samples = sampler.sample(model)
        jacobian = log_derivatives(model, samples)
        rows = jacobian.dense().norm(dim=1)
        psi = model(representatives.to(device)).detach().cpu().exp()[orbit].numpy()
        energy = (psi.conj() @ (matrix @ psi) / (psi.conj() @ psi)).real
        optimizer.step(jacobian=jacobian, local_energies=partial(hamiltonian.local_energy, model, samples))
        schedule.step()
        yield 1 - energy / exact, 1 - optimizer.diagnostics.energy / exact, float(rows.max() / rows.median())


def main():
    parser = harness.parser(__doc__, steps=300)
    parser.add_argument("--seeds", type=int, default=4)
    options = parser.parse_args()
    for method in METHODS:
        for seed in range(options.seeds):
            steps = list(history(method, seed, options.steps, options.device))[SETTLED:]
            exact, sampled, row = next((step for step in steps if step[0] > 0.2), max(steps))
            print(
                f"{method}, seed {seed}: ends at {steps[-1][0]:.3f}. At its first step above 0.2, or else its worst, "
                f"the exact error is {exact:.3f}, the batch's {sampled:.3f}, and the largest row {row:.1f} medians",
                flush=True,
            )


if __name__ == "__main__":
    main()
