import ase
import ase.data
import pytest
import torch
from pyscf import gto

from torch_prime_sr import Molecule
from torch_prime_sr._molecules import elements
from torch_prime_sr._molecules.molecule import NAMES


def dimer(first, second, length, unit="bohr", **options):
    return Molecule([(first, (0, 0, 0)), (second, (0, 0, length))], unit=unit, **options)


def test_element_data_agrees_with_ase():
    assert list(elements.SYMBOLS) == ase.data.chemical_symbols[1:87]
    for number, symbol in enumerate(elements.SYMBOLS[:18], start=1):
        assert Molecule.named(symbol).multiplicity == ase.data.ground_state_magnetic_moments[number] + 1
    for number in range(1, 87):
        assert elements.COVALENT_RADII[number] * ase.units.Bohr == pytest.approx(ase.data.covalent_radii[number])


@pytest.mark.parametrize("name", NAMES)
def test_named_molecules_are_neutral(name):
    molecule = Molecule.named(name.lower())
    assert molecule.n_up + molecule.n_down == molecule.charges.sum()


def test_charge_and_multiplicity_set_the_spins():
    spins = [
        (each.n_up, each.n_down)
        for each in (Molecule.named("H2", 1), Molecule.named("H2", multiplicity=3), Molecule.named("O", 1))
    ]
    assert spins == [(1, 0), (2, 0), (5, 2)]


def test_conversions_agree_on_units():
    expected = dimer("Li", "H", 1.6 / 0.529177210903, charge=1)
    for molecule in (
        dimer(3, "h", 1.6, "angstrom", charge=1),
        Molecule.from_ase(ase.Atoms("LiH", [(0, 0, 0), (0, 0, 1.6)]), charge=1),
        Molecule.from_pyscf(gto.M(atom="Li 0 0 0; H 0 0 1.6; ghost-H 0 0 3", charge=1, spin=1)),
    ):
        torch.testing.assert_close(molecule.positions, expected.positions)
        assert (molecule.symbols, molecule.n_up, molecule.n_down) == (("Li", "H"), 2, 1)


@pytest.mark.parametrize(
    ("first", "second", "angstrom"), [("H", "H", 0.741), ("N", "N", 1.098), ("F", "F", 1.412), ("H", "Br", 1.414)]
)
def test_the_wrong_unit_warns_in_both_directions(first, second, angstrom):
    dimer(first, second, angstrom, "angstrom")
    for length, unit in ((angstrom, "bohr"), (angstrom / 0.529177, "angstrom")):
        with pytest.warns(UserWarning, match=f"read in {unit}"):
            dimer(first, second, length, unit)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Molecule([("H", (0, 0, 0))]), "unit"),
        (lambda: dimer("H", "H", 1.4, "nm"), "'bohr' or 'angstrom'"),
        (lambda: dimer("H", "H", 1.4, multiplicity=2), "cannot go together"),
        (lambda: dimer("H", "H", 1.4, multiplicity=5), "at most 3"),
        (lambda: dimer("H", "H", 1.4, charge=2), "an electron"),
        (lambda: dimer("H", "H", 0), "same point"),
        (lambda: dimer("H", "H", float("nan")), "finite"),
        (lambda: dimer("H", "Qx", 1.4), "Unknown element"),
        (lambda: Molecule([("H", (0, 0))], unit="bohr"), "three coordinates"),
        (lambda: Molecule([("Fe", (0, 0, 0))], unit="bohr"), "Give multiplicity"),
        (lambda: Molecule([("C", (0, 0, 3 * k)) for k in range(17)], unit="bohr"), "102 electrons.*limit is 100"),
        (lambda: Molecule.named("Co"), "Unknown molecule.*LiH"),
        (lambda: Molecule.from_ase(ase.Atoms("H", pbc=True)), "periodic"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
