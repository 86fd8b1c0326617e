import numpy as np
import pytest
import torch

from tests.helpers import amplitudes, autograd_jacobian, exact_energy, random_backflow, train
from torch_prime_sr import Lattice, PrimeSR, cooldown_schedule, log_derivatives
from torch_prime_sr.hamiltonians import FermionHamiltonian, Hubbard
from torch_prime_sr.models import Backflow
from torch_prime_sr.samplers import FullSum

RING = Lattice.chain(6)


@pytest.mark.parametrize("counts", [(3, 3), (3, 1), (1, 0)])
@pytest.mark.parametrize("n_determinants", [1, 2])
def test_without_its_corrections_it_is_the_free_ground_state(counts, n_determinants):
    hamiltonian, model = Hubbard(RING, 0.0, *counts), Backflow(RING, *counts, n_determinants=n_determinants)
    assert exact_energy(model, hamiltonian) == pytest.approx(hamiltonian.ground_state_energy(), rel=0.02)
    model.orbitals.weight.data.zero_()
    assert exact_energy(model, hamiltonian) == pytest.approx(hamiltonian.ground_state_energy())


def test_it_serves_spinless_fermions():
    hamiltonian = FermionHamiltonian(6, [(-1, "+-", pair) for each in RING.bonds for pair in (each, each[::-1])], 3)
    assert exact_energy(Backflow(RING, 3, None), hamiltonian) == pytest.approx(-4, rel=0.02)


def test_determinants_are_summed_with_their_signs():
    model, states = random_backflow(RING, 2, 1, n_determinants=3), Hubbard(RING, 1.0, 2, 1).basis_states()[::9]
    expected = []
    for x in states:
        spins = 2 * x - 1
        entries, up, down = model.orbitals(model.features(spins)).view(3, 18), x[:6] > 0, x[6:] > 0
        total = sum(each[:12].view(6, 2)[up].det() * each[12:][down][0] for each in entries)
        expected.append((total * (spins @ model.jastrow.weight @ spins / 8).exp()).item())
    np.testing.assert_allclose(amplitudes(model, states), expected)


@pytest.mark.parametrize("n_determinants", [1, 3])
def test_its_jacobian_is_real_and_matches_autograd(n_determinants):
    model = random_backflow(RING, 3, 2, n_determinants=n_determinants)
    states = Hubbard(RING, 1.0, 3, 2).basis_states()[::40]
    torch.testing.assert_close(log_derivatives(model, states).dense(), autograd_jacobian(model, states))


@pytest.mark.slow
def test_it_trains_to_the_exact_energy():
    hamiltonian = Hubbard(Lattice.chain(5), 6.0, 3, 1)
    model = Backflow(hamiltonian.lattice, 3, 1, width=16)
    optimizer = PrimeSR(model.parameters(), lr="auto")
    train(model, hamiltonian, FullSum(hamiltonian), optimizer, 60, cooldown_schedule(optimizer, 60))
    assert exact_energy(model, hamiltonian) == pytest.approx(hamiltonian.ground_state_energy(), rel=1e-3)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="n_down is 7"):
        Backflow(RING, 1, 7)
    with pytest.raises(ValueError, match="matrices of shapes"):
        Backflow(RING, 1, 1, orbitals=[torch.ones(6, 2)] * 2)
    with pytest.raises(ValueError, match="has 12 modes"):
        Backflow(RING, 1, 1)(torch.ones(2, 6))
