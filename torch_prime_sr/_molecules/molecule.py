"""Nuclei, charge and spin."""

import math
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, zip_longest
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from torch_prime_sr._devices import constants
from torch_prime_sr._input import checks
from torch_prime_sr._molecules import charge_and_spin, distances, xyz
from torch_prime_sr._molecules.elements import (
    BOHR_IN_ANGSTROM,
    LAST_WITHOUT_RELATIVITY,
    SYMBOLS,
    atomic_number,
    unpaired_electrons,
)
from torch_prime_sr._molecules.pseudopotentials import Choice, Pseudopotential, of_mole
from torch_prime_sr._molecules.pseudopotentials import chosen as chosen_pseudopotentials

Unit = Literal["bohr", "angstrom"]

MOST_ELECTRONS = 100
_BOHR = {"bohr": 1.0, "angstrom": BOHR_IN_ANGSTROM}
# Bond lengths in Bohr, at which the reference energies hold.
_DIATOMICS = {"H2": ("H", "H", 1.4), "LiH": ("Li", "H", 3.015), "N2": ("N", "N", 2.068), "CO": ("C", "O", 2.173)}
_WATER = [("O", (0, 0, 0.1173)), ("H", (0, 0.7572, -0.4692)), ("H", (0, -0.7572, -0.4692))]
NAMES = (*SYMBOLS[:18], *_DIATOMICS, "H2O")


