"""Operators against Kronecker products and Jordan and Wigner's strings."""

import math
import pickle
import random
from functools import reduce

import numpy as np
import pytest
import torch

from tests.helpers import Opaque, amplitudes, autograd_jacobian, randomised
from torch_prime_sr import Lattice, estimate_energy, log_derivatives
from torch_prime_sr.hamiltonians import TJ, BoseHubbard, Heisenberg, Hubbard
from torch_prime_sr.models import RBM, SymmetricRBM, Symmetrized, VisionTransformer
from torch_prime_sr.observables import SpinCorrelation, estimate_observables
from torch_prime_sr.operators import Operator, create, destroy, from_openfermion, number, sx, sy, sz
from torch_prime_sr.samplers import FullSum, LatticeSampler, SpinSampler
from torch_prime_sr.spaces import Bosons, Fermions, Spins

SPACES = [
    Spins(4),
    Spins(4, magnetization=0),
    Spins(3, 1),
    Spins(4, 1, 2),
    Spins(2, 1.5),
    Bosons(3, max_occupation=2),
    Bosons(3, 3),
    Bosons(3, 4, 2),
    Fermions(3, 2, 1),
    Fermions(3, 1, 1, double_occupancy=False),
    Fermions(5, 2, None),
]
# Bosons have room for a whole product above their top level.
SPARE = 3


def ladder(space):
    """Return each single operator with its matrix, and the rows that are the space's states."""
    size = len(space.values) + SPARE * isinstance(space, Bosons)

    def placed(matrix, mode, string=False):
        before = np.diag([1.0, -1.0]) if string else np.eye(size)
        return reduce(np.kron, [*[before] * mode, matrix, *[np.eye(size)] * (space.n_modes - mode - 1)])

    found = []
    for mode in range(space.n_modes):
        if isinstance(space, Spins):
            m = space.spin - np.arange(size)
            up = np.diag([math.sqrt((space.spin - each) * (space.spin + each + 1)) for each in m[1:]], 1)
            matrices = (up + up.T) / 2, (up - up.T) / 2j, np.diag(m)
            found += [
                (make(space, mode), placed(each, mode)) for make, each in zip((sx, sy, sz), matrices, strict=True)
            ]
            continue
        where = mode % space.n_sites, ("up", "down")[mode // space.n_sites] if space.n_modes > space.n_sites else None
        down = placed(np.diag(np.sqrt(np.arange(1, size)), 1), mode, space.is_fermionic)
        found += [
            (destroy(space, *where), down),
            (create(space, *where), down.T),
            (number(space, *where), down.T @ down),
        ]
    return found, space.levels(space.states()).numpy() @ size ** np.arange(space.n_modes)[::-1]


def random_operator(space, seed):
    chance, (singles, rows) = random.Random(seed), ladder(space)
    total, dense = 0.5, 0.5 * np.eye(len(singles[0][1]))
    for _ in range(40):
        factors, value = (
            chance.choices(singles, k=chance.randint(1, 4)),
            complex(chance.gauss(0, 1), chance.gauss(0, 1)),
        )
        total = total + value * math.prod(each for each, _ in factors)
        dense = dense + value * reduce(np.matmul, (each for _, each in factors))
    return total, dense[np.ix_(rows, rows)]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_random_operators_are_their_dense_matrices(space, seed):
    operator, dense = random_operator(space, seed)
    np.testing.assert_allclose(operator.to_sparse().toarray(), dense, atol=1e-12)
    np.testing.assert_allclose(operator.adjoint().to_sparse().toarray(), dense.conj().T, atol=1e-12)
    np.testing.assert_allclose(((1 - operator) / 4).to_sparse().toarray(), (np.eye(len(dense)) - dense) / 4, atol=1e-12)
    for model in (randomised(RBM(each, 1, torch.complex128), 0.1) for each in (space, space.n_modes)):
        psi = amplitudes(model, space.states())
        for each in (model, Opaque(model)):
            np.testing.assert_allclose(operator.local_values(each, space.states()), dense @ psi / psi, atol=1e-10)
    found = estimate_observables(model, {"A": operator}, FullSum(operator))["A"]
    assert found.mean == pytest.approx(psi.conj() @ dense @ psi / (psi.conj() @ psi))


def test_a_sum_leaves_its_parts_as_they_were():
    space = Spins(2)
    shared = sx(space, 0) + sx(space, 1)
    first, second = shared + sz(space, 0), shared + sz(space, 1)
    doubled = first + first
    assert [len(each.terms) for each in (shared, first, second, doubled)] == [2, 3, 3, 6]
    assert second.terms[-1][2] == (1,)
    assert (np.float64(2) * second).ground_state_energy() == pytest.approx(
        pickle.loads(pickle.dumps(doubled)).ground_state_energy()
    )
    assert ((first**2).to_sparse() - first.to_sparse() @ first.to_sparse()).count_nonzero() == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "energy"),
    [
        (lambda: Heisenberg(Lattice.chain(12), spin=1), -16.86955614),
        (lambda: BoseHubbard(Lattice.square(3), 1.1, 9, 2), -25.81136094),
        (lambda: TJ(Lattice.chain(12), 1.0, 4, 4), -9.762087307),
        (lambda: Heisenberg(Lattice.square(4), spin=0.5), -44.9139328 / 4),
    ],
)
def test_known_ground_states(make, energy):
    assert make().reference_energy().energy == pytest.approx(energy, abs=1e-7)


