"""A Lanczos step on states with zeros and nodes, against dense vectors."""

import numpy as np
import pytest

from tests.helpers import Amplitudes, randomised
from torch_prime_sr import Lattice, lanczos_step
from torch_prime_sr.hamiltonians import Heisenberg, Hubbard, TransverseFieldIsing
from torch_prime_sr.models import RBM
from torch_prime_sr.samplers import DirectSampler, FullSum, LatticeSampler


class Independent:
    """Draws single states from a vector of amplitudes."""

    weights = None

    def __init__(self, hamiltonian, psi):
        self.states, self.chances, self.random = (
            hamiltonian.space.states(),
            psi**2 / (psi @ psi),
            np.random.default_rng(0),
        )

    def sample(self, model):
        return self.states[self.random.choice(len(self.states), 500, p=self.chances)]


def dense_step(hamiltonian, psi):
    matrix = hamiltonian.to_sparse().toarray()
    basis = np.linalg.qr(np.stack([psi, matrix @ psi], 1))[0]
    levels, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
    return levels[0], np.linalg.norm(matrix @ basis @ vectors[:, 0]) ** 2 - levels[0] ** 2


def without_double_occupancy(hamiltonian, log_penalty):
    x, n_sites = hamiltonian.space.states(), hamiltonian.space.n_sites
    ground = np.linalg.eigh(hamiltonian.to_sparse().toarray())[1][:, 0]
    return ground * np.where((x[:, :n_sites] * x[:, n_sites:]).sum(1) > 0, np.exp(log_penalty), 1)


@pytest.mark.parametrize(("make", "log_penalty"), [(FullSum, -np.inf), (DirectSampler, -np.inf), (Independent, -30)])
def test_a_lanczos_step_reaches_the_states_where_psi_vanishes(make, log_penalty):
    hamiltonian = Hubbard(Lattice.chain(4, periodic=False), 4, 2, 2)
    psi = without_double_occupancy(hamiltonian, log_penalty)
    sampler = make(hamiltonian, psi) if make is Independent else make(hamiltonian)
    found = lanczos_step(Amplitudes(hamiltonian.space, psi), hamiltonian, sampler, 1)
    assert (found.mean, found.variance) == pytest.approx(dense_step(hamiltonian, psi))


def test_its_energy_holds_where_those_cannot_be_listed(monkeypatch):
    monkeypatch.setattr("torch_prime_sr.operators._symmetries._MOST_STATES", 10)
    hamiltonian = Hubbard(Lattice.chain(4, periodic=False), 4, 2, 2)
    psi = without_double_occupancy(hamiltonian, -np.inf)
    with pytest.warns(RuntimeWarning, match="100% of the variance of the energy lies on states where ψ is zero"):
        found = lanczos_step(Amplitudes(hamiltonian.space, psi), hamiltonian, Independent(hamiltonian, psi), 10)
    assert found.mean == pytest.approx(dense_step(hamiltonian, psi)[0], abs=4 * found.error)
    assert 0 < found.error < 0.05


def test_its_error_bars_hold_beside_nodes_when_few_samples_are_chosen(monkeypatch):
    monkeypatch.setattr("torch_prime_sr._estimates.powers._LOCAL_ENERGIES", 1)
    hamiltonian = Heisenberg(Lattice.chain(10), j2=0.8)
    psi = np.linalg.eigh(hamiltonian.to_sparse().toarray())[1][:, 0]
    psi = psi + 0.01 * np.random.default_rng(0).normal(size=len(psi))
    model, sampler = Amplitudes(hamiltonian.space, psi), Independent(hamiltonian, psi)
    (energy, variance), steps = (
        dense_step(hamiltonian, psi),
        [lanczos_step(model, hamiltonian, sampler, 2) for _ in range(30)],
    )
    scores = np.array([(step.mean - energy) / step.error for step in steps])
    assert abs(scores.mean()) < 0.6 < scores.std() < 1.5
    assert np.mean([step.variance for step in steps]) == pytest.approx(variance, rel=0.1)


def test_a_diagonal_hamiltonian_gets_a_step_too():
    hamiltonian, psi = TransverseFieldIsing(Lattice.chain(6), 0.0), np.linspace(1, 2, 64)
    found = lanczos_step(Amplitudes(hamiltonian.space, psi), hamiltonian, Independent(hamiltonian, psi), 10)
    assert found.mean == pytest.approx(dense_step(hamiltonian, psi)[0], abs=4 * found.error)
    assert found.error < 0.1


def test_only_a_few_samples_get_the_local_energies_of_all_their_neighbours(monkeypatch):
    hamiltonian, rows = TransverseFieldIsing(Lattice.square(8), 3.0), []
    ratios = type(hamiltonian.connections).ratios
    monkeypatch.setattr(type(hamiltonian.connections), "ratios", lambda *own: rows.append(len(own[2])) or ratios(*own))
    found = lanczos_step(randomised(RBM(64, 1), 0.01), hamiltonian, LatticeSampler(hamiltonian, 200, seed=0), 2)
    assert found.mean < found.before[0] - 4 * found.error
    assert 2 * 400 < sum(rows) < 9 * 400
