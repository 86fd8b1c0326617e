import itertools
import math

import pytest
import torch
from torch import nn

from tests.helpers import Custom, Opaque, random_electrons, small_ferminet
from torch_prime_sr import Molecule, log_derivatives, memory_budget
from torch_prime_sr.hamiltonians import ElectronicHamiltonian

MOLECULES = [
    Molecule.named("H"),
    Molecule.named("H2", charge=1),
    Molecule.named("H2", multiplicity=3),
    Molecule.named("He"),
    Molecule.named("Li"),
    Molecule.named("LiH"),
]


@torch.no_grad()
def finite_difference_energy(psi, molecule, x, step=2e-4):
    shifts = step * torch.eye(x[0].numel(), dtype=x.dtype).view(-1, *x.shape[1:])
    kinetic = -0.5 * sum((psi(x + shift) + psi(x - shift)) / psi(x) - 2 for shift in shifts) / step**2
    nuclei = list(zip(molecule.charges, molecule.positions, strict=True))
    particles = nuclei + [(-1, electron) for electron in x.unbind(1)]
    return kinetic + sum(q * p / (a - b).norm(dim=-1) for (q, a), (p, b) in itertools.combinations(particles, 2))


@pytest.mark.parametrize("molecule", MOLECULES, ids=repr)
@pytest.mark.parametrize("options", [{"cusp": True}, {"n_layers": 1, "n_determinants": 1}, {"width": 4}])
def test_local_energies_match_finite_differences_for_every_walker(molecule, options):
    model, x = small_ferminet(molecule, **options), random_electrons(8, molecule)
    hamiltonian = ElectronicHamiltonian(molecule)
    expected = finite_difference_energy(lambda at: model.signed(at)[0] * model(at).exp(), molecule, x)
    fast = hamiltonian.local_energy(model, x)
    torch.testing.assert_close(fast, expected, atol=1e-3, rtol=1e-4)
    with torch.inference_mode(), memory_budget(2e6):
        for each in (model, Opaque(model)):
            torch.testing.assert_close(hamiltonian.local_energy(each, x.clone()), fast, atol=1e-8, rtol=1e-8)


def test_a_users_determinant_matches_finite_differences():
    molecule = Molecule.named("Li", multiplicity=4)
    model = Custom(
        lambda m, x: torch.linalg.slogdet(m.a(x).tanh())[1] - x.square().sum((1, 2)) + 0.3j * x.sin().sum((1, 2)),
        a=nn.Linear(3, 3),
    )
    x = random_electrons(8, molecule)
    expected = finite_difference_energy(lambda at: model(at).exp(), molecule, x)
    torch.testing.assert_close(ElectronicHamiltonian(molecule).local_energy(model, x), expected, atol=1e-3, rtol=1e-4)


def test_attention_matches_finite_differences_and_kinks_are_refused():
    molecule = Molecule.named("He")
    layer = nn.TransformerEncoderLayer(3, 1, 4, 0.0, activation="gelu", batch_first=True)
    model, x = Custom(lambda m, x: m.a(x).tanh().sum((1, 2)), a=layer), random_electrons(8, molecule)
    expected = finite_difference_energy(lambda at: model(at).exp(), molecule, x)
    torch.testing.assert_close(ElectronicHamiltonian(molecule).local_energy(model, x), expected, atol=1e-3, rtol=1e-3)
    for kinked in (nn.ReLU(), nn.Hardswish(), nn.Threshold(0, 0), nn.Softshrink()):
        with pytest.raises(ValueError, match="whose kinks"):
            ElectronicHamiltonian(molecule).local_energy(Custom(lambda m, x: -m.a(x).sum((1, 2)), a=kinked), x)


def test_exact_hydrogen_has_one_local_energy():
    exact = Custom(lambda _, x: -x.norm(dim=-1).sum(1))
    energies = ElectronicHamiltonian(MOLECULES[0]).local_energy(exact, 3 * random_electrons(100, MOLECULES[0]))
    torch.testing.assert_close(energies, torch.full_like(energies, -0.5))


