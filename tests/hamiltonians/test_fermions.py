from functools import reduce

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tests.helpers import Custom, Opaque, amplitudes, random_backflow, random_rbm, state_indices
from torch_prime_sr import Lattice, estimate_energy
from torch_prime_sr.hamiltonians import FermionHamiltonian, Heisenberg, Hubbard
from torch_prime_sr.models import Backflow, SymmetricRBM, VisionTransformer
from torch_prime_sr.observables import Density, DoubleOccupancy, estimate_observables
from torch_prime_sr.samplers import FullSum

KITE = Lattice(4, [(0, 1), (1, 3), (0, 3), (0, 2)])
HOP = [(-1.0, "+-", (0, 2)), (-1.0, "+-", (2, 0))]


def jordan_wigner(n_modes, terms):
    def lowering(mode):
        factors = [np.diag([1, -1])] * mode + [np.array([[0, 1], [0, 0]])] + [np.eye(2)] * (n_modes - mode - 1)
        return reduce(np.kron, factors)

    def operator(letter, mode):
        return {"-": lowering(mode), "+": lowering(mode).T, "n": lowering(mode).T @ lowering(mode)}[letter]

    return sum(value * reduce(np.matmul, map(operator, letters, modes)) for value, letters, modes in terms)


def assert_has_matrix(hamiltonian, terms):
    rows = state_indices(1 - 2 * hamiltonian.basis_states())
    expected = jordan_wigner(hamiltonian.n_modes, terms)[np.ix_(rows, rows)]
    np.testing.assert_allclose(hamiltonian.to_sparse().toarray(), expected, atol=1e-12)


@pytest.mark.parametrize("lattice", [KITE, Lattice.chain(4)])
@pytest.mark.parametrize("counts", [(2, 2), (3, 1), (0, 2), (4, 1)])
def test_hubbard_matches_jordan_wigner_matrices(lattice, counts):
    hops = [(i + shift, j + shift) for i, j in lattice.bonds for shift in (0, 4)]
    terms = [(-0.7, "+-", pair) for hop in hops for pair in (hop, hop[::-1])]
    assert_has_matrix(Hubbard(lattice, 3.0, *counts, hopping=0.7), terms + [(3.0, "nn", (i, i + 4)) for i in range(4)])


@st.composite
def hermitian_terms(draw):
    terms = []
    for letters in draw(
        st.lists(st.sampled_from(["n", "+-", "-+", "+n-", "++--", "+-+-", "-++-"]), min_size=1, max_size=6)
    ):
        modes = [draw(st.integers(0, 4)) for _ in letters]
        value = complex(draw(st.integers(-9, 9)), draw(st.integers(-9, 9))) / 7
        conjugate = letters[::-1].translate(str.maketrans("+-", "-+"))
        terms += [(value, letters, modes), (value.conjugate(), conjugate, modes[::-1])]
    return terms


@given(hermitian_terms(), st.integers(1, 4))
def test_any_terms_match_jordan_wigner_matrices_and_so_do_their_local_energies(terms, n_particles):
    hamiltonian, model = FermionHamiltonian(5, terms, n_particles), random_rbm(5, dtype=torch.complex128)
    assert_has_matrix(hamiltonian, terms)
    states = hamiltonian.basis_states()
    psi = amplitudes(model, states)
    np.testing.assert_allclose(hamiltonian.local_energy(model, states), hamiltonian.to_sparse() @ psi / psi, atol=1e-9)


class WithGutzwiller(Backflow):
    def forward(self, x):
        return super().forward(x) - (x[:, :4] * x[:, 4:]).sum(1)


@pytest.mark.parametrize("kind", [Backflow, WithGutzwiller])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_local_energies_take_the_sign_from_signed_and_stay_real(kind, dtype):
    hamiltonian, model = Hubbard(KITE, 4.0, 2, 1), random_backflow(KITE, 2, 1, kind=kind, dtype=dtype)
    states = hamiltonian.basis_states(dtype)
    psi, energies = amplitudes(model, states), hamiltonian.local_energy(model, states)
    assert energies.dtype == dtype
    assert psi.min() < 0 < psi.max()
    np.testing.assert_allclose(energies.numpy() * psi, hamiltonian.to_sparse() @ psi, atol=1e-4 * abs(psi).max())


def test_exact_energies():
    assert Hubbard(Lattice.chain(2), 6.0, 1, 1).ground_state_energy() == pytest.approx(3 - 13**0.5)
    free = Hubbard(Lattice.triangular(3, 2), 0.0, 3, 2, hopping=-2.0)
    assert free.reference_energy().energy == pytest.approx(free.ground_state_energy())
    assert Hubbard(Lattice.square(4), 8.0, 5, 5, 2.0).reference_energy().energy == pytest.approx(2 * -19.580937525419)
    assert Hubbard(Lattice.square(4, periodic=False), 4.0, 5, 5).reference_energy() is None


def test_spinless_fermions_have_their_published_energy():
    bonds = Lattice.square(4).bonds
    terms = [(-1, "+-", pair) for bond in bonds for pair in (bond, bond[::-1])] + [(1, "nn", bond) for bond in bonds]
    # VarBench: Wu et al., Science 386, 296 (2024).
    assert FermionHamiltonian(16, terms, 5).ground_state_energy() == pytest.approx(-10.240650492312)


