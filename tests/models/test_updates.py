"""Our models' updates in plain torch give the ratios of their forward passes, in every space."""

import copy
import math

import pytest
import torch

from tests.helpers import Opaque, autograd_jacobian, random_backflow, random_rbm, randomised
from tests.updates.jastrow import Jastrow, counting
from torch_prime_sr import Lattice, log_derivatives
from torch_prime_sr._kernels.switch import without_kernels
from torch_prime_sr._updates.path import path_of
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.hamiltonians import TJ, BoseHubbard, Heisenberg, Hubbard, TransverseFieldIsing
from torch_prime_sr.models import RBM, Product, SlaterProduct, SymmetricRBM, Symmetrized
from torch_prime_sr.samplers import LatticeSampler
from torch_prime_sr.spaces import Fermions

pytestmark = pytest.mark.filterwarnings("ignore:The model's symmetry", "ignore:This Hamiltonian has")
RING, COMPLEX = Lattice.chain(6), torch.complex128
ISING, SPINS, LONG = TransverseFieldIsing(RING), Heisenberg(RING, j2=0.3), Heisenberg(RING, spin=1)
BOSONS, HUBBARD, T_J = BoseHubbard(RING, 2.0, 6), Hubbard(RING, 4.0, 3, 3), TJ(RING, 0.4, 3, 1)
K = {"wavevector": 2 * math.pi / 3}


def rbm(space, dtype=torch.float64):
    return randomised(RBM(space, 1, dtype), 0.2)


def slater(space, factor=None, dtype=torch.float64):
    orbitals = [torch.randn(space.n_sites, count, dtype=dtype) for count in space.totals]
    return SlaterProduct(space, orbitals, factor or rbm(space))


MODELS = {
    "rbm": (ISING, lambda _: random_rbm(6)),
    "complex rbm": (SPINS, lambda _: random_rbm(6, dtype=COMPLEX)),
    "strong rbm": (ISING, lambda _: random_rbm(6, 8, scale=2)),
    "symmetric rbm": (SPINS, lambda _: randomised(SymmetricRBM(RING, 2))),
    "rbm of values": (LONG, lambda _: random_rbm(6, scale=0.1)),
    "rbm of levels": (BOSONS, lambda space: rbm(space, COMPLEX)),
    "projected": (SPINS, lambda _: Symmetrized(random_rbm(6, dtype=COMPLEX), RING, True, spin_parity=-1, **K)),
    "projected real": (ISING, lambda _: Symmetrized(random_rbm(6), RING, True)),
    "projected spin 1": (LONG, lambda space: Symmetrized(rbm(space, COMPLEX), RING, True, **K)),
    "projected symmetric": (SPINS, lambda _: Symmetrized(randomised(SymmetricRBM(RING, 2)), RING)),
    "product": (SPINS, lambda _: Product(random_rbm(6, dtype=COMPLEX), Symmetrized(Jastrow(6), RING), Jastrow(6))),
    "projected product": (BOSONS, lambda space: Symmetrized(Product(rbm(space), Jastrow(6)), RING, **K)),
    "determinant": (HUBBARD, slater),
    "complex determinant": (T_J, lambda space: slater(space, Jastrow(12), COMPLEX)),
    "one species": (Hubbard(RING, 4.0, 2, 0), slater),
    "projected determinant": (HUBBARD, lambda space: Symmetrized(slater(space), RING, True, **K)),
    "projected t-J": (T_J, lambda space: Symmetrized(Product(slater(space), Jastrow(12)), RING)),
}


def amplitudes(model, x):
    signs, logs = wavefunction.signed(model, x)
    return logs.exp() * (1 if signs is None else signs)


@pytest.mark.parametrize("knows_space", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
def test_ratios_to_any_state_are_those_of_forward_also_after_moves(name, knows_space):
    hamiltonian, make = MODELS[name]
    space = hamiltonian.space
    model, states = make(space), space.states()
    states = states[amplitudes(model, states) != 0]
    x = states[torch.randint(len(states), (5,))]
    updates = model.updates(x, space) if knows_space and not isinstance(model, SlaterProduct) else model.updates(x)
    for width in (space.n_modes, 2, 2, 4, 2, 1, 3, 2):
        # Some states within that many modes of each walker, which may be its own. Changes of 0 pad the moves.
        is_near = ((states - x[:, None]) != 0).sum(2) <= width
        others = states[torch.multinomial(is_near.double(), 7, replacement=True)]
        modes = ((others != x[:, None]) + torch.rand(others.shape) / 2).topk(width).indices
        changes = (others - x[:, None]).gather(2, modes)
        expected = amplitudes(model, others.flatten(0, 1)).view(5, 7) / amplitudes(model, x)[:, None]
        torch.testing.assert_close(updates.ratios(modes, changes), expected, rtol=1e-9, atol=1e-9, check_dtype=False)
        updates.move(modes[:, 0], changes[:, 0])
        x = others[:, 0]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_samples_and_energies_are_those_of_forward_passes(name, backend):
    hamiltonian, make = MODELS[name]
    model, found, rows = make(hamiltonian.space), [], []
    plain = Opaque(model)
    plain.space = getattr(model, "space", None)
    for each in (model, plain):
        sampler = LatticeSampler(hamiltonian, 12, power=1.5, n_proposals=30, burn_in=0, seed=0)
        hamiltonian.local_energy(each, sampler.draw(each))
        with counting(type(model)) as seen:
            samples = sampler.draw(each)
            found.append([samples.configurations, samples.weights, hamiltonian.local_energy(each, samples)])
        rows.append(seen.rows)
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-9)
    assert rows[0] <= 12 < rows[1] / 4
    has_loops = isinstance(model, RBM | SymmetricRBM) or type(getattr(model, "model", None)) is RBM
    assert path_of(model, hamiltonian.space) == ("compiled" if has_loops and backend == "numba" else "updates")