@pytest.mark.parametrize("wrap", [lambda model: model, Opaque])
def test_a_walker_on_a_node_spoils_only_its_own_row(wrap):
    molecule = Molecule.named("Li")
    model, x, hamiltonian = (
        wrap(small_ferminet(molecule)),
        random_electrons(8, molecule),
        ElectronicHamiltonian(molecule),
    )
    before = hamiltonian.local_energy(model, x)
    x[0, 0] = x[0, 1]
    after = hamiltonian.local_energy(model, x)
    assert not after[0].isfinite()
    torch.testing.assert_close(after[1:], before[1:])
    assert log_derivatives(model, x).dense()[1:].isfinite().all()


def test_a_determinant_that_vanishes_everywhere_drops_out():
    molecule = Molecule.named("He")
    model, x = small_ferminet(molecule), random_electrons(8, molecule)
    for orbitals in model.orbitals:
        orbitals.envelope_weight.data[:, :2] = 0
    expected = finite_difference_energy(lambda at: model(at).exp(), molecule, x)
    torch.testing.assert_close(ElectronicHamiltonian(molecule).local_energy(model, x), expected, atol=1e-3, rtol=1e-4)


def test_references_follow_geometry_charge_and_spin():
    def reference(molecule):
        found = ElectronicHamiltonian(molecule).reference_energy()
        return found and found.energy

    side = 3.015 / math.sqrt(2)
    assert reference(Molecule([("H", (1, 1, 1)), ("Li", (1 + side, 1, 1 - side))], unit="bohr")) == -8.070548
    assert reference(Molecule.named("N2")) == -109.5423
    assert reference(Molecule([("N", (0, 0, 0)), ("N", (0, 0, 2.016))], unit="bohr")) is None
    assert reference(Molecule.named("C")) == -37.845
    assert reference(Molecule.named("C", multiplicity=1)) is None
    assert reference(Molecule.named("Li", charge=-2, multiplicity=2)) is None
    assert reference(Molecule.named("He", charge=1)) == -2


def test_a_model_or_samples_of_another_molecule_are_refused():
    hamiltonian, x = ElectronicHamiltonian(Molecule.named("H2")), random_electrons(8, Molecule.named("H2"))
    with pytest.raises(ValueError, match="multiplicity=3"):
        hamiltonian.local_energy(small_ferminet(MOLECULES[2]), x)
    with pytest.raises(ValueError, match=r"shape \(n, 2, 3\)"):
        hamiltonian.local_energy(small_ferminet(hamiltonian.molecule), x.flatten(1))


def test_a_compiled_model_has_the_same_local_energy():
    hamiltonian = ElectronicHamiltonian(Molecule.named("He"))
    x, model = random_electrons(6, hamiltonian.molecule), small_ferminet(hamiltonian.molecule)
    for each in (model, Opaque(model)):
        compiled = torch.compile(each, backend="aot_eager")
        torch.testing.assert_close(hamiltonian.local_energy(compiled, x), hamiltonian.local_energy(model, x))


def test_a_polyatomic_reference_needs_its_own_geometry_cores_and_electrons():
    def energy(molecule):
        return (known := ElectronicHamiltonian(molecule).reference_energy()) and known.energy

    def chain(spacing):
        return Molecule([("H", (0.6 * spacing * i, 1, 0.8 * spacing * i)) for i in range(10)], unit="bohr")

    waters = [{}, {"ecp": "ccecp"}, {"ecp": "bfd"}, {"ecp": {"O": "ccecp"}}, {"charge": 1}, {"multiplicity": 3}]
    assert [energy(Molecule.named("H2O", **each)) for each in waters] == [-76.438, -17.2539, None, None, None, None]
    assert (energy(chain(1.8)), energy(chain(1.81))) == (-5.6655, None)
