import numpy as np
import pytest
import torch

from tests.helpers import Opaque, kronecker_matrix, random_rbm
from torch_prime_sr import Lattice
from torch_prime_sr.hamiltonians import Heisenberg

LATTICES = {
    "even ring": Lattice.chain(6),
    "odd ring": Lattice.chain(5),
    "open chain": Lattice.chain(7, periodic=False),
    "star": Lattice(5, [(0, site) for site in range(1, 5)]),
    "triangles": Lattice.triangular(2, 3, periodic=False),
}


@pytest.mark.parametrize("name", LATTICES)
@pytest.mark.parametrize("coupling", [1.0, -0.7])
def test_the_default_sector_and_the_reference_hold_the_ground_state_for_every_delta(name, coupling):
    lattice = LATTICES[name]
    for delta in (-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 3.0):
        axes = {"XX": 1, "YY": 1, "ZZ": delta}
        terms = [(coupling * axes[each], each, bond) for bond in lattice.bonds for each in axes]
        exact = np.linalg.eigvalsh(kronecker_matrix(lattice.n_sites, terms))[0]
        hamiltonian = Heisenberg(lattice, coupling, delta=delta)
        assert [hamiltonian.ground_state_energy(), hamiltonian.reference_energy().energy] == pytest.approx([exact] * 2)
        assert hamiltonian.needs_signs == (coupling > 0 and name in ("odd ring", "triangles"))


@pytest.mark.parametrize("options", [{"delta": 0.5}, {"delta": 2, "coupling": -1, "magnetization": 0}])
def test_no_isotropic_or_aligned_energy_is_given_for_another_problem(options):
    assert Heisenberg(Lattice.square(6), **options).reference_energy() is None


@pytest.mark.parametrize("delta", [0.0, -0.4])
def test_the_fast_path_matches_the_general_one(delta):
    hamiltonian, model = Heisenberg(Lattice.chain(6), delta=delta), random_rbm(6)
    states = hamiltonian.basis_states()
    torch.testing.assert_close(hamiltonian.local_energy(model, states), hamiltonian.local_energy(Opaque(model), states))
