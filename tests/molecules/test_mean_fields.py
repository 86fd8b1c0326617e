"""With its corrections off, OrbitalNet is the mean field that it was given."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from pyscf import dft, gto, mcscf, scf

from torch_prime_sr import Molecule, estimate_energy
from torch_prime_sr._molecules import mean_field, orbital_source
from torch_prime_sr._molecules.orbital_source import orbitals_of
from torch_prime_sr.hamiltonians import ElectronicHamiltonian
from torch_prime_sr.models import OrbitalNet
from torch_prime_sr.observables import SpinSquared
from torch_prime_sr.samplers import ElectronSampler

pytestmark = [
    pytest.mark.filterwarnings("ignore:Module .* is under testing"),
    pytest.mark.usefixtures("no_scratch_files"),
]
LITHIUM_HYDRIDE = "Li 0 0 0; H 1 2 2"


def mole(atom=LITHIUM_HYDRIDE, basis="cc-pvdz", **options):
    return gto.M(atom=atom, basis=basis, unit="bohr", verbose=0, **options)


def bare(molecule, given=None, **options):
    return OrbitalNet(molecule, given, width=2, jastrow=False, backflow=False, **options)


def sampler_of(model, n_walkers=500):
    return ElectronSampler(ElectronicHamiltonian(model.molecule), n_walkers, burn_in=300, seed=0)


def amplitudes(model, x):
    sign, logarithm = model.signed(x)
    return (sign * logarithm.exp()).detach().double().numpy()


def determinant(solver, x, orbitals):
    values = solver.mol.eval_gto("GTOval", x.reshape(-1, 3).double().numpy()).reshape(*x.shape[:2], solver.mol.nao)
    return np.linalg.det(values @ orbitals)


def fidelity(model, x, others):
    ratios = others / amplitudes(model, x)
    return ratios.mean() ** 2 / (ratios**2).mean()


SOLVERS = {
    "RHF with f shells and general contractions": lambda: scf.RHF(mole(basis="cc-pvtz")),
    "Cartesian functions": lambda: scf.RHF(mole("F 0 0 0; H 1 1 1", "6-31g*", cart=True)),
    "a ghost atom and symmetry": lambda: scf.RHF(mole(f"{LITHIUM_HYDRIDE}; ghost-H 5 10 10", symmetry=True)),
    "ROHF": lambda: scf.ROHF(mole("B 0 0 0", spin=1)),
    "UHF with more spin down": lambda: scf.UHF(mole(charge=1, spin=-1)),
    "Kohn-Sham": lambda: dft.RKS(mole()).set(grids=dft.Grids(mole()).set(level=0)),
    "a d shell under a pseudopotential": lambda: scf.RHF(mole("Zn 0 0 0", "ccecp-cc-pvdz", ecp="ccecp")),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_an_object_and_its_file_give_pyscfs_determinant(name, tmp_path):
    solver = SOLVERS[name]().run(chkfile=str(tmp_path / "field.chk"))
    molecule, both = Molecule.from_pyscf(solver.mol), solver.to_uhf()
    model = bare(molecule, solver)
    x = sampler_of(model, 200).sample(model)
    up, down = sorted((c[:, n > 0] for c, n in zip(both.mo_coeff, both.mo_occ, strict=True)), key=lambda c: -c.shape[1])
    expected = determinant(solver, x[:, : molecule.n_up], up) * determinant(solver, x[:, molecule.n_up :], down)
    assert fidelity(model, x, expected) > 0.99
    assert fidelity(model, x, amplitudes(bare(molecule, tmp_path / "field.chk"), x)) > 0.9999
    if name == "Kohn-Sham":
        assert 0 < model.hartree_fock_energy - scf.RHF(solver.mol).run().e_tot < 0.02
    else:
        assert model.hartree_fock_energy == pytest.approx(solver.e_tot, abs=1e-6)


def test_an_active_space_keeps_its_determinants_and_their_signs(tmp_path):
    chain = mole([("H", (0, 0, z)) for z in (0, 3, 6.5, 9.5)])
    solver = mcscf.CASSCF(scf.RHF(chain).run(chkfile=str(tmp_path / "field.chk")), 4, 4).run()
    model = bare(molecule := Molecule.from_pyscf(chain), solver)
    x = sampler_of(model).sample(model)
    terms = solver.fcisolver.large_ci(solver.ci, 4, (2, 2), 0, return_strs=False)
    orbitals = solver.mo_coeff
    whole = sum(
        c * determinant(solver, x[:, :2], orbitals[:, a]) * determinant(solver, x[:, 2:], orbitals[:, b])
        for c, a, b in terms
    )
    assert solver.ci.max() ** 2 < 0.8
    assert fidelity(model, x, whole) > 0.98
    assert fidelity(model, x, amplitudes(bare(molecule, tmp_path / "field.chk"), x)) > 0.999


@pytest.mark.slow
@pytest.mark.parametrize(
    "molecule",
    [Molecule.named("LiH"), Molecule.named("Li"), Molecule.named("H2O", ecp="ccecp"), Molecule.named("H", charge=-1)],
    ids=str,
)
def test_the_sampled_energy_is_that_of_hartree_fock_less_the_gain_of_the_cusps(molecule):
    """This also tests the sweeps, whose errors would show in the energy."""
    model = bare(molecule, n_determinants=1)
    found = estimate_energy(
        model, ElectronicHamiltonian(molecule), sampler_of(model), 300 if molecule.pseudopotentials else 120
    )
    assert found.error < 0.01
    assert -0.002 - 4 * found.error < found.mean - model.hartree_fock_energy < 4 * found.error


@pytest.mark.slow
@pytest.mark.parametrize("length", [8, 40])
def test_a_stretched_bond_gives_two_atoms_in_a_singlet(length):
    model = bare(Molecule([("H", (0, 0, 0)), ("H", (0, 0, length))], unit="bohr"))
    sampler = sampler_of(model)
    assert estimate_energy(model, ElectronicHamiltonian(model.molecule), sampler, 80).mean == pytest.approx(
        -1, abs=2e-3
    )
    assert abs(SpinSquared(model.molecule).local_values(model, sampler.sample(model)).mean()) < 1e-3


def test_an_open_shell_has_a_pure_spin_and_the_same_orbitals_every_time():
    first = orbitals_of(boron := Molecule.named("B"))
    for cached in (orbital_source._default_orbitals, mean_field.default_mean_field, mean_field._hartree_fock):
        cached.cache_clear()
    assert torch.equal(orbitals_of(boron).coefficients, first.coefficients)
    model = bare(boron, first)
    spins = SpinSquared(boron).local_values(model, sampler_of(model, 50).sample(model))
    assert spins.median() == pytest.approx(0.75, abs=1e-3)


@pytest.mark.parametrize(("level", "spin", "energy"), [(1, 2, -2.175), (2, 0, -2.146)])
def test_an_excited_start_is_that_level_of_helium(level, spin, energy):
    model = bare(helium := Molecule.named("He"), orbitals_of(helium, level=level))
    sampler = sampler_of(model)
    assert estimate_energy(model, ElectronicHamiltonian(helium), sampler, 40).mean == pytest.approx(energy, abs=0.1)
    assert SpinSquared(helium).local_values(model, sampler.sample(model)).mean() == pytest.approx(spin, abs=0.3)


def test_orbitals_are_turned_to_match_those_of_the_last_geometry():
    first, second = (Molecule([("Li", (0, 0, 0)), ("H", (0, 0, z))], unit="bohr") for z in (3.0, 3.05))
    before = copy.deepcopy(orbitals_of(first, most=1))
    before.coefficients.copy_(before.coefficients.flip(1))
    before.coefficients[0, 0] *= -1
    after = orbitals_of(second, like=before, most=1)
    similarity = torch.cosine_similarity(before.coefficients, after.coefficients, dim=-1)
    assert similarity[:, :, 0].min() > 0.9


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: scf.RHF(mole("Li 0 0 0; H 1 2 2.01")).run(), "another geometry: its atom 2"),
        (lambda: scf.RHF(mole("H 0 0 0; Li 1 2 2")).run(), "the atoms H Li"),
        (lambda: scf.UHF(mole(charge=1, spin=1)).run(), "charge 1, and the molecule 0"),
        (lambda: scf.UHF(mole(spin=2)).run(), "multiplicity 3, and the molecule 1"),
        (lambda: scf.RHF(mole(ecp="ccecp")).run(), "other pseudopotentials"),
        (lambda: scf.RHF(mole()).run(max_cycle=1, init_guess="1e"), "did not converge"),
        (lambda: scf.GHF(mole()).run(), "not real ones of one spin"),
        (lambda: scf.addons.smearing(scf.RHF(mole()), 0.1).run(), "fractional"),
    ],
)
def test_a_mean_field_that_does_not_fit_is_refused_as_an_object_and_as_a_file(make, message, tmp_path):
    solver = make()
    scf.chkfile.dump_scf(
        solver.mol, file := str(tmp_path / "field.chk"), solver.e_tot, solver.mo_energy, solver.mo_coeff, solver.mo_occ
    )
    for given in (solver, file):
        with pytest.raises(ValueError, match=message):
            OrbitalNet(Molecule.from_pyscf(mole()), given)


def test_what_is_no_mean_field_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("text.chk").write_text("H 0 0 0")
    scf.chkfile.save_mol(mole(), "atoms.chk")
    cases = {"missing.chk": "no orbital file", "text.chk": "cannot be read", "atoms.chk": "cannot be read"}
    for given, message in (cases | {scf.RHF(mole()): "not been run", mole(): "got Mole"}).items():
        with pytest.raises((ValueError, TypeError, OSError), match=message):
            OrbitalNet(Molecule.from_pyscf(mole()), given)
