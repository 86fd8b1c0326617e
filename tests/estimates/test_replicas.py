"""A Lanczos step, entropies and fidelities against dense vectors."""

import numpy as np
import pytest
import scipy.linalg
import torch

from tests.helpers import amplitudes, random_backflow, randomised
from torch_prime_sr import Lattice, lanczos_step
from torch_prime_sr.hamiltonians import BoseHubbard, Heisenberg, Hubbard, TransverseFieldIsing
from torch_prime_sr.models import RBM
from torch_prime_sr.observables import Fidelity, Renyi2, estimate_observables
from torch_prime_sr.samplers import FullSum, LatticeSampler

RING = Lattice.chain(4)
HAMILTONIANS = [
    TransverseFieldIsing(RING),
    Heisenberg(RING, spin=1),
    BoseHubbard(RING, 2.0, 3),
    Hubbard(RING, 4.0, 2, 1),
]
SAMPLERS = {
    "summed": lambda hamiltonian, seed: FullSum(hamiltonian),
    "sampled": lambda hamiltonian, seed: LatticeSampler(hamiltonian, 500, seed=seed),
    "weighted": lambda hamiltonian, seed: LatticeSampler(hamiltonian, 500, power=1, seed=seed),
}
pytestmark = [
    pytest.mark.parametrize("hamiltonian", HAMILTONIANS, ids=lambda each: type(each).__name__),
    pytest.mark.parametrize("make", SAMPLERS.values(), ids=SAMPLERS),
]


def state(hamiltonian):
    space = hamiltonian.space
    model = random_backflow(RING, 2, 1) if space.is_fermionic else randomised(RBM(space, 1, torch.complex128), 0.2)
    psi = amplitudes(model, space.states())
    return model, psi / np.linalg.norm(psi)


@pytest.mark.slow
def test_a_lanczos_step_is_the_best_of_two_krylov_vectors(hamiltonian, make):
    (model, psi), matrix = state(hamiltonian), hamiltonian.to_sparse().toarray()
    basis = scipy.linalg.orth(np.stack([psi, matrix @ psi], 1))
    levels, vectors = np.linalg.eigh(basis.conj().T @ matrix @ basis)
    before = (psi.conj() @ matrix @ psi).real
    variances = [
        np.linalg.norm(matrix @ each) ** 2 - mean**2
        for each, mean in ((psi, before), (basis @ vectors[:, 0], levels[0]))
    ]
    found = lanczos_step(model, hamiltonian, make(hamiltonian, 0), 25)
    assert found.mean == pytest.approx(levels[0], abs=4 * found.error + 1e-10)
    if not found.error:
        assert found.variance == pytest.approx(variances[1])
        assert found.extrapolated[0] == pytest.approx(np.polyfit(variances, [before, levels[0]], 1)[1])


@pytest.mark.slow
def test_the_fidelity(hamiltonian, make):
    (model, psi), (other, phi) = state(hamiltonian), state(hamiltonian)
    found = estimate_observables(model, {"F": Fidelity(other, make(hamiltonian, 1))}, make(hamiltonian, 0), 20)["F"]
    assert found.mean == pytest.approx(abs(phi.conj() @ psi) ** 2, abs=4 * found.error + 1e-10)
    assert found.error < 0.03


@pytest.mark.slow
def test_the_entropy(hamiltonian, make):
    (model, psi), space = state(hamiltonian), hamiltonian.space
    sites = [0, 2]
    inside = [site + offset for offset in range(0, space.n_modes, 4) for site in sites]
    order = inside + [mode for mode in range(space.n_modes) if mode not in inside]
    tensor = np.zeros([len(space.values)] * space.n_modes, complex)
    for levels, amplitude in zip(space.levels(space.states()).tolist(), psi, strict=True):
        filled = [mode for mode in order if levels[mode]]
        sign = np.linalg.det(np.eye(len(filled))[np.argsort(filled)]) if space.is_fermionic else 1
        tensor[tuple(levels[mode] for mode in order)] = sign * amplitude
    expected = -np.log((scipy.linalg.svdvals(tensor.reshape(len(space.values) ** len(inside), -1)) ** 4).sum())
    found = estimate_observables(model, {"S": Renyi2(sites)}, make(hamiltonian, 0), 30)["S"]
    assert found.mean == pytest.approx(expected, abs=4 * found.error + 1e-10)
    assert found.error < 0.1
