import pickle
import sys
from copy import deepcopy
from functools import cache

import pytest
import torch

from tests.updates.jastrow import counting
from torch_prime_sr import Molecule, PrimeSR, forward_laplacian, log_derivatives, memory_budget
from torch_prime_sr._jacobian.derivatives import autograd_rows
from torch_prime_sr._laplacian.reverse import reverse_laplacian
from torch_prime_sr._molecules.electron_start import first_walkers
from torch_prime_sr._molecules.orbital_source import orbitals_of
from torch_prime_sr._updates.path import path_of
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.hamiltonians import ElectronicHamiltonian
from torch_prime_sr.models import OrbitalNet
from torch_prime_sr.models._orbital_net.growth import carried_over
from torch_prime_sr.observables import Forces, SpinSquared
from torch_prime_sr.samplers import ElectronSampler

MOLECULES = {
    "one electron": Molecule.named("H"),
    "one spin": Molecule.named("He", multiplicity=3),
    "open shell": Molecule.named("LiH", charge=1),
    "stretched": Molecule([("Li", (0, 0, 0)), ("H", (3, 4, 6))], unit="bohr"),
    "mixed cores": Molecule.named("H2O", ecp={"O": "ccecp"}),
}
FORMS = [*((name, True) for name in MOLECULES), ("open shell", False), ("mixed cores", False)]
PATHS = {"numba": "compiled", "torch": "updates"}


@cache
def orbitals(name):
    return orbitals_of(MOLECULES[name])


def corrected(name, n_samples=19, dense=True):
    """Return a model far from its mean field, its plain twin, and samples that do not fill their last block."""
    model = OrbitalNet(MOLECULES[name], orbitals(name), width=10, n_determinants=3, dense=dense)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
        model.signs[1] *= -0.5
    twin = deepcopy(model).double()
    twin.register_forward_hook(lambda *_: None)  # Any hook turns the fast paths off.
    return model, twin, first_walkers(model.molecule, n_samples, torch.default_generator).float()


def assert_alike(found, expected, tolerance=2e-4):
    """Compare sample by sample. Near a node float32 has fewer digits."""
    found, expected = (each.reshape(len(each), -1) for each in (found, expected))
    errors = (found - expected).norm(dim=1) / (expected.norm(dim=1) + 0.1)
    assert errors.median() < tolerance / 5
    assert errors.max() < 50 * tolerance


@pytest.mark.parametrize(("name", "dense"), FORMS)
def test_fast_values_and_derivatives_are_those_of_autograd(name, dense, backend):
    model, twin, x = corrected(name, dense=dense)
    assert (path_of(model, None), path_of(twin, None)) == (PATHS[backend], "forward passes")
    assert model.jacobian_blocks(x) is not None
    with torch.no_grad():
        for found, expected in zip(wavefunction.evaluate_signed(model, x), twin.signed(x.double()), strict=True):
            assert_alike(found, expected)
        derivatives = reverse_laplacian(twin, x.double())
    for found, expected in zip(model.gradient_and_laplacian(x), derivatives, strict=True):
        assert_alike(found, expected)
    assert_alike(log_derivatives(model, x).dense(), autograd_rows(twin, list(twin.parameters()), x.double()))


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize(("name", "dense"), FORMS)
@torch.no_grad()
def test_a_sweep_decides_as_forward_passes_do(name, dense):
    model, twin, x = corrected(name, dense=dense)
    proposed, thresholds = x + 0.4 * torch.randn_like(x), torch.rand(x.shape[:2]).log()
    _, logs, accepted = model.electron_shortcuts().sweep(x, proposed, thresholds)
    x = x.double()
    for electron in range(x.shape[1]):
        moved = x.clone()
        moved[:, electron] = proposed[:, electron]
        assert torch.equal(accepted[:, electron], 2 * (twin(moved) - twin(x)) > thresholds[:, electron])
        x = torch.where(accepted[:, electron, None, None], moved, x)
    assert 0 < accepted.sum() < accepted.numel()
    assert_alike(logs, twin(x).detach())