@pytest.mark.parametrize("name", ["projected", "projected real", "projected spin 1"])
def test_the_projected_jacobian_in_torch_is_autograds(name):
    hamiltonian, make = MODELS[name]
    model = make(hamiltonian.space)
    x = LatticeSampler(hamiltonian, 4, burn_in=0, seed=0).sample(model)
    with without_kernels():
        assert model.jacobian_blocks(x) is not None
        torch.testing.assert_close(log_derivatives(model, x).dense(), autograd_jacobian(model, x))


def test_an_image_whose_determinant_vanishes_does_not_spoil_the_sum():
    inner, space = slater(HUBBARD.space), HUBBARD.space
    with torch.no_grad():  # The first two sites get equal rows, up to round-off.
        inner.orbitals[3:6] = inner.orbitals[:3] * (1 + 1e-15)
    model, found = Symmetrized(inner, RING), []
    plain = Opaque(model)
    plain.space = space
    for each in (model, plain):
        x = LatticeSampler(HUBBARD, 20, burn_in=20, seed=0).sample(each)
        found.append([x, HUBBARD.local_energy(each, x)])
    torch.testing.assert_close(*found)


@torch.no_grad()
def test_a_determinants_table_does_not_drift_over_the_longest_sweep():
    ring = Lattice.chain(20)
    model, x = slater(space := Fermions(20, 9, 8)), space.random_states(6)
    updates, hops = model.updates(x), torch.tensor(ring.bonds)
    for _ in range(256):
        modes = hops[torch.randint(20, (6,))] + 20 * torch.randint(2, (6, 1))
        changes = x.gather(1, modes.flip(1)) - x.gather(1, modes)
        ratios = updates.ratios(modes[:, None], changes[:, None])
        torch.testing.assert_close(
            ratios, model.updates(x).ratios(modes[:, None], changes[:, None]), rtol=1e-8, atol=1e-8
        )
        updates.move(modes, changes)
        x = x.scatter_add(1, modes, changes)


@pytest.mark.parametrize("other", [Jastrow(12), Jastrow(12, dtype=COMPLEX)])
def test_a_product_keeps_a_factors_sign(other):
    signed, x = random_backflow(RING, 3, 3), HUBBARD.space.random_states(9)
    model = Product(signed, other)
    expected = amplitudes(signed, x) * amplitudes(other, x)
    torch.testing.assert_close(amplitudes(model, x), expected)
    torch.testing.assert_close(model(x).exp(), expected if expected.is_complex() else expected.abs())
    torch.testing.assert_close(log_derivatives(model, x).dense(), autograd_jacobian(model, x))
    assert (model.space, model.updates(x), hasattr(Product(other), "signed")) == (HUBBARD.space, None, False)


@pytest.mark.parametrize("factors", [(), ([RBM(4)],)])
def test_a_product_takes_modules(factors):
    with pytest.raises(TypeError, match=r"Product\(rbm, jastrow\)"):
        Product(*factors)


@pytest.mark.slow
@pytest.mark.usefixtures("cuda")
@pytest.mark.parametrize("name", MODELS)
def test_a_gpu_takes_the_updates_and_gets_what_the_cpu_does(name):
    hamiltonian, make = MODELS[name]
    model, found = make(hamiltonian.space), []
    for each in (model, twin := copy.deepcopy(model).to("cuda")):
        samples = LatticeSampler(hamiltonian, 6, burn_in=5, seed=0).draw(each)
        results = (
            samples.configurations,
            hamiltonian.local_energy(each, samples),
            log_derivatives(each, samples).dense(),
        )
        found.append([result.cpu() for result in results])
    torch.testing.assert_close(*found)
    assert path_of(twin, hamiltonian.space) == "updates"