def test_a_twist_is_a_phase_on_the_boundary():
    space, phase = Fermions(5, 2, 1), np.exp(0.7j)
    hops = sum(
        (phase if i == 4 else 1) * create(space, (i + 1) % 5, s) * destroy(space, i, s)
        for i in range(5)
        for s in ("up", "down")
    )
    by_hand = -hops - hops.adjoint() + 3 * sum(number(space, i, "up") * number(space, i, "down") for i in range(5))
    assert Hubbard(Lattice.chain(5), 3, 2, 1, twist=0.7).ground_state_energy() == pytest.approx(
        by_hand.ground_state_energy()
    )
    # The XY ring is free fermions, whose boundary is antiperiodic for an even number.
    levels = sorted(4 * math.cos((2 * math.pi * k + math.pi + 0.7) / 8) for k in range(8))
    assert Heisenberg(Lattice.chain(8), delta=0, twist=0.7).ground_state_energy() == pytest.approx(sum(levels[:4]))


def test_an_operator_is_measured_in_the_basis_of_a_built_in_hamiltonian():
    ring, space, model = Heisenberg(Lattice.chain(6)), Spins(6, magnetization=0), randomised(RBM(6, 1))
    wanted = {"own": 4 * sx(space, 0) * sx(space, 1), "built in": SpinCorrelation(ring, 0, 1, "x")}
    found = estimate_observables(model, wanted, FullSum(ring))
    assert found["own"].mean == pytest.approx(found["built in"].mean)
    assert found["own"].mean < 0
    with_field = ring + 0.3 * sz(ring.space, 0)
    assert with_field.rotated_sites == ring.rotated_sites
    found = estimate_energy(model, with_field, SpinSampler(with_field, n_proposals=30, seed=0), 10)
    assert found.mean == pytest.approx(estimate_energy(model, with_field, FullSum(ring)).mean, abs=4 * found.error)


@pytest.mark.filterwarnings("ignore:The model's symmetry")
@pytest.mark.parametrize(
    "hamiltonian",
    [Heisenberg(Lattice.chain(4), spin=1), BoseHubbard(Lattice.chain(4), 2.0, 6)],
    ids=["spins", "bosons"],
)
@pytest.mark.parametrize("kind", ["symmetric", "projected", "transformer"])
def test_symmetric_models_on_longer_spins_and_bosons(hamiltonian, kind):
    space, ring = hamiltonian.space, hamiltonian.lattice
    model = {
        "symmetric": lambda: randomised(SymmetricRBM(ring, 2, space=space), 0.1),
        "projected": lambda: Symmetrized(randomised(RBM(space, 2, torch.complex128), 0.1), ring, space.can_invert),
        "transformer": lambda: VisionTransformer(ring, 4, 1, 2, space=space),
    }[kind]()
    x = space.states()
    torch.testing.assert_close(model(x.roll(1, 1)).exp(), model(x).exp())
    torch.testing.assert_close(hamiltonian.local_energy(model, x), hamiltonian.local_energy(Opaque(model), x))
    torch.testing.assert_close(log_derivatives(model, x[:5]).dense(), autograd_jacobian(model, x[:5]))
    fast, plain = (
        LatticeSampler(hamiltonian, 30, power=1, burn_in=20, seed=0).draw(each) for each in (model, Opaque(model))
    )
    assert torch.equal(fast.configurations, plain.configurations)
    torch.testing.assert_close(fast.weights, plain.weights)


def test_openfermions_operators_have_its_spectra():
    openfermion = pytest.importorskip("openfermion")
    hubbard = openfermion.fermi_hubbard(3, 1, 1.0, 4.0, chemical_potential=0.3)
    for operator in (hubbard, openfermion.get_interaction_operator(hubbard)):
        theirs = openfermion.jw_sz_restrict_operator(openfermion.get_sparse_operator(hubbard), 0.5, 3).toarray()
        ours = from_openfermion(operator, Fermions(3, 2, 1)).to_sparse().toarray()
        np.testing.assert_allclose(np.linalg.eigvalsh(ours), np.linalg.eigvalsh(theirs), atol=1e-12)
    qubits = openfermion.jordan_wigner(hubbard) + openfermion.QubitOperator("Y0 X3", 0.4)
    ours = from_openfermion(qubits, Spins(6)).to_sparse().toarray()
    np.testing.assert_allclose(ours, openfermion.get_sparse_operator(qubits).toarray(), atol=1e-12)
    with pytest.raises(ValueError, match="acts on Spins"):
        from_openfermion(qubits, Fermions(3, 2, 1))


