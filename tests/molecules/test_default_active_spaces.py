"""The active spaces that OrbitalNet builds by itself, against PySCF's CASCI and the total spin."""

import numpy as np
import pytest
import torch
from pyscf import fci, mcscf, scf

from tests.molecules.test_mean_fields import bare, sampler_of
from torch_prime_sr import Molecule
from torch_prime_sr._molecules.mean_field import default_mean_field
from torch_prime_sr._molecules.orbital_source import orbitals_of
from torch_prime_sr.models import OrbitalNet
from torch_prime_sr.observables import SpinSquared

pytestmark = pytest.mark.usefixtures("no_scratch_files")


def hydrogens(*places):
    return Molecule([("H", (*place, 0)) for place in places], unit="bohr")


SQUARE = hydrogens((0, 0), (0, 2.4), (2.4, 0), (2.4, 2.4))
CASES = {
    "beryllium": (Molecule.named("Be"), 4),
    "square H4": (SQUARE, 6),
    "stretched H3": (hydrogens((0, 0), (0, 3.6), (0, 7.2)), 3),
    "doublet nitrogen": (Molecule.named("N", multiplicity=2), 3),
    "stretched H6": (hydrogens(*((0, 3.6 * place) for place in range(6))), 20),
    "singlet carbon": (Molecule.named("C", multiplicity=1), 4),
}


def energies(field):
    """Return the energy of the determinants' sum, and the lowest one of its spin among all of their orbitals."""
    mole, orbitals = field.mole, field.orbitals[0]
    root = np.linalg.cholesky(orbitals.T @ mole.intor("int1e_ovlp") @ orbitals).T
    size, plain = len(root), orbitals @ np.linalg.inv(root)
    space = mcscf.CASCI(scf.RHF(mole), size, mole.nelec)
    (one, constant), two = space.get_h1eff(plain), space.get_h2eff(plain)
    up, down = (
        np.array([[np.linalg.det(root[np.ix_(rows, own)]) for own in occupied] for rows in strings])
        for occupied, count in zip(field.occupied, mole.nelec, strict=True)
        for strings in [np.asarray(fci.cistring.gen_occslst(range(size), count))]
    )
    vector = (up * field.weights) @ down.T
    solver = fci.addons.fix_spin(fci.direct_spin1.FCI(), ss=mole.spin * (mole.spin + 2) / 4)
    own = fci.direct_spin1.energy(one, two, vector / np.linalg.norm(vector), size, mole.nelec)
    return own + constant, solver.kernel(one, two, size, mole.nelec)[0] + constant


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (i > 1)) for i, n in enumerate(CASES)])
def test_a_few_determinants_have_a_pure_spin_and_nearly_the_energy_of_all(name):
    molecule, n_determinants = CASES[name]
    field = default_mean_field(molecule, 0)
    own, lowest = energies(field)
    assert len(field.weights) == n_determinants
    assert -1e-7 < own - lowest < 0.006
    # For these atoms, the unrestricted determinant gains from its part of a higher spin.
    assert name in ("doublet nitrogen", "singlet carbon") or own < field.hartree_fock_energy - 0.01
    model = bare(molecule, orbitals_of(molecule))
    spins = SpinSquared(molecule).local_values(model, sampler_of(model, 50).sample(model))
    assert (spins - (molecule.multiplicity**2 - 1) / 4).abs().median() < 0.01


@pytest.mark.parametrize("molecule", [Molecule.named("He"), Molecule.named("N"), Molecule.named("H")], ids=str)
def test_one_determinant_stays_where_it_is_a_good_start(molecule):
    assert len(default_mean_field(molecule, 0).weights) == 1


@pytest.mark.slow
def test_an_anion_whose_active_orbitals_are_too_diffuse_starts_from_hartree_fock():
    assert orbitals_of(Molecule.named("Li", charge=-1)).description.endswith("Hartree-Fock")


@pytest.mark.slow
def test_a_larger_molecule_gets_its_weak_determinants_only_if_they_are_asked_for():
    assert [len(default_mean_field(Molecule.named("N2"), 0, most).weights) for most in (None, 3)] == [1, 3]


def test_fewer_determinants_than_an_active_space_needs_give_hartree_fock():
    assert [len(orbitals_of(Molecule.named("Be"), most=most).weights) for most in (3, 4)] == [1, 4]
    with pytest.warns(UserWarning, match="needs n_determinants 20"):
        default_mean_field(CASES["stretched H6"][0], 0, 4)
    assert orbitals_of(SQUARE, most=1).description == "unrestricted Hartree-Fock"


@pytest.mark.parametrize("n_determinants", [None, 4])
def test_a_state_from_hartree_fock_loads_into_a_model_that_now_has_an_active_space(n_determinants):
    molecule = SQUARE if n_determinants is None else Molecule.named("Be")
    old = OrbitalNet(molecule, orbitals_of(molecule, most=1), n_determinants=4)
    new, x = OrbitalNet(molecule, n_determinants=n_determinants), torch.randn(5, 4, 3)
    new.load_state_dict(old.state_dict())
    torch.testing.assert_close(new(x), old(x))
    torch.testing.assert_close(new.gradient_and_laplacian(x), old.gradient_and_laplacian(x))
    with pytest.raises(RuntimeError, match="size mismatch"):
        OrbitalNet(molecule, n_determinants=8).load_state_dict(old.state_dict())
