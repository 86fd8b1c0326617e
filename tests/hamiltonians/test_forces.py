import math

import pytest
import torch
from pyscf import gto

from tests.hamiltonians.test_pseudopotential import Gaussians, solved
from tests.helpers import Custom, Opaque, random_electrons, small_ferminet
from torch_prime_sr import Lattice, Molecule
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, Heisenberg
from torch_prime_sr.hamiltonians._forces import core_forces, coulomb_forces
from torch_prime_sr.observables import Forces, SpinSquared, estimate_observables
from torch_prime_sr.samplers import ElectronSampler


def forces_of(model, molecule, n_batches):
    hamiltonian = ElectronicHamiltonian(molecule)
    sampler = ElectronSampler(hamiltonian, 1000, burn_in=100, n_proposals=5, seed=0)
    return estimate_observables(model, {"forces": Forces(hamiltonian)}, sampler, n_batches)["forces"]


def test_the_force_is_the_slope_of_an_energy_that_has_a_closed_form():
    """Hellmann and Feynman's term alone is off by 0.06 for this sum of two atomic orbitals of H₂⁺."""

    def energy(r):
        overlap = math.exp(-r) * (1 + r + r * r / 3)
        return 1 / r - 0.5 - (1 / r - math.exp(-2 * r) * (1 + 1 / r) + math.exp(-r) * (1 + r)) / (1 + overlap)

    molecule = Molecule([("H", (0, 0, 0)), ("H", (0, 1.2, 1.6))], unit="bohr", charge=1)
    model = Custom(lambda _, x: (-(x - molecule.positions).norm(dim=-1)).logsumexp(1))
    found, slope = forces_of(model, molecule, 40), (energy(2.001) - energy(1.999)) / 0.002
    exact = slope * torch.tensor([[0, 0.6, 0.8], [0, -0.6, -0.8]])
    assert found.mean.shape == (2, 3)
    assert (found.mean - exact).abs().max() < 0.012
    assert (found.mean.sum(0).abs() < 3 * found.error.sum(0)).all()
    assert "±" in str(found)


@pytest.mark.slow
def test_pseudopotentials_pull_as_pyscfs_integrals_say():
    solver = solved("Al 0 0 0; H 0.5 1 2.8", 0)
    mole, density, molecule = solver.mol, solver.make_rdm1().sum(0), Molecule.from_pyscf(solver.mol)

    def energy(shift):
        """Move aluminium's potential, and leave all orbitals where they are."""
        ghosts = [(f"ghost-{mole.atom_symbol(atom)}", mole.atom_coord(atom)) for atom in range(2)]
        atoms = [*ghosts, ("Al", (0, 0, shift)), ("H", mole.atom_coord(1))]
        moved = gto.M(atom=atoms, unit="bohr", basis=mole.basis, ecp={"Al": "ccecp", "H": "ccecp"}, verbose=0)
        potential = (moved.intor("int1e_nuc") + moved.intor("ECPscalar"))[: mole.nao, : mole.nao]
        return (density * potential).sum() + 3 / math.dist(atoms[2][1], atoms[3][1])

    model, hamiltonian = Gaussians(solver), ElectronicHamiltonian(molecule)
    x = ElectronSampler(hamiltonian, 12_000, burn_in=60, seed=0).sample(model)
    nuclear = coulomb_forces(molecule, x, torch.zeros_like(x))[:, 0, 2]
    values = nuclear + core_forces(molecule, model, x)[:, 0, 2]
    error = values.std() / len(x) ** 0.5
    assert abs(values.mean() - (energy(-1e-3) - energy(1e-3)) / 2e-3) < 3 * error < 0.25 * nuclear.mean().abs()


def test_the_values_stay_within_the_reach_of_a_finite_variance_at_a_nucleus_and_at_a_node():
    molecule = Molecule.named("LiH")
    model, x = small_ferminet(molecule), random_electrons(12, molecule)
    x[:2] = x[0].clone()
    x[2:4] = x[2].clone()
    for row, distance in enumerate((1e-3, 1e-4)):
        x[row, 0], x[2 + row, 0] = distance, x[2, 1] + distance
    forces = Forces(ElectronicHamiltonian(molecule))
    sizes = [forces.local_values(model, torch.cat([x[row, None], x[4:]]))[0].norm() for row in range(4)]
    assert sizes[1] < 15 * sizes[0]
    assert sizes[3] < 15 * sizes[2]


@pytest.mark.parametrize(
    ("name", "multiplicity", "turned", "spin"), [("He", 1, 0, 0), ("He", 1, 1, 2), ("Li", 2, 0, 0.75), ("He", 3, 0, 2)]
)
def test_the_total_spin_of_a_configuration(name, multiplicity, turned, spin):
    molecule = Molecule.named(name, multiplicity=multiplicity)

    def amplitude(x):
        inner, outer = (-2 * x.norm(dim=-1)).exp(), x[..., 0]
        if multiplicity == 1 and not turned:
            return inner.prod(1)
        return (inner[:, 0] * outer[:, 1] - inner[:, 1] * outer[:, 0]) * inner[:, 2:].prod(1)

    model = Custom(lambda _, x: amplitude(x).abs().log())
    model.signed = lambda x: (amplitude(x).sign(), model(x))
    values = SpinSquared(molecule).local_values(model, random_electrons(8, molecule))
    torch.testing.assert_close(values, torch.full_like(values, spin))


def test_what_does_not_apply_is_refused():
    lithium = Molecule.named("Li")
    with pytest.raises(ValueError, match="signed"):
        SpinSquared(lithium).local_values(Opaque(small_ferminet(lithium)), random_electrons(8, lithium))
    with pytest.raises(TypeError, match="ElectronicHamiltonian"):
        Forces(Heisenberg(Lattice.chain(4)))
