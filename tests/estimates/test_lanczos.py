"""A Lanczos step on states that vanish where the Hamiltonian leads, against dense vectors."""

import numpy as np
import pytest

from tests.helpers import Amplitudes
from torch_prime_sr import Lattice, lanczos_step
from torch_prime_sr.hamiltonians import Hubbard
from torch_prime_sr.samplers import DirectSampler, FullSum


def without_double_occupancy(hamiltonian, log_penalty):
    x, n_sites = hamiltonian.space.states(), hamiltonian.space.n_sites
    ground = np.linalg.eigh(hamiltonian.to_sparse().toarray())[1][:, 0]
    return ground * np.where((x[:, :n_sites] * x[:, n_sites:]).sum(1) > 0, np.exp(log_penalty), 1)


@pytest.mark.parametrize(("make", "log_penalty"), [(FullSum, -np.inf), (DirectSampler, -np.inf), (DirectSampler, -30)])
def test_a_lanczos_step_reaches_the_states_where_psi_vanishes(make, log_penalty):
    hamiltonian = Hubbard(Lattice.chain(4, periodic=False), 4, 2, 2)
    psi, matrix = without_double_occupancy(hamiltonian, log_penalty), hamiltonian.to_sparse().toarray()
    basis = np.linalg.qr(np.stack([psi, matrix @ psi], 1))[0]
    levels, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
    found = lanczos_step(Amplitudes(hamiltonian.space, psi), hamiltonian, make(hamiltonian), 1)
    assert found.mean == pytest.approx(levels[0])
    assert found.variance == pytest.approx(np.linalg.norm(matrix @ basis @ vectors[:, 0]) ** 2 - levels[0] ** 2)


def test_it_is_refused_where_those_cannot_be_listed(monkeypatch):
    monkeypatch.setattr("torch_prime_sr.operators._symmetries._MOST_STATES", 10)
    hamiltonian = Hubbard(Lattice.chain(4, periodic=False), 4, 2, 2)
    model = Amplitudes(hamiltonian.space, without_double_occupancy(hamiltonian, -np.inf))
    with pytest.raises(ValueError, match="100% of the variance of the energy lies on states where ψ is zero"):
        lanczos_step(model, hamiltonian, DirectSampler(hamiltonian), 1)