def test_the_mean_field_orders_an_open_shell_and_lies_below_the_free_orbitals():
    hamiltonian = Hubbard(Lattice.chain(4), 8.0, 2, 2)
    with pytest.warns(UserWarning, match="open shell"):
        free = Backflow(hamiltonian.lattice, 2, 2)
    up, down = orbitals = hamiltonian.mean_field_orbitals()
    moments = up.square().sum(1) - down.square().sum(1)
    assert (moments * moments.roll(1) < -0.7).all()
    ordered = Backflow(hamiltonian.lattice, 2, 2, orbitals=orbitals)
    energies = [estimate_energy(each, hamiltonian, FullSum(hamiltonian)).mean for each in (ordered, free)]
    assert hamiltonian.ground_state_energy() < energies[0] < 0 < energies[1]


def test_observables_match_the_dense_formulas():
    hamiltonian, model = Hubbard(KITE, 4.0, 2, 1), random_backflow(KITE, 2, 1)
    psi = amplitudes(model, hamiltonian.basis_states())
    rows = state_indices(1 - 2 * hamiltonian.basis_states())
    wanted = {
        Density(hamiltonian, 1): [(1, "n", (1,)), (1, "n", (5,))],
        Density(hamiltonian): [(0.25, "n", (mode,)) for mode in range(8)],
        DoubleOccupancy(hamiltonian, 3): [(1, "nn", (3, 7))],
        DoubleOccupancy(hamiltonian): [(0.25, "nn", (site, site + 4)) for site in range(4)],
    }
    for observable, terms in wanted.items():
        found = estimate_observables(model, {"it": observable}, FullSum(hamiltonian))["it"].mean
        assert found == pytest.approx(psi**2 @ jordan_wigner(8, terms).diagonal()[rows] / (psi @ psi))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Hubbard(KITE, 4.0, 5, 1), "n_up is 5, but 4 sites hold at most 4"),
        (lambda: Hubbard(KITE, 4.0, 1, -1), "n_down must be an integer"),
        (lambda: FermionHamiltonian(4, HOP, 5), "at most 4"),
        (lambda: FermionHamiltonian(4, HOP[:1], 2), "not Hermitian.*lacks its conjugate"),
        (lambda: FermionHamiltonian(4, [(1j, "n", (0,))], 2), "not Hermitian"),
        (lambda: FermionHamiltonian(4, [(1, "++", (0, 1)), (1, "--", (1, 0))], 2), "changes the particle number"),
        (lambda: FermionHamiltonian(4, HOP, (1, 1)), "of a species.*one total"),
        (lambda: FermionHamiltonian(3, HOP, (1, 1)), "equal species"),
        (lambda: FermionHamiltonian(4, [(1, "XX", (0, 1))], 2), "one of the letters"),
        (lambda: FermionHamiltonian(4, [(1, "n", (4,))], 2), "out of range"),
        (lambda: DoubleOccupancy(FermionHamiltonian(4, HOP, 2)), "two spins"),
        (lambda: Density(Hubbard(KITE, 4.0, 1, 1), 4), "out of range"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_models_and_samples_that_do_not_suit_are_refused():
    hamiltonian, model = Hubbard(KITE, 4.0, 2, 1), random_backflow(KITE, 2, 1)
    states = hamiltonian.basis_states()
    for positive in (
        random_rbm(8),
        Opaque(model),
        Custom(lambda m, x: m.layer(x)[:, 0], layer=nn.Linear(8, 1), signed=True),
    ):
        with pytest.raises(ValueError, match=r"no sign.*hard-core bosons"):
            hamiltonian.local_energy(positive, states)
    with pytest.raises(ValueError, match="model is for Fermions with n_particles"):
        hamiltonian.local_energy(random_backflow(KITE, 1, 1), states)
    for symmetric in (SymmetricRBM(Lattice.chain(8), 1, torch.complex128), Opaque(VisionTransformer(Lattice.chain(8)))):
        with pytest.raises(ValueError, match="is for spins"):
            hamiltonian.local_energy(symmetric, states)
    with pytest.raises(ValueError, match="only 0 and 1"):
        hamiltonian.local_energy(model, 2 * states - 1)
    with pytest.raises(ValueError, match="outside this Hamiltonian's sector"):
        hamiltonian.local_energy(model, states.flip(1))
    with pytest.raises(ValueError, match="sampler keeps to n_particles"):
        estimate_energy(model, FermionHamiltonian(8, HOP, 3), FullSum(hamiltonian))


def test_terms_may_break_a_conservation_law_that_their_sum_keeps():
    """SˣSˣ + SʸSʸ of two sites, half of whose terms change the spin; and pairs that are made and not made."""
    turns = [[(0, 2), (2, 0)], [(1, 3), (3, 1)]]
    terms = [
        (value, "+-+-", (*first, *second))
        for a, first in enumerate(turns[0])
        for b, second in enumerate(turns[1])
        for value in (0.25, -0.25 * (-1) ** (a + b))
    ]
    terms += [(0.1, "++", (0, 1)), (0.1, "++", (1, 0))]
    assert FermionHamiltonian(4, terms, (1, 1)).ground_state_energy() == pytest.approx(-0.5)
    with pytest.raises(ValueError, match="particle number of a species"):
        FermionHamiltonian(4, terms[:8:2], (1, 1))


def test_a_real_model_under_a_flux_is_warned():
    ring = Hubbard(Lattice.chain(4), 4.0, 1, 1, twist=1.0)
    with pytest.warns(UserWarning, match="complex elements"):
        ring.local_energy(Backflow(ring.lattice, 1, 1), ring.basis_states())
    assert ring.find_caveat(Backflow(ring.lattice, 1, 1, dtype=torch.complex128)) is None


def test_backflow_is_refused_for_spins():
    spins = Heisenberg(Lattice.chain(8))
    with pytest.raises(ValueError, match="model is for Fermions"):
        spins.local_energy(Backflow(Lattice.chain(4), 1, 1), spins.basis_states())
