"""A CASSCF's object and its file give the state that was computed, whichever that is."""

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf

from tests.operators.integrals import mean_field
from torch_prime_sr import Molecule
from torch_prime_sr._molecules.own_mean_field import from_file, from_object

pytestmark = pytest.mark.usefixtures("no_scratch_files")
HYDROGEN = "H 0 0 0; H 0 0 0.74"


def of_symmetry(atoms, basis, group, n_active, irrep, spin_squared):
    solver = mcscf.CASSCF(mean_field(atoms, 0, basis, group), n_active, 2)
    solver.fcisolver.wfnsym = irrep
    return solver.fix_spin_(ss=spin_squared, shift=1)


def plain():
    return mcscf.CASSCF(mean_field(HYDROGEN, 0, "6-31g"), 2, 2)


def triplet_and_singlet():
    solvers = [fci.direct_spin1.FCI().set(spin=spin, verbose=0) for spin in (2, 0)]
    return mcscf.state_average_mix(plain(), solvers, [0.5, 0.5])


def overlap(field, vector, n_core=0):
    """Return that of the determinants that were kept with a CI vector of one electron of each spin."""
    up, down = (occupied[:, -1] - n_core for occupied in field.occupied)
    return abs(field.weights @ vector[up, down])


@pytest.mark.parametrize(
    ("make", "root"),
    [
        (lambda: of_symmetry(HYDROGEN, "6-31g", "D2h", 2, "B1u", 0), ...),
        (lambda: of_symmetry(HYDROGEN, "6-31g", "D2h", 2, "B1u", 2), ...),
        (lambda: of_symmetry("Li 0 0 0; H 0 0 1.6", "sto-3g", "C2v", 5, "B2", 0), ...),
        (lambda: plain().state_specific_(2), ...),
        (lambda: plain().state_average_([0.5, 0.5]), 0),
        (triplet_and_singlet, 1),
        (lambda: triplet_and_singlet().set(chk_ci=True), 1),
    ],
    ids=["ungerade", "triplet", "degenerate", "third root", "average", "two spins", "two spins with vectors"],
)
def test_the_computed_state_is_found(make, root, tmp_path):
    solver = make().run(chkfile=str(tmp_path / "active.chk"))
    molecule = Molecule.from_pyscf(solver.mol)
    for field in (from_object(molecule, solver), from_file(molecule, solver.chkfile)):
        assert overlap(field, solver.ci[root], solver.ncore) > 0.99


def test_a_state_that_cannot_be_found_is_doubted_by_its_files_name(tmp_path):
    solver = plain().state_average_([0.3, 0.7]).run(chkfile=str(tmp_path / "uneven.chk"))
    with pytest.warns(UserWarning, match=r"uneven\.chk does not hold its CI vector"):
        assert overlap(from_file(Molecule.from_pyscf(solver.mol), solver.chkfile), solver.ci[0]) > 0.99


def test_the_molecules_multiplicity_chooses_among_two_spins():
    triplet = Molecule([("H", (0, 0, 0)), ("H", (0, 0, 0.74))], unit="angstrom", multiplicity=3)
    assert [np.shape(occupied) for occupied in from_object(triplet, triplet_and_singlet().run()).occupied] == [
        (1, 2),
        (1, 0),
    ]


def test_an_unrestricted_active_space_is_refused(tmp_path):
    field = scf.UHF(gto.M(atom="Li", spin=1, basis="6-31g", verbose=0)).run()
    solver = mcscf.UCASSCF(field, 2, (1, 0)).run(chkfile=str(tmp_path / "active.chk"))
    for read, source in (
        (from_object, solver),
        (from_object, mcscf.UCASCI(field, 2, (1, 0)).run()),
        (from_file, solver.chkfile),
    ):
        with pytest.raises(ValueError, match="other orbitals for each spin"):
            read(Molecule.from_pyscf(field.mol), source)
