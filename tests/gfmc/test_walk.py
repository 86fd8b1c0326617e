"""The walk: each compiled loop against plain torch, and both against the imaginary-time propagator."""

import math
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import torch

from tests.helpers import Opaque, amplitudes, random_backflow, random_rbm, randomised
from tests.models import test_pairs
from tests.updates.jastrow import Jastrow as UsersJastrow
from tests.updates.jastrow import counting
from torch_prime_sr import Lattice, memory_budget
from torch_prime_sr._gfmc import jastrow
from torch_prime_sr._gfmc.exactness import Neighbours
from torch_prime_sr._gfmc.population import comb
from torch_prime_sr._gfmc.walk import Walk
from torch_prime_sr._kernels.switch import without_kernels
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.hamiltonians import BoseHubbard, Heisenberg, Hubbard, TransverseFieldIsing
from torch_prime_sr.models import RBM, PairProduct, SymmetricRBM, Symmetrized
from torch_prime_sr.operators import sx, sz
from torch_prime_sr.spaces import Spins

pytestmark = pytest.mark.filterwarnings("ignore:The model's symmetry")
RING = Lattice.chain(6)
ISING, HEISENBERG, SPIN_ONE = TransverseFieldIsing(RING), Heisenberg(RING), Heisenberg(RING, spin=1)
BOSONS, TWISTED, HUBBARD = BoseHubbard(RING, 2.0, 6, 3), Heisenberg(RING, twist=0.7), Hubbard(RING, 4.0, 2, 3)
SPINS = Spins(6)
THREE_FLIPS = sum(-sx(SPINS, i) * sx(SPINS, i + 1) * sx(SPINS, i + 2) + sz(SPINS, i) - sx(SPINS, i) for i in range(4))


@pytest.fixture(autouse=True)
def _without_gradients():
    with torch.no_grad():
        yield


def walked(guide, hamiltonian, compiled=None, n=12, length=6.0):
    """Return the path and the outcome of a walk from states on which ψ does not vanish."""
    states = hamiltonian.space.random_states(4 * n, torch.Generator().manual_seed(0))
    start = states[wavefunction.evaluate(guide, states).real.argsort(descending=True, stable=True)[:n]].int()
    walk = Walk(guide, hamiltonian.connections, start, compiled)
    # A rate this low makes most walkers ask for more random numbers.
    return walk.path, walk.advance(start, length, 0.3, torch.Generator().manual_seed(1))


def assert_same_walks(guide, hamiltonian, compiled=None):
    path, fast = walked(guide, hamiltonian, compiled)
    with without_kernels():
        plain_path, plain = walked(guide, hamiltonian)
    assert (path, plain_path) == ("compiled", "updates")
    assert fast[2].sum() > 20
    torch.testing.assert_close(fast, plain, rtol=1e-6, atol=1e-6)


RBMS = {
    "flips": lambda: (random_rbm(6), ISING),
    "exchanges": lambda: (randomised(SymmetricRBM(RING), 0.1), HEISENBERG),
    "three flips": lambda: (random_rbm(6, scale=0.1), THREE_FLIPS),
    "spin 1": lambda: (randomised(RBM(SPIN_ONE.space), 0.1), SPIN_ONE),
    "bosons": lambda: (randomised(RBM(BOSONS.space), 0.1), BOSONS),
    "complex": lambda: (random_rbm(6, dtype=torch.complex128), TWISTED),
    "projected": lambda: (Symmetrized(random_rbm(6, dtype=torch.complex128), RING), Heisenberg(RING, j2=0.4)),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in ("complex", "projected"))) for n in RBMS]
)
def test_an_rbms_compiled_walk_makes_the_jumps_of_the_plain_one(name):
    assert_same_walks(*RBMS[name]())


@pytest.mark.slow
@pytest.mark.parametrize("name", test_pairs.CASES)
def test_a_pair_products_compiled_walk_makes_the_jumps_of_the_plain_one(name):
    assert_same_walks(*test_pairs.made(name))


@pytest.mark.slow
def test_a_pair_products_tables_stay_right_through_hundreds_of_jumps_and_singular_images():
    hamiltonian = Heisenberg(Lattice.square(4), j2=0.5)
    bonds = torch.zeros(16, 16, dtype=torch.float64)
    bonds[tuple(torch.tensor(hamiltonian.lattice.bonds).T)] = 1
    # Most determinants of pairs between neighbours alone are zero.
    for pairs in (None, (bonds + bonds.T) * torch.rand(16, 16)):
        model = PairProduct(hamiltonian.space, hamiltonian.lattice, pairs=pairs, n_filters=2)
        fast, plain = (
            walked(guide, hamiltonian, n=4, length=12)[1] for guide in (model, Opaque(signs_as_phases(model)))
        )
        assert fast[2].mean() > 200
        torch.testing.assert_close(fast, plain, rtol=1e-5, atol=1e-5)


def signs_as_phases(model):
    def forward(x):
        signs, logs = model.signed(x)
        return logs + 1j * signs.angle()

    return forward


@pytest.mark.parametrize("hamiltonian", [ISING, HEISENBERG], ids=["flips", "exchanges"])
def test_the_jastrow_factors_compiled_walk_makes_the_jumps_of_the_plain_one(hamiltonian):
    couplings = 0.2 * torch.randn(6, 6, dtype=torch.float64).triu(1)
    guide = jastrow.Jastrow(couplings + couplings.T, 0.2 * torch.randn(6, dtype=torch.float64))
    assert_same_walks(guide, hamiltonian, jastrow.CompiledJastrow(guide, hamiltonian.connections.table))