@dataclass(frozen=True, init=False, repr=False)
class Molecule:
    """A molecule or atom: fixed nuclei, and the number of electrons of each spin. Up to 100 electrons and 100 atoms.

    Args:
        atoms: Pairs of an element and a position, such as `("H", (0, 0, 1.4))`. Elements beyond Kr, to Rn, need `ecp`.
        unit: The positions' unit: `"bohr"` or `"angstrom"`.
        charge: The total charge, in units of the elementary charge.
        multiplicity: The spin multiplicity, `n_up − n_down + 1`. By default the lowest possible for a molecule, and
            that of the ground state for a single atom. An atom with an open d or f shell has no default.
        ecp: The name of a set of pseudopotentials in PySCF, such as `"ccecp"`, or a dict from some elements to such
            names. The core electrons that they replace are no longer counted.

    Example:
        >>> carbon = Molecule.named("C")
        >>> carbon.n_up, carbon.n_down
        (4, 2)
    """

    symbols: tuple[str, ...]
    charge: int
    multiplicity: int
    _positions: tuple[tuple[float, ...], ...]
    pseudopotentials: tuple[Pseudopotential | None, ...] = ()
    """The pseudopotential of each atom, or None for an all-electron atom. The tuple is empty if no atom has one."""

    def __init__(
        self,
        atoms: Iterable[tuple[str | int, Sequence[float]]],
        *,
        unit: Unit,
        charge: int = 0,
        multiplicity: int | None = None,
        ecp: Choice | Sequence[Pseudopotential | None] = None,
    ) -> None:
        unit, atoms = _checked_unit(unit), list(atoms)
        placed = [_checked_atom(atom, unit) for atom in atoms]
        numbers = [number for number, _ in placed]
        charge = checks.integer("charge", charge, minimum=-MOST_ELECTRONS)
        object.__setattr__(self, "symbols", tuple(SYMBOLS[number - 1] for number in numbers))
        object.__setattr__(self, "pseudopotentials", chosen_pseudopotentials(ecp, self.symbols))
        for number, core in zip_longest(numbers, self.pseudopotentials):
            if number > LAST_WITHOUT_RELATIVITY and not (core and core.n_core):
                raise ValueError(
                    f"{SYMBOLS[number - 1]} is beyond Kr, where relativity matters, so it needs a pseudopotential such "
                    "as ecp='ccecp' (--ecp ccecp). If this is a label of a lighter atom, write its element instead."
                )
        object.__setattr__(self, "charge", charge)
        n_electrons = self.n_electrons
        if not placed or n_electrons < 1:
            raise ValueError(f"A molecule needs an atom and an electron, got {len(placed)} atoms and charge {charge}.")
        if max(n_electrons, len(placed)) > MOST_ELECTRONS:
            raise ValueError(
                f"This molecule is too large: it has {n_electrons} electrons and {len(placed)} atoms, and the limit is "
                f"{MOST_ELECTRONS} of each."
            )
        if multiplicity is None:
            multiplicity = _usual_multiplicity(sum(numbers) - charge, len(placed))
        object.__setattr__(self, "multiplicity", _checked_multiplicity(multiplicity, n_electrons, charge))
        object.__setattr__(self, "_positions", tuple(position for _, position in placed))
        _check_distances([str(label) for label, _ in atoms], numbers, self._positions, unit)

    @classmethod
    def named(cls, name: str, charge: int = 0, multiplicity: int | None = None, *, ecp: Choice = None) -> "Molecule":
        """Return a built-in molecule by its name: any atom from H to Ar, or H2, LiH, N2, CO or H2O."""
        # Case is free, except that Co is cobalt and not carbon monoxide.
        known = {each.lower(): each for each in NAMES} | {"water": "H2O"}
        found = None if name in SYMBOLS[18:] else known.get(str(name).lower())
        if found is None:
            raise ValueError(f"Unknown molecule {name!r}. The names are {', '.join(NAMES)}; others need an XYZ file.")
        if found == "H2O":
            return cls(_WATER, unit="angstrom", charge=charge, multiplicity=multiplicity, ecp=ecp)
        atoms = [(found, (0.0, 0.0, 0.0))]
        if found in _DIATOMICS:
            first, second, length = _DIATOMICS[found]
            atoms = [(first, (0.0, 0.0, 0.0)), (second, (0.0, 0.0, length))]
        return cls(atoms, unit="bohr", charge=charge, multiplicity=multiplicity, ecp=ecp)

    @classmethod
    def from_xyz(
        cls,
        path: str | os.PathLike[str],
        charge: int | None = None,
        multiplicity: int | None = None,
        *,
        frame: int | None = None,
        unit: Unit = "angstrom",
        ecp: Choice = None,
    ) -> "Molecule":
        """Read a molecule from an XYZ file. If it has several frames, `frame` picks one: 0 the first, -1 the last.

        A charge or multiplicity that is not given here comes from the file's comment or columns, if they state it.
        """
        unit = _checked_unit(unit)
        found = xyz.read_frame(Path(path), frame, _BOHR[unit])
        if unit != "bohr" and found.mentions_bohr:
            warnings.warn(
                f"The comment in {path} suggests unit bohr, but {unit} is used. Give the unit yourself.", stacklevel=2
            )
        statements = charge_and_spin.in_text(found.comment) + charge_and_spin.in_columns(found.columns)
        return cls._as_stated(found.atoms, unit, statements, charge, multiplicity, ecp, str(path))

    @classmethod
    def from_ase(
        cls, atoms: Any, charge: int | None = None, multiplicity: int | None = None, *, ecp: Choice = None
    ) -> "Molecule":
        """Convert `ase.Atoms`. Charge and multiplicity default to what their `info`, charges and moments state."""
        if any(atoms.pbc):
            raise ValueError("These atoms have periodic boundaries, and only molecules are supported. Set pbc=False.")
        # On reading a file, ASE moves some of its entries to a calculator's results.
        entries = {**atoms.arrays, **getattr(atoms.calc, "results", {})}
        columns = {
            name: values.reshape(len(atoms), -1).tolist()
            for name, values in entries.items()
            if getattr(values, "shape", ())[:1] == (len(atoms),) and values.size and values.dtype.kind in "fi"
        }
        totals = {name: value for name, value in entries.items() if name not in columns}
        statements = charge_and_spin.in_info(totals | atoms.info) + charge_and_spin.in_columns(columns)
        placed = list(zip(atoms.numbers.tolist(), atoms.positions, strict=True))
        return cls._as_stated(placed, "angstrom", statements, charge, multiplicity, ecp, "these atoms")

    @classmethod
    def from_pyscf(cls, mole: Any, charge: int | None = None, multiplicity: int | None = None) -> "Molecule":
        """Convert a built `pyscf.gto.Mole`, or the molecule of a PySCF mean field, with its pseudopotentials.

        A charge or multiplicity that is not given here comes from the Mole's electron count, spin and magnetic moments.
        """
        mole = getattr(mole, "mol", mole)
        if not hasattr(mole, "atom_charges"):
            raise TypeError(f"from_pyscf takes a pyscf.gto.Mole or a mean field, got {type(mole).__name__}.")
        if hasattr(mole, "lattice_vectors") or mole._pseudo:
            raise ValueError(
                "Periodic cells and their GTH pseudopotentials are not supported. Pass a Mole, with ecp for any cores."
            )
        if mole.natm == 0:
            raise ValueError("This Mole has no atoms. Call its build() first.")
        charges = mole.atom_charges().tolist()
        real = [atom for atom in range(mole.natm) if charges[atom]]  # The others are ghosts.
        if bare := [atom for atom in range(mole.natm) if not charges[atom] and atom in mole._ecpbas[:, 0]]:
            raise ValueError(
                f"Atom {bare[0] + 1} of this Mole has a potential but no charge, and only a nucleus can carry one. "
                "Remove it from ecp, or write a Hamiltonian of your own that adds it."
            )
        placed = [(charges[atom] + mole.atom_nelec_core(atom), mole.atom_coord(atom, unit="Bohr")) for atom in real]
        # Setting `nelectron` or `nelec` leaves `charge` as it was.
        statements = [charge_and_spin.Statement("charge", sum(charges) - mole.nelectron, "the number of electrons")]
        moments = [torch.tensor(each, device="cpu").flatten().tolist() for each in getattr(mole, "magmom", ())]
        spin = [] if mole.spin is None else [charge_and_spin.Statement("unpaired", mole.spin, f"spin={mole.spin}")]
        # A spin of zero is also PySCF's default, so moments go before it.
        statements += spin if mole.spin else charge_and_spin.in_columns({"magmom": moments}) or spin
        cores = [of_mole(mole, atom) for atom in real]
        return cls._as_stated(placed, "bohr", statements, charge, multiplicity, cores, "this Mole")

    @classmethod
    def _as_stated(
        cls,
        atoms: Sequence[tuple[int, Any]],
        unit: Unit,
        statements: Sequence[charge_and_spin.Statement],
        charge: int | None,
        multiplicity: int | None,
        ecp: Choice | Sequence[Pseudopotential | None],
        where: str,
    ) -> "Molecule":
        charge = None if charge is None else checks.integer("charge", charge, minimum=-MOST_ELECTRONS)
        found = charge_and_spin.resolve(statements, sum(number for number, _ in atoms), charge, multiplicity)
        molecule = cls(atoms, unit=unit, charge=found.charge, multiplicity=found.multiplicity, ecp=ecp)
        for doubt in found.doubts:
            warnings.warn(f"In {where}, {doubt}", stacklevel=3)
        return molecule

    @property
    def positions(self) -> Tensor:
        """The positions of the nuclei in Bohr, `(n_atoms, 3)`, in float64 on the CPU."""
        return torch.tensor(self._positions, dtype=torch.float64, device="cpu")

    @property
    def charges(self) -> Tensor:
        """The nuclear charges less any pseudopotential's core electrons, `(n_atoms,)`, in float64 on the CPU."""
        return torch.tensor(self._charges, dtype=torch.float64, device="cpu")

    @property
    def _charges(self) -> list[int]:
        pairs = zip_longest(self.symbols, self.pseudopotentials)
        return [atomic_number(symbol) - (core.n_core if core else 0) for symbol, core in pairs]

    @property
    def n_electrons(self) -> int:
        return sum(self._charges) - self.charge

    @property
    def n_up(self) -> int:
        return (self.n_electrons + self.multiplicity - 1) // 2

    @property
    def n_down(self) -> int:
        return self.n_electrons - self.n_up

    def __repr__(self) -> str:
        formula = "".join(f"{symbol}{self.symbols.count(symbol)}" for symbol in dict.fromkeys(self.symbols))
        formula = re.sub(r"(?<=\D)1(?!\d)", "", formula)
        names = "+".join(dict.fromkeys(each.name for each in self.pseudopotentials if each))
        return f"Molecule({formula}, charge={self.charge}, multiplicity={self.multiplicity}{names and ', ecp='}{names})"


