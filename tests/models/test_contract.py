"""What every model promises, and that its fast paths give what the plain ones do."""

import copy
import pickle

import pytest
import torch

from tests.helpers import Opaque, autograd_jacobian, random_backflow, random_rbm, randomised, small_ferminet
from tests.updates.jastrow import counting
from torch_prime_sr import Lattice, Molecule, log_derivatives
from torch_prime_sr._devices.precision import with_precision
from torch_prime_sr._updates.path import path_of
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, Heisenberg, Hubbard
from torch_prime_sr.models import (
    OrbitalNet,
    PairProduct,
    Product,
    Psiformer,
    SymmetricRBM,
    Symmetrized,
    VisionTransformer,
)

RING, LITHIUM = Lattice.chain(6), Molecule.named("Li")
SPINS, FERMIONS, ELECTRONS = Heisenberg(RING), Hubbard(RING, 4.0, 1, 3), ElectronicHamiltonian(LITHIUM)
MODELS = {
    "rbm": (SPINS, lambda: random_rbm(6)),
    "complex rbm": (SPINS, lambda: random_rbm(6, dtype=torch.complex128)),
    "symmetric rbm": (SPINS, lambda: randomised(SymmetricRBM(RING, 2))),
    "projected rbm": (SPINS, lambda: Symmetrized(random_rbm(6, dtype=torch.complex128), RING)),
    "transformer": (SPINS, lambda: VisionTransformer(RING, 4, 1, 2, 2, dtype=torch.float64)),
    "backflow": (FERMIONS, lambda: random_backflow(RING, 1, 3, n_determinants=2)),
    "pair product": (SPINS, lambda: PairProduct(SPINS.space, RING, n_filters=2)),
    "pairs of electrons": (
        FERMIONS,
        lambda: PairProduct(FERMIONS.space, RING, cell=6, n_filters=2, symmetries=torch.arange(6)[None]),
    ),
    "ferminet": (ELECTRONS, lambda: small_ferminet(LITHIUM)),
    "psiformer": (ELECTRONS, lambda: Psiformer(LITHIUM, width=4, n_layers=1, n_heads=2, dtype=torch.float64)),
    "orbital net": (ELECTRONS, lambda: OrbitalNet(LITHIUM, width=8, dtype=torch.float64)),
    "product": (SPINS, lambda: Product(random_rbm(6), random_rbm(6, dtype=torch.complex128))),
}
PATHS = {name: "compiled" for name in MODELS if "rbm" in name or "pair" in name} | {
    "orbital net": "updates",
    "product": "updates",
}
pytestmark = [
    pytest.mark.filterwarnings("ignore:The model's symmetry"),
    pytest.mark.usefixtures("no_scratch_files"),
]


class Signed(Opaque):
    def __init__(self, inner):
        super().__init__(inner)
        self.space = getattr(inner, "space", None)

    def signed(self, samples):
        return self.inner.signed(samples)


def some_samples(hamiltonian):
    return torch.randn(7, 3, 3, dtype=torch.float64) if hamiltonian is ELECTRONS else hamiltonian.space.random_states(7)


@pytest.fixture(params=MODELS)
def parts(request):
    hamiltonian, make = MODELS[request.param]
    samples = some_samples(hamiltonian)
    return make(), hamiltonian, samples


def test_each_sample_has_its_own_value(parts):
    model, _, samples = parts
    torch.testing.assert_close(model(samples).exp(), torch.cat([model(each[None]) for each in samples]).exp())


def test_the_jacobian_is_autograds(parts):
    model, _, samples = parts
    torch.testing.assert_close(log_derivatives(model, samples).dense(), autograd_jacobian(model, samples))


@pytest.mark.parametrize("name", MODELS)
def test_the_local_energy_is_that_of_the_plain_path(name):
    (hamiltonian, make), space = MODELS[name], getattr(MODELS[name][0], "space", None)
    model, samples = make(), some_samples(hamiltonian)
    plain = Signed(model) if hasattr(model, "signed") else Opaque(model)
    expected = hamiltonian.local_energy(plain, samples)
    hamiltonian.local_energy(model, samples)  # The first call also looks the model over.
    with counting(type(model)) as seen:
        torch.testing.assert_close(hamiltonian.local_energy(model, samples), expected)
    assert (path_of(model, space), path_of(plain, space)) == (PATHS.get(name, "forward passes"), "forward passes")
    assert seen.rows == 0 or name not in PATHS


def test_it_comes_back_from_a_pickle_and_from_a_state_dict(parts):
    model, _, samples = parts
    other = randomised(copy.deepcopy(model))
    other.load_state_dict(model.state_dict())
    assert torch.equal(other(samples), model(samples))
    assert torch.equal(pickle.loads(pickle.dumps(model))(samples), model(samples))


def test_it_follows_a_change_of_precision(parts):
    model, hamiltonian, samples = parts
    expected = hamiltonian.local_energy(model, samples)
    found = hamiltonian.local_energy(with_precision(model, torch.float32), samples.float())
    assert found.dtype.to_real() == torch.float32
    torch.testing.assert_close(found.to(expected.dtype), expected, rtol=5e-3, atol=5e-3)
