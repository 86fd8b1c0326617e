"""The charge and spin that an input states, and its unit."""

import warnings

import ase
import ase.build
import ase.collections
import ase.io
import pytest
from pyscf import gto

from torch_prime_sr import Molecule

PLACES = [(0, 0, 0), (0, 0, 0.97)]


def state(molecule):
    return molecule.charge, molecule.multiplicity


@pytest.fixture
def hydroxyl(tmp_path):
    def read(comment, **options):
        (tmp_path / "oh.xyz").write_text(f"2\n{comment}\nO 0 0 0\nH 0 0 0.97\n")
        return state(Molecule.from_xyz(tmp_path / "oh.xyz", **options))

    return read


@pytest.mark.parametrize(
    ("comment", "expected"),
    [
        ("-1, 1", (-1, 1)),
        ("1 3", (1, 3)),
        ("charge=1 spin=3", (1, 3)),
        ("charge=1 spin=2", (1, 3)),
        ("Charge: +1; Multiplicity: 3", (1, 3)),
        ("chrg=-1 uhf=0", (-1, 1)),
        ("spin=1.5", (0, 4)),
        ("energy = -75.7, nuclear charge 8", (0, 2)),
    ],
)
def test_a_comment_is_used(hydroxyl, comment, expected):
    assert hydroxyl(comment) == expected


@pytest.mark.parametrize("comment", ["hydroxide anion", "OH- at rest", "charge=0.5", "mult=3", "quartet", "1 3 runs"])
def test_what_is_ambiguous_or_impossible_is_named_and_not_used(hydroxyl, comment):
    with pytest.warns(UserWarning, match="Give the (charge|multiplicity) yourself"):
        assert hydroxyl(comment) == (0, 2)


def test_an_explicit_argument_wins_without_a_warning(hydroxyl):
    assert hydroxyl("1 3", charge=0) == (0, 2)
    assert hydroxyl("1 3", multiplicity=1) == (1, 1)


@pytest.mark.parametrize(
    ("atoms", "expected"),
    [
        (ase.Atoms("OH", PLACES, info={"charge": -1, "spin": 1}), (-1, 1)),
        (ase.Atoms("OH", PLACES, charges=[-1.2, 0.2]), (-1, 1)),
        (ase.Atoms("OH", PLACES, charges=[0.6, 0.4], magmoms=[2, 0]), (1, 3)),
        (ase.build.molecule("O2"), (0, 3)),
    ],
)
def test_what_ase_holds_is_used_also_from_its_files(atoms, expected, tmp_path):
    ase.io.write(path := tmp_path / "some.xyz", atoms)
    found = Molecule.from_ase(atoms), Molecule.from_xyz(path), Molecule.from_ase(ase.io.read(path))
    assert list(map(state, found)) == [expected] * 3


def test_a_mole_is_read_by_its_electrons():
    mole = gto.M(atom="O 0 0 0; H 0 0 0.97", spin=1, verbose=0)
    mole.nelec = 5, 3
    assert state(Molecule.from_pyscf(mole)) == (1, 3)
    assert state(Molecule.from_pyscf(mole, charge=-1)) == (-1, 1)


def test_the_warning_about_units_spares_public_molecules_and_catches_most_in_the_wrong_unit():
    def warns(atoms, scale, unit):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            Molecule(zip(atoms.symbols, scale * atoms.positions, strict=True), unit=unit)
        return bool(caught)

    molecules = [each for each in (*ase.collections.g2, *ase.collections.s22) if 1 < len(each) < 20]
    assert not any(warns(each, 1, "angstrom") for each in molecules)
    for mistake in ((1, "bohr"), (1 / ase.units.Bohr, "angstrom")):
        assert sum(warns(each, *mistake) for each in molecules) > 0.9 * len(molecules)
