"""The lowest level at each wavevector of a small ring, from a projected RBM and a full sum, beside diagonalisation."""

import math
import warnings
from functools import partial

import harness
import numpy as np
import torch

from torch_prime_sr import Lattice, PrimeSR, cooldown_schedule, estimate_energy, log_derivatives
from torch_prime_sr.hamiltonians import Heisenberg, TransverseFieldIsing
from torch_prime_sr.models import RBM, Symmetrized
from torch_prime_sr.samplers import FullSum

PROBLEMS = {
    "Heisenberg ring of 8": Heisenberg(Lattice.chain(8)),
    "Heisenberg ring of 7": Heisenberg(Lattice.chain(7)),
    "Critical Ising ring of 6": TransverseFieldIsing(Lattice.chain(6)),
}


def exact_level(hamiltonian, wavevector):
    states = hamiltonian.basis_states()
    shift = (states.roll(-1, 1)[:, None] == states).all(2).double().numpy()
    # Zero only on the wanted states. It lifts all others above the spectrum.
    miss = shift - np.exp(-1j * wavevector) * np.eye(len(states))
    return np.linalg.eigvalsh(hamiltonian.to_sparse().toarray() + 1e3 * miss.conj().T @ miss)[0]


def trained_level(hamiltonian, wavevector, lr, steps, device):
    rbm = RBM(hamiltonian.n_sites, dtype=torch.complex128)
    model, sampler = Symmetrized(rbm, hamiltonian.lattice, wavevector=wavevector).to(device), FullSum(hamiltonian)
    optimizer = PrimeSR(model.parameters(), lr)
    schedule = cooldown_schedule(optimizer, steps) if lr == "auto" else None
    for _ in range(steps):
        states = sampler.sample(model)
        energies = partial(hamiltonian.local_energy, model, states)
        optimizer.step(jacobian=log_derivatives(model, states), local_energies=energies, weights=sampler.weights)
        if schedule:
            schedule.step()
    return estimate_energy(model, hamiltonian, sampler).mean


if __name__ == "__main__":
    options = harness.parser(__doc__, steps=300).parse_args()
    warnings.filterwarnings("ignore", "The model's symmetry confines it")
    torch.manual_seed(0)
    for name, hamiltonian in PROBLEMS.items():
        wavevectors = [math.tau * index / hamiltonian.n_sites for index in range(hamiltonian.n_sites // 2 + 1)]
        for lr in ("auto", 0.02):
            found = [trained_level(hamiltonian, each, lr, options.steps, options.device) for each in wavevectors]
            errors = [
                abs(level / exact_level(hamiltonian, each) - 1) for level, each in zip(found, wavevectors, strict=True)
            ]
            print(f"{name}, lr={lr}: relative errors", *(f"{each:.1e}" for each in errors), flush=True)