CHAIN, PAIR = Spins(4, magnetization=0), Fermions(2, 1, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: (create(PAIR, 0, "up") * destroy(PAIR, 1, "up")).ground_state_energy(), "not Hermitian"),
        (lambda: LatticeSampler(sx(CHAIN, 0)), "leaves its space"),
        (lambda: sx(CHAIN, 0).local_energy(RBM(4), CHAIN.states()), "leaves its space"),
        (lambda: sx(CHAIN, 4), "site"),
        (lambda: sx(CHAIN, -1), "site"),
        (lambda: sx(CHAIN, 0) + sx(Spins(4), 0), "one space"),
        (lambda: create(PAIR, 0), 'spin="up"'),
        (lambda: create(CHAIN, 0), "Spins have sx"),
        (lambda: math.nan * sx(CHAIN, 0), "finite"),
        (lambda: Bosons(3, 7, 2), "do not fit"),
        (lambda: Bosons(3), "max_occupation"),
        (lambda: Fermions(3, 2, 2, double_occupancy=False), "do not fit"),
        (lambda: sum(sx(Spins(99), each) for each in range(99)) ** 9, "too large"),
        (lambda: math.prod(number(Fermions(60, 9, None), each) for each in range(60)), "too large"),
        (lambda: Hubbard(Lattice.chain(4, periodic=False), 4, 1, 1, twist=1), "open"),
        (lambda: Hubbard(Lattice.square(2, 4), 4, 1, 1, twist=(1, 0)), "too short"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call()


def own_hopping(space):
    spins = ("up", "down") if space.is_fermionic else (None,)
    hops = sum(create(space, site, spin) * destroy(space, site + 1, spin) for site in range(2) for spin in spins)
    return hops + hops.adjoint()


@pytest.mark.parametrize(
    "operator",
    [
        TJ(Lattice.chain(3), 0.5, 1, 1, twist=0.3),
        BoseHubbard(Lattice.chain(3), 1.0, 3, 2),
        own_hopping(Fermions(3, 1, 1, double_occupancy=False)),
        own_hopping(Bosons(3, max_occupation=1)),
        sum(each(Bosons(3, max_occupation=2), 0) for each in (number, create, destroy)),
    ],
    ids=["t-J", "bosons", "own fermions", "own bosons", "one driven site"],
)
def test_products_of_sums_over_sites_are_those_of_their_matrices(operator):
    other = own_hopping(operator.space) + 1j * number(operator.space, 0)
    matrix, second = operator.to_sparse().toarray(), other.to_sparse().toarray()
    assert (operator * operator).is_hermitian
    np.testing.assert_allclose((operator * operator).to_sparse().toarray(), matrix @ matrix, atol=1e-12)
    np.testing.assert_allclose((2 * other @ operator).to_sparse().toarray(), 2 * second @ matrix, atol=1e-12)
    np.testing.assert_allclose((other**3).to_sparse().toarray(), second @ second @ second, atol=1e-12)


def test_the_operators_of_one_site_are_multiplied_before_they_are_cut_off():
    space = Bosons(2, max_occupation=2)
    square = (create(space, 0) + destroy(space, 0)) ** 2
    np.testing.assert_allclose(square.to_sparse().diagonal(), 2 * space.states()[:, 0] + 1)
    left, right = (create(space, site) + destroy(space, site) for site in range(2))
    difference = (left - right) ** 2 - (left**2 + right**2 - 2 * left * right)
    assert difference.to_sparse().count_nonzero() == 0


def test_a_very_long_spin_is_checked_by_arrays():
    assert Heisenberg(Lattice.chain(2), spin=200).space.magnetization == 0
    with pytest.raises(ValueError, match="leaves its space"):
        (sx(space := Spins(2, 200, 0), 0) * sx(space, 1)).check_as_hamiltonian()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Operator(Spins(2), [(1, "Z", (0,)), (math.nan, "X", (1,))]), "must be a finite number"),
        (lambda: (1e200 * sz(Spins(2), 0) * 1e200 + sx(Spins(2), 0)).to_sparse(), "too large for floating point"),
        (lambda: (sz(Spins(1, 10), 0) ** 900).to_sparse(), "too large for floating point"),
        (lambda: (sx(Spins(2), 0) + 1j * sy(Spins(2), 0)).level(0), "not Hermitian"),
        (lambda: sx(Spins(2, magnetization=0), 0).level(0), "leaves its space"),
        (lambda: sz(Spins(2), 0).level(-1), "at least 0"),
        (lambda: sz(Spins(2), 0) ** 10**6, "at most 1008 operators"),
        (lambda: (sz(Spins(2), 0) + 1) ** 10**30, "at most 1008 operators"),
        (lambda: reduce(lambda a, _: a * a, range(40), sz(Spins(2), 0)), "at most 1008 operators"),
        (lambda: Spins(2, 1000), "at most 512"),
        (lambda: Spins(2, 1e308), "at most 512"),
        (lambda: Bosons(4, 2000), "at most 1024 bosons"),
        (lambda: Fermions(10**9, 1, 1), "at most 1,000,000"),
        (lambda: Lattice.square(10**5), "at most 1,000,000"),
    ],
)
def test_what_is_not_finite_or_absurdly_large_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