@pytest.mark.parametrize("n_bytes", [1e9, 3e6])
@pytest.mark.parametrize("name", ["open shell", "mixed cores"])
@pytest.mark.slow
def test_float64_has_the_fast_paths_too_and_loses_no_digits(name, n_bytes):
    model, twin, x = corrected(name, 5)
    model, x, hamiltonian = model.double(), x.double(), ElectronicHamiltonian(model.molecule)
    hamiltonian.local_energy(model, x)
    with memory_budget(n_bytes):
        with counting(OrbitalNet, "signed") as seen:
            found = [hamiltonian.local_energy(model, x), Forces(hamiltonian).local_values(model, x)]
        found.append(model.jacobian_blocks(x)[0].dense())
    expected = [hamiltonian.local_energy(twin, x), Forces(hamiltonian).local_values(twin, x)]
    torch.testing.assert_close(
        found, [*expected, autograd_rows(twin, list(twin.parameters()), x)], rtol=1e-9, atol=1e-9
    )
    assert seen.rows == 0


@pytest.mark.slow
@pytest.mark.usefixtures("backend")
def test_pseudopotentials_forces_and_spin_agree_with_the_plain_twin():
    model, twin, x = corrected("mixed cores")
    hamiltonian = ElectronicHamiltonian(model.molecule)
    assert_alike(hamiltonian.local_energy(model, x), energies := hamiltonian.local_energy(twin, x.double()))
    # Every force holds the batch's mean energy, so the round-off of one sample beside a node would reach them all.
    x = x[(energies - energies.median()).abs().argsort()[:-2]]
    for each in (Forces(hamiltonian), SpinSquared(model.molecule)):
        assert_alike(each.local_values(model, x), each.local_values(twin, x.double()), 2e-3)


@pytest.mark.parametrize("name", ["one spin", "stretched"])
def test_it_is_an_ordinary_module_to_the_general_paths(name):
    """Those warn where they fall back, and a warning fails a test."""
    model, twin, x = corrected(name, 6)
    for found, expected in zip(forward_laplacian(twin, x.double()), model.gradient_and_laplacian(x), strict=True):
        assert_alike(found, expected)
    expected = log_derivatives(model, x).dense()
    assert_alike(log_derivatives(twin, x.double()).dense(), expected)
    with memory_budget(expected.nbytes - 1):
        traced = log_derivatives(model, x)
    assert_alike(traced.dense(), expected)


@pytest.mark.usefixtures("backend")
def test_a_hook_or_a_frozen_layer_is_respected():
    model, _, x = corrected("open shell")
    model.own.requires_grad_(False)
    trained = [each for each in model.parameters() if each.requires_grad]
    assert_alike(log_derivatives(model, x).dense(), autograd_rows(model, trained, x))
    model.outputs[0].register_forward_hook(lambda _, __, output: 2 * output)
    with torch.no_grad(), pytest.warns(UserWarning, match="its part 'outputs.0' has a forward hook"):
        assert torch.equal(wavefunction.evaluate(model, x), model(x))


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("stretched", "nucleus 0"),
        ("stretched", "nucleus 1"),
        ("stretched", "electron 1"),
        ("stretched", "electron 2"),
        ("mixed cores", "nucleus 0"),
        ("mixed cores", "nucleus 2"),
    ],
)
def test_the_local_energy_stays_finite_where_particles_meet(name, target):
    twin, (kind, index) = OrbitalNet(MOLECULES[name], orbitals(name), width=8, dtype=torch.float64), target.split()
    with torch.no_grad():
        for parameter in twin.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    x = first_walkers(twin.molecule, 1, torch.default_generator).repeat(2, 1, 1)
    centre = twin.molecule.positions[int(index)] if kind == "nucleus" else x[0, int(index)]
    x[:, 0] = centre + torch.tensor([[1e-4], [1e-5]]) * torch.tensor([0.6, 0.0, 0.8])
    near, nearer = ElectronicHamiltonian(twin.molecule).local_energy(twin, x)
    # A cusp that is wrong by 0.001 would show as 90 Hartree.
    assert abs(near - nearer) < 5