def test_a_users_updates_give_the_walk_of_forward_passes_without_them():
    model = UsersJastrow(6)
    walked(model, HEISENBERG)  # The first use has the check.
    with counting(UsersJastrow) as seen:
        path, fast = walked(model, HEISENBERG)
    plain_path, plain = walked(Opaque(model), HEISENBERG)
    assert (path, plain_path, seen.rows) == ("updates", "forward passes", 48)
    torch.testing.assert_close(fast, plain)


def test_updates_that_fail_are_replaced_by_forward_passes():
    model = UsersJastrow(6)
    expected = walked(model, HEISENBERG)[1]
    with mock.patch("torch_prime_sr._updates.loops.ratios", return_value=None):
        torch.testing.assert_close(walked(model, HEISENBERG)[1], expected)


def test_threads_do_not_change_a_walk():
    model, before, found = random_rbm(6), torch.get_num_threads(), []
    try:
        for n_threads in (1, 3):
            torch.set_num_threads(n_threads)
            found.append(walked(model, ISING)[1])
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*found, rtol=0, atol=0)


def fixed_node_matrix(model, hamiltonian):
    """Return the dense matrix whose ground state the walk finds, in the basis where ψ is positive, and |ψ|."""
    psi = amplitudes(model, hamiltonian.basis_states())
    inside = np.flatnonzero(abs(psi) > 1e-9 * abs(psi).max())
    psi, matrix = psi[inside], hamiltonian.to_sparse().toarray()[np.ix_(inside, inside)]
    turned = (matrix * np.outer(psi.conj(), psi) / np.outer(abs(psi), abs(psi))).real
    wrong = np.where(turned > 0, turned, 0) * (1 - np.eye(len(psi)))
    return turned - wrong + np.diag(wrong @ abs(psi) / abs(psi)), abs(psi)


@pytest.mark.parametrize("name", ["no signs", "phases", "fermions"])
def test_weighted_walkers_spread_as_the_dense_propagator_says(name):
    model, hamiltonian = {
        "no signs": lambda: (random_rbm(6, scale=0.1), HEISENBERG),
        "phases": lambda: (UsersJastrow(6, dtype=torch.complex128), TWISTED),
        "fermions": lambda: (random_backflow(Lattice.chain(4), 2, 1), Hubbard(Lattice.chain(4), 2.0, 2, 1)),
    }[name]()
    (matrix, psi), states, n = fixed_node_matrix(model, hamiltonian), hamiltonian.basis_states(), 6000
    first = int(psi.argmax())
    start = states[first].int().expand(n, -1)
    with memory_budget(2e6):  # Several chunks.
        ends, integrals, _ = Walk(model, hamiltonian.connections, start).advance(start, 0.15, 10, torch.Generator())
    rows, weights = hamiltonian.space.index(ends), (-integrals).exp()
    mean, square = (torch.bincount(rows, weights**power, len(states)).numpy() / n for power in (1, 2))
    expected = scipy.linalg.expm(-0.15 * matrix)[first] * psi / psi[first]
    assert (abs(mean - expected) < 4.5 * np.sqrt((square - mean**2) / n) + 2e-3 * expected.sum()).all()
    assert (mean > 0).sum() > 4


def test_the_comb_gives_each_walker_its_share_rounded_up_or_down():
    weights = torch.tensor([0.0, 2.5, 0.2, 0.0, 4.3, 3.0, 0.0], dtype=torch.float64)
    counts = torch.stack([comb(weights, 10, torch.default_generator).bincount(minlength=7) for _ in range(400)])
    assert ((counts - weights).abs() < 1).all()
    torch.testing.assert_close(counts.double().mean(0), weights, atol=2 / math.sqrt(400), rtol=0)


@pytest.mark.parametrize("hamiltonian", [ISING, HEISENBERG, THREE_FLIPS], ids=["flips", "exchanges", "three flips"])
def test_the_fit_recovers_a_state_that_is_a_jastrow_factor(hamiltonian):
    model, states = UsersJastrow(6), hamiltonian.basis_states()
    found = Neighbours.of(model, hamiltonian.connections, states.int())
    guide = jastrow.fitted(found.x, hamiltonian.connections.table, found.elements, found.ratios)
    assert (guide(states) - model(states)).std() < 1e-4 < model(states).std()


def test_matching_makes_an_order_parameter_somewhat_wider_than_the_ground_states():
    states, ferromagnet = Spins(14).states(), 1 - torch.eye(14, dtype=torch.float64)
    narrow, wide = (jastrow.Jastrow(strength * ferromagnet, torch.zeros(14).double()) for strength in (0.035, 0.06))

    def samples(logs):
        return states[torch.multinomial(logs.softmax(0), 20_000, True)]

    def spread(factor):
        return (2 * factor(states)).softmax(0) @ states.sum(1).square()

    factor, waves = narrow, jastrow.waves_of(TransverseFieldIsing(Lattice.chain(14)).connections)
    for _ in range(6):
        factor = jastrow.matched(
            factor, waves, samples(2 * factor(states)), samples(factor(states) + wide(states)), 0.6
        )
    assert 2 * spread(narrow) < spread(wide) < spread(factor) < 1.25 * spread(wide)
