import numpy as np
import pytest
import torch

from tests.helpers import Opaque, kronecker_matrix, random_rbm, random_spins, state_indices
from torch_prime_sr import Lattice, memory_budget
from torch_prime_sr.hamiltonians import Heisenberg, TransverseFieldIsing

STAR = Lattice(5, [(0, 1), (0, 2), (0, 3), (3, 4)])
HAMILTONIANS = [
    TransverseFieldIsing(Lattice.chain(5), field=0.7, coupling=-1.3),
    TransverseFieldIsing(Lattice.square(2, 3, periodic=False), field=-2.0),
    TransverseFieldIsing(STAR, field=0.0),
    Heisenberg(Lattice.chain(8), coupling=0.5),
    Heisenberg(STAR),
    Heisenberg(Lattice.square(2, 4), magnetization=None),
    Heisenberg(Lattice.chain(6), magnetization=-2),
    Heisenberg(Lattice.chain(5), coupling=-1.0),
]


def unrotated_matrix(hamiltonian):
    bonds, coupling = hamiltonian.lattice.bonds, hamiltonian.coupling
    if isinstance(hamiltonian, Heisenberg):
        terms = [(coupling, 2 * letter, bond) for bond in bonds for letter in "XYZ"]
    else:
        terms = [(-coupling, "ZZ", bond) for bond in bonds]
        terms += [(-hamiltonian.field, "X", (site,)) for site in range(hamiltonian.n_sites)]
    rows = state_indices(hamiltonian.basis_states())
    return kronecker_matrix(hamiltonian.n_sites, terms)[np.ix_(rows, rows)]


@pytest.mark.parametrize("hamiltonian", HAMILTONIANS)
def test_matrix_is_the_kronecker_sum_in_a_basis_without_signs(hamiltonian):
    expected, matrix = unrotated_matrix(hamiltonian), hamiltonian.to_sparse().toarray()
    signs = hamiltonian.basis_states()[:, sorted(hamiltonian.rotated_sites)].prod(1).numpy()
    np.testing.assert_allclose(matrix, signs[:, None] * expected * signs, atol=1e-12)
    assert (matrix - np.diag(matrix.diagonal())).max() <= 0
    lowest = np.linalg.eigvalsh(expected)[0]
    assert (hamiltonian.ground_state_energy(), hamiltonian.reference_energy().energy) == pytest.approx((lowest, lowest))


@pytest.mark.parametrize("hamiltonian", HAMILTONIANS)
@pytest.mark.usefixtures("backend")
def test_local_energies_match_the_matrix_on_every_path(hamiltonian):
    model, states = random_rbm(hamiltonian.n_sites), hamiltonian.basis_states()
    psi = model(states).detach().exp().numpy()
    expected = hamiltonian.to_sparse() @ psi / psi
    for each in (model, Opaque(model)):
        np.testing.assert_allclose(hamiltonian.local_energy(each, states), expected, rtol=1e-11, atol=1e-11)
        with torch.inference_mode(), memory_budget(100_000):
            np.testing.assert_allclose(hamiltonian.local_energy(each, states.clone()), expected, rtol=1e-11, atol=1e-11)
    single = hamiltonian.local_energy(model.float(), states.float())
    assert single.dtype == torch.float32
    np.testing.assert_allclose(single, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("hamiltonian", "published"),
    [
        (TransverseFieldIsing(Lattice.chain(10)), -12.784906442999),
        (Heisenberg(Lattice.chain(20)), -35.617546119506),
        (Heisenberg(Lattice.square(4), coupling=2.0), 2 * -44.9139328),
    ],
)
def test_lanczos_and_references_match_varbench(hamiltonian, published):
    assert hamiltonian.ground_state_energy() == pytest.approx(published, abs=2e-7)
    assert hamiltonian.reference_energy().energy == pytest.approx(published, abs=1e-10)


@pytest.mark.parametrize(
    ("n_sites", "field", "coupling"), [(3, 0.4, 1), (7, -2, 0.5), (8, 1, -1), (7, 0.3, -1), (2, 1, 1)]
)
def test_the_closed_form_is_used_only_where_it_holds(n_sites, field, coupling):
    ring = TransverseFieldIsing(Lattice.chain(n_sites), field, coupling)
    assert ring.reference_energy().energy == pytest.approx(ring.ground_state_energy(), abs=1e-10)


def test_references_beyond_lanczos_need_the_exact_problem():
    assert TransverseFieldIsing(Lattice.chain(32)).reference_energy().energy == pytest.approx(-40.760032494192)
    assert TransverseFieldIsing(Lattice.square(6), 3.0).reference_energy().energy == -115.232707303718
    assert TransverseFieldIsing(Lattice.square(6), 3.1).reference_energy() is None
    assert Heisenberg(Lattice.square(6, periodic=False)).reference_energy() is None
    assert Heisenberg(Lattice.square(4, 9)).reference_energy() is None
    assert Heisenberg(Lattice.square(6), magnetization=2).reference_energy() is None


@pytest.mark.parametrize(("field", "side"), [(2.0, 4), (3.0, 6), (4.0, 4)])
def test_our_own_references_say_so_and_lie_just_above_a_smaller_lattices(field, side):
    own, exact = (TransverseFieldIsing(Lattice.square(each), field).reference_energy() for each in (10, side))
    assert "not published, but from this library" in own.source
    assert 0 < own.energy / 100 - exact.energy / side**2 < 0.006


@pytest.mark.parametrize("hamiltonian", [Heisenberg(Lattice.chain(5)), Heisenberg(Lattice.chain(4), sign_rule=False)])
def test_a_positive_model_is_warned_once_where_signs_remain(hamiltonian):
    model, states = random_rbm(hamiltonian.n_sites), hamiltonian.basis_states()
    with pytest.warns(UserWarning, match="changes sign"):
        hamiltonian.local_energy(model, states)
    hamiltonian.local_energy(model, states)


@pytest.mark.parametrize("n_sites", [40, 100, 2000])
def test_an_exact_calculation_that_cannot_fit_is_refused(n_sites):
    with pytest.raises(MemoryError, match=rf"Spins\({n_sites}.*GB"):
        TransverseFieldIsing(Lattice.chain(n_sites)).ground_state_energy()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Heisenberg(Lattice.chain(5), magnetization=0), "No state of 5 spins"),
        (lambda: Heisenberg(Lattice.chain(5), sign_rule=True), "bipartite"),
        (lambda: TransverseFieldIsing(Lattice.chain(5), field=float("nan")), "field"),
        (lambda: TransverseFieldIsing(10), "must be a Lattice"),
        (lambda: HAMILTONIANS[0].local_energy(random_rbm(5), random_spins(3, 6)), r"shape \(n, 5\)"),
        (lambda: HAMILTONIANS[0].local_energy(random_rbm(6), random_spins(3, 5)), "RBM has 6 sites"),
        (lambda: HAMILTONIANS[0].local_energy(random_rbm(5), torch.zeros(3, 5).double()), r"\+1 and -1"),
        (lambda: HAMILTONIANS[3].local_energy(random_rbm(8), torch.ones(3, 8).double()), "outside.*sector"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