def test_the_determinants_start_near_the_mean_field_but_can_part():
    molecule = MOLECULES["mixed cores"]
    model, plain = (
        OrbitalNet(molecule, orbitals("mixed cores"), width=64, backflow=each, jastrow=each) for each in (True, False)
    )
    x = ElectronSampler(ElectronicHamiltonian(molecule), 64, burn_in=100, seed=0).sample(plain)
    assert (model(x) - plain(x)).std() < 1
    shares = log_derivatives(model, x).dense()[:, : model.n_determinants]
    assert (model.n_determinants, int(torch.linalg.matrix_rank(shares, rtol=1e-3))) == (4, 4)
    assert not any(each.shape == model.coefficients.shape for each in model.parameters())


@pytest.mark.parametrize("name", ["open shell", "stretched", "mixed cores"])
@torch.no_grad()
def test_dense_determinants_start_as_products_and_can_leave_them(name):
    molecule, n_up = MOLECULES[name], MOLECULES[name].n_up
    dense, product = (
        OrbitalNet(molecule, orbitals(name), width=8, n_determinants=2, dense=each, dtype=torch.float64)
        for each in (True, False)
    )
    x = first_walkers(molecule, 9, torch.default_generator)
    dense.load_state_dict(carried_over(dense, product.state_dict())[0], strict=False)
    ups, downs = (layer.weight[1:].view(2, -1, 2, 8) for layer in dense.outputs)
    # A matrix that is triangular in blocks has the determinant of those on its diagonal.
    ups[:, n_up:].normal_()
    downs[:, :n_up] = 0
    torch.testing.assert_close(dense.signed(x), product.signed(x), atol=1e-5, rtol=0)
    downs[:, :n_up].normal_()
    assert (dense(x) - product(x)).std() > 0.01
    (sign, logarithm), order = dense.signed(x), [1, 0, *range(2, molecule.n_electrons)]
    torch.testing.assert_close(dense.signed(x[:, order]), (-sign, logarithm))


def test_a_model_takes_on_the_form_of_a_state_unless_it_was_given_one():
    product, _, x = corrected("mixed cores", dense=False)
    model = OrbitalNet(product.molecule, orbitals("mixed cores"), width=10)
    assert model.occupied.shape == (2, 1, 8)
    model.load_state_dict(product.state_dict())
    assert torch.equal(model(x), product(x))
    with pytest.raises(RuntimeError, match="size mismatch"):
        corrected("mixed cores")[0].load_state_dict(product.state_dict())


def test_a_stored_model_has_its_orbitals_and_needs_no_pyscf(monkeypatch):
    model, _, x = corrected("open shell")
    other = OrbitalNet(model.molecule, orbitals("open shell"), width=10, n_determinants=3, dense=True)
    other.coefficients.neg_().mul_(2)
    monkeypatch.setitem(sys.modules, "pyscf", None)
    other.load_state_dict(model.state_dict())
    assert torch.equal(other(x), pickle.loads(pickle.dumps(model))(x))
    with pytest.raises(ImportError, match="pip install pyscf"):
        OrbitalNet(model.molecule)


@pytest.mark.slow
def test_it_takes_a_step_on_a_gpu_as_on_the_cpu(cuda):
    model, _, _ = corrected("mixed cores")
    hamiltonian, on_gpu = ElectronicHamiltonian(model.molecule), deepcopy(model).to("cuda")
    x = ElectronSampler(hamiltonian, 6, burn_in=10, seed=0).sample(on_gpu)
    for each, samples in ((on_gpu, x), (model, x.cpu())):
        energies = hamiltonian.local_energy(each, samples)
        PrimeSR(each.parameters()).step(jacobian=log_derivatives(each, samples), local_energies=energies)
    assert path_of(on_gpu, None) == "updates"
    torch.testing.assert_close(on_gpu.own.weight.cpu(), model.own.weight, rtol=0, atol=1e-4)


@pytest.mark.usefixtures("backend")
def test_bad_arguments_are_named():
    model, _, x = corrected("open shell")
    for call in (model, model.gradient_and_laplacian, model.jacobian_blocks):
        with pytest.raises(ValueError, match=r"shape \(n, 3, 3\)"):
            call(x[:, :2])
    for name, value in {"width": 1, "n_determinants": 0, "dtype": torch.float16}.items():
        with pytest.raises(ValueError, match=name):
            OrbitalNet(model.molecule, **{name: value})