def checked_molecule(molecule: object) -> Molecule:
    if not isinstance(molecule, Molecule):
        raise TypeError(f"Expected a Molecule, such as Molecule.named('LiH'), got {molecule!r}.")
    return molecule


def nuclei_of(molecule: Molecule, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the positions and the charges, in the dtype and on the device of `like`."""
    return constants.placed(getattr, like, molecule, "positions"), constants.placed(getattr, like, molecule, "charges")


def _checked_unit(unit: object) -> Unit:
    name = str(unit).lower().replace("å", "a").replace("ö", "o")
    if name not in _BOHR:
        raise ValueError(f"unit must be 'bohr' or 'angstrom', got {unit!r}.")
    return "bohr" if name == "bohr" else "angstrom"


def _checked_atom(atom: Any, unit: str) -> tuple[int, tuple[float, ...]]:
    bohr = _BOHR[unit]
    try:
        element, (x, y, z) = atom
        position = float(x) / bohr, float(y) / bohr, float(z) / bohr
    except (TypeError, ValueError):
        raise ValueError(f"An atom is an element and three coordinates, like ('H', (0, 0, 1)), got {atom!r}.") from None
    if not all(map(math.isfinite, position)):
        raise ValueError(f"The coordinates of {atom!r} must be finite.")
    return atomic_number(element), position


def _usual_multiplicity(n_electrons: int, n_atoms: int) -> int:
    """Return the default multiplicity. `n_electrons` includes the core electrons of any pseudopotentials."""
    if (unpaired := unpaired_electrons(n_electrons) if n_atoms == 1 else n_electrons % 2) is None:
        raise ValueError("This atom may have an open d or f shell, so its spin is not known here. Give multiplicity.")
    return 1 + unpaired


def _checked_multiplicity(multiplicity: int, n_electrons: int, charge: int) -> int:
    multiplicity = checks.integer("multiplicity", multiplicity)
    if multiplicity > n_electrons + 1 or (n_electrons + multiplicity) % 2 == 0:
        raise ValueError(
            f"Charge {charge} and multiplicity {multiplicity} cannot go together: {n_electrons} electrons need an "
            f"{'even' if n_electrons % 2 else 'odd'} multiplicity of at most {n_electrons + 1}."
        )
    return multiplicity


def _check_distances(labels: Sequence[str], numbers: Sequence[int], positions: distances.Positions, unit: str) -> None:
    for first, second in combinations(range(len(numbers)), 2):
        if math.dist(positions[first], positions[second]) < xyz.SAME_POINT:
            raise ValueError(f"Atoms {first + 1} and {second + 1} are on the same point. Remove or move one.")
    for atom in range(len(numbers)):
        if doubt := distances.doubt_of_label(atom, labels, numbers, positions):
            raise ValueError(f"Atom {atom + 1}: {doubt}")
    if doubt := distances.doubt_of_unit(numbers, positions, unit):
        warnings.warn(doubt, stacklevel=3)
