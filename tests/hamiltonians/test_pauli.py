import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import Opaque, exact_energy, kronecker_matrix, random_rbm, state_indices, train
from torch_prime_sr import Lattice, PrimeSR
from torch_prime_sr.hamiltonians import Heisenberg, PauliHamiltonian
from torch_prime_sr.samplers import FullSum

STRINGS = st.tuples(st.floats(-2, 2), st.text("IXYZ", max_size=4), st.permutations(range(4)))
SUMS = st.lists(STRINGS.map(lambda term: (term[0], term[1], term[2][: len(term[1])])), max_size=6)
TWISTED = [(1.0, "XY", (0, 1)), (-1.0, "YX", (0, 1)), (0.1 + 0.2, "XX", (1, 2)), (0.3, "YY", (2, 1)), (0.4, "Z", (0,))]


@given(terms=SUMS)
def test_any_sum_is_its_kronecker_matrix_on_every_path(terms):
    torch.manual_seed(0)
    hamiltonian, expected = PauliHamiltonian(4, terms), kronecker_matrix(4, terms)
    np.testing.assert_allclose(hamiltonian.to_sparse().toarray(), expected, atol=1e-12)
    model, states = random_rbm(4, dtype=torch.complex128), hamiltonian.basis_states()
    psi = model(states).detach().exp().numpy()
    for each in (model, Opaque(model)):
        np.testing.assert_allclose(hamiltonian.local_energy(each, states), expected @ psi / psi, atol=1e-9)


def test_a_complex_model_finds_a_complex_ground_state_in_its_sector():
    hamiltonian, model = PauliHamiltonian(3, TWISTED, magnetization=1), random_rbm(3, scale=0.1, dtype=torch.complex128)
    rows = state_indices(hamiltonian.basis_states())
    lowest = np.linalg.eigvalsh(kronecker_matrix(3, TWISTED)[np.ix_(rows, rows)])[0]
    train(model, hamiltonian, FullSum(hamiltonian), PrimeSR(model.parameters(), lr=0.1), 150)
    assert (hamiltonian.ground_state_energy(), exact_energy(model, hamiltonian)) == pytest.approx((lowest, lowest))


def test_lanczos_finds_a_ground_state_energy_of_exactly_zero():
    terms = [(value, letter, (site,)) for site in range(8) for value, letter in ((1, "I"), (-1, "Z"))]
    terms += [(0.2, letters, bond) for bond in Lattice.chain(8).bonds for letters in ("XX", "YY")]
    assert PauliHamiltonian(8, terms).ground_state_energy() == pytest.approx(0, abs=1e-9)


def test_rotating_by_hand_gives_the_built_in_model():
    ring = Lattice.chain(6)
    terms = [(1, 2 * letter, bond) for bond in ring.bonds for letter in "XYZ"]
    own = PauliHamiltonian(6, terms, 0, rotated_sites=[1, 3, 5])
    assert (own.to_sparse() != Heisenberg(ring).to_sparse()).nnz == 0
    assert (own.needs_signs, PauliHamiltonian(6, terms, 0).needs_signs) == (False, True)


@pytest.mark.parametrize(
    ("hamiltonian", "needs_signs"),
    [
        (Heisenberg(Lattice.chain(8), j2=0.2), True),
        (Heisenberg(Lattice.chain(8), j2=-0.2), False),
        (Heisenberg(Lattice.triangular(3)), True),
        (Heisenberg(Lattice.honeycomb(2)), False),
        (PauliHamiltonian(2, [(-1, "X", (0,)), (0.5, "XZ", (0, 1))]), False),
        (PauliHamiltonian(2, [(-1, "X", (0,)), (1.5, "XZ", (0, 1))]), True),
        (PauliHamiltonian(2, [(-1, "Y", (0,))]), True),
    ],
)
def test_signs_are_reported_exactly_where_the_matrix_has_them(hamiltonian, needs_signs):
    matrix = hamiltonian.to_sparse().toarray()
    off_diagonal = matrix - np.diag(matrix.diagonal())
    assert hamiltonian.needs_signs == needs_signs == bool((off_diagonal != -abs(off_diagonal)).any())


def test_next_neighbours_give_known_energies():
    assert Heisenberg(Lattice.chain(10), j2=0.5).ground_state_energy() == pytest.approx(-15)  # Majumdar and Ghosh.
    frustrated = Heisenberg(Lattice.square(4), j2=0.5)
    assert frustrated.ground_state_energy() == pytest.approx(frustrated.reference_energy().energy, abs=1e-9)
    assert "VarBench" in frustrated.reference_energy().source


@pytest.mark.parametrize(
    ("terms", "magnetization", "message"),
    [
        ([(1j, "XY", (0, 1))], None, "not Hermitian"),
        ([(1j, "XY", (0, 1)), (-1j, "XY", (1, 0))], None, "not Hermitian"),
        ([(1, "X", (0,))], 1, "does not conserve"),
        ([(1, "XX", (0, 1)), (0.9, "YY", (0, 1))], 1, "does not conserve"),
        ([(1, "XX", (0, 0))], None, "same site twice"),
        ([(1, "XX", (0, 3))], None, "out of range"),
        ([(1, "XQ", (0, 1))], None, "letters"),
        ([(1, "XX", (0,))], None, "for each of its sites"),
        ([("XX", (0, 1))], None, "A term is"),
        ([(float("nan"), "X", (0,))], None, "finite"),
    ],
)
def test_bad_sums_are_named(terms, magnetization, message):
    with pytest.raises(ValueError, match=message):
        PauliHamiltonian(3, terms, magnetization)


def test_imaginary_parts_may_cancel_and_j2_needs_next_bonds():
    assert PauliHamiltonian(2, [(1 + 1j, "XY", (0, 1)), (1 - 1j, "YX", (1, 0))]).ground_state_energy() == pytest.approx(
        -2
    )
    with pytest.raises(ValueError, match="next_bonds"):
        Heisenberg(Lattice(3, [(0, 1)]), j2=0.5)
