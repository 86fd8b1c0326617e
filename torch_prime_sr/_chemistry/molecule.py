"""Nuclei, charge and spin."""

import math
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from torch_prime_sr import _checks
from torch_prime_sr._chemistry import xyz
from torch_prime_sr._chemistry.elements import (
    BOHR_IN_ANGSTROM,
    COVALENT_RADII,
    SYMBOLS,
    UNPAIRED_ELECTRONS,
    atomic_number,
)

Unit = Literal["bohr", "angstrom"]

MOST_ELECTRONS = 100
# Bond lengths in Bohr, at which the reference energies hold.
_DIATOMICS = {"H2": ("H", "H", 1.4), "LiH": ("Li", "H", 3.015), "N2": ("N", "N", 2.068), "CO": ("C", "O", 2.173)}
_WATER = [("O", (0, 0, 0.1173)), ("H", (0, 0.7572, -0.4692)), ("H", (0, -0.7572, -0.4692))]
NAMES = (*SYMBOLS[:18], *_DIATOMICS, "H2O")
# Real bonds measure from about 0.75 (N₂) to 1.25 (F₂) times the sum of the covalent radii.
_SHORTEST_BOND, _LONGEST_BOND = 0.68, 1.4


@dataclass(frozen=True, init=False, repr=False)
class Molecule:
    """Fixed nuclei, with the number of electrons of each spin. It may have up to 100 electrons and 100 atoms.

    Args:
        atoms: Pairs of an element, from H to Kr, and a position.
        unit: The positions' unit: `"bohr"` or `"angstrom"`.
        charge: The total charge.
        multiplicity: `n_up − n_down + 1`. By default that of the ground state for one atom with up to 18 electrons,
            and the lowest possible for a molecule.

    Example:
        >>> carbon = Molecule.named("C")
        >>> carbon.n_up, carbon.n_down
        (4, 2)
    """

    symbols: tuple[str, ...]
    charge: int
    multiplicity: int
    _positions: tuple[tuple[float, ...], ...]

    def __init__(
        self,
        atoms: Iterable[tuple[str | int, Sequence[float]]],
        *,
        unit: Unit,
        charge: int = 0,
        multiplicity: int | None = None,
    ) -> None:
        name = str(unit).lower().replace("å", "a").replace("ö", "o")
        if name not in ("bohr", "angstrom"):
            raise ValueError(f"unit must be 'bohr' or 'angstrom', got {unit!r}.")
        placed = [_checked_atom(atom, 1.0 if name == "bohr" else BOHR_IN_ANGSTROM) for atom in atoms]
        numbers = [number for number, _ in placed]
        charge = _checks.integer("charge", charge, minimum=-MOST_ELECTRONS)
        n_electrons = sum(numbers) - charge
        if not placed or n_electrons < 1:
            raise ValueError(f"A molecule needs an atom and an electron, got {len(placed)} atoms and charge {charge}.")
        if max(n_electrons, len(placed)) > MOST_ELECTRONS:
            raise ValueError(
                f"This molecule is too large: it has {n_electrons} electrons and {len(placed)} atoms, and the limit is "
                f"{MOST_ELECTRONS} of each."
            )
        object.__setattr__(self, "symbols", tuple(SYMBOLS[number - 1] for number in numbers))
        object.__setattr__(self, "charge", charge)
        object.__setattr__(self, "multiplicity", _checked_multiplicity(multiplicity, n_electrons, charge, len(placed)))
        object.__setattr__(self, "_positions", tuple(position for _, position in placed))
        _check_distances(numbers, self._positions, name)

    @classmethod
    def named(cls, name: str, charge: int = 0, multiplicity: int | None = None) -> "Molecule":
        """Return an atom from H to Ar, or H2, LiH, N2, CO or H2O."""
        # Case is free, except that Co is cobalt and not carbon monoxide.
        known = {each.lower(): each for each in NAMES} | {"water": "H2O"}
        found = None if name in SYMBOLS[18:] else known.get(str(name).lower())
        if found is None:
            raise ValueError(f"Unknown molecule {name!r}. The names are {', '.join(NAMES)}; others need an XYZ file.")
        if found == "H2O":
            return cls(_WATER, unit="angstrom", charge=charge, multiplicity=multiplicity)
        atoms = [(found, (0.0, 0.0, 0.0))]
        if found in _DIATOMICS:
            first, second, length = _DIATOMICS[found]
            atoms = [(first, (0.0, 0.0, 0.0)), (second, (0.0, 0.0, length))]
        return cls(atoms, unit="bohr", charge=charge, multiplicity=multiplicity)

    @classmethod
    def from_xyz(
        cls,
        path: str | os.PathLike[str],
        charge: int = 0,
        multiplicity: int | None = None,
        *,
        frame: int | None = None,
        unit: Unit = "angstrom",
    ) -> "Molecule":
        """Read an XYZ file. If it has several frames, `frame` picks one: 0 is the first, and -1 the last."""
        found = xyz.read_frame(Path(path), frame)
        molecule = cls(found.atoms, unit=unit, charge=charge, multiplicity=multiplicity)
        for key, stated in xyz.stated_settings(found.comment).items():
            used = unit if key == "unit" else getattr(molecule, key)
            if stated != used:
                warnings.warn(
                    f"The comment in {path} suggests {key} {stated}, but {used} is used. Comments set nothing: "
                    f"pass {key} yourself.",
                    stacklevel=2,
                )
        return molecule

    @classmethod
    def from_ase(cls, atoms: Any, charge: int = 0, multiplicity: int | None = None) -> "Molecule":
        """Convert `ase.Atoms`. Its initial charges and magnetic moments are not read."""
        if any(atoms.pbc):
            raise ValueError("These atoms have periodic boundaries, and only molecules are supported. Set pbc=False.")
        placed = zip(atoms.numbers.tolist(), atoms.positions, strict=True)
        return cls(placed, unit="angstrom", charge=charge, multiplicity=multiplicity)

    @classmethod
    def from_pyscf(cls, mole: Any) -> "Molecule":
        """Convert a built `pyscf.gto.Mole`, with its charge and spin."""
        if hasattr(mole, "lattice_vectors") or mole.has_ecp():
            raise ValueError("Periodic cells and pseudopotentials are not supported. Pass an all-electron Mole.")
        if mole.natm == 0:
            raise ValueError("This Mole has no atoms. Call its build() first.")
        placed = zip(mole.atom_charges().tolist(), mole.atom_coords(unit="Bohr"), strict=True)
        without_ghosts = [(number, position) for number, position in placed if number]
        return cls(without_ghosts, unit="bohr", charge=mole.charge, multiplicity=abs(mole.spin) + 1)

    @property
    def positions(self) -> Tensor:
        """The nuclei in Bohr, `(n_atoms, 3)`, in float64 on the CPU."""
        return torch.tensor(self._positions, dtype=torch.float64, device="cpu")

    @property
    def charges(self) -> Tensor:
        """The atomic numbers, `(n_atoms,)`, in float64 on the CPU."""
        return torch.tensor(list(map(atomic_number, self.symbols)), dtype=torch.float64, device="cpu")

    @property
    def n_electrons(self) -> int:
        return sum(map(atomic_number, self.symbols)) - self.charge

    @property
    def n_up(self) -> int:
        return (self.n_electrons + self.multiplicity - 1) // 2

    @property
    def n_down(self) -> int:
        return self.n_electrons - self.n_up

    def __repr__(self) -> str:
        formula = "".join(f"{symbol}{self.symbols.count(symbol)}" for symbol in dict.fromkeys(self.symbols))
        formula = re.sub(r"(?<=\D)1(?!\d)", "", formula)
        return f"Molecule({formula}, charge={self.charge}, multiplicity={self.multiplicity})"


def checked_molecule(molecule: object) -> Molecule:
    """Return `molecule`, if it is one."""
    if not isinstance(molecule, Molecule):
        raise TypeError(f"Expected a Molecule, such as Molecule.named('LiH'), got {molecule!r}.")
    return molecule


def _checked_atom(atom: Any, bohr: float) -> tuple[int, tuple[float, ...]]:
    try:
        element, (x, y, z) = atom
        position = float(x) / bohr, float(y) / bohr, float(z) / bohr
    except (TypeError, ValueError):
        raise ValueError(f"An atom is an element and three coordinates, like ('H', (0, 0, 1)), got {atom!r}.") from None
    if not all(map(math.isfinite, position)):
        raise ValueError(f"The coordinates of {atom!r} must be finite.")
    return atomic_number(element), position


def _checked_multiplicity(multiplicity: int | None, n_electrons: int, charge: int, n_atoms: int) -> int:
    if multiplicity is None:
        if n_atoms == 1 and n_electrons not in UNPAIRED_ELECTRONS:
            raise ValueError(
                "Ground-state multiplicities are known for atoms of up to 18 electrons. Give multiplicity."
            )
        return 1 + (UNPAIRED_ELECTRONS[n_electrons] if n_atoms == 1 else n_electrons % 2)
    multiplicity = _checks.integer("multiplicity", multiplicity)
    if multiplicity > n_electrons + 1 or (n_electrons + multiplicity) % 2 == 0:
        raise ValueError(
            f"Charge {charge} and multiplicity {multiplicity} cannot go together: {n_electrons} electrons need an "
            f"{'even' if n_electrons % 2 else 'odd'} multiplicity of at most {n_electrons + 1}."
        )
    return multiplicity


def _check_distances(numbers: Sequence[int], positions: Sequence[Sequence[float]], unit: str) -> None:
    ratios = []
    for first, second in combinations(range(len(numbers)), 2):
        distance = math.dist(positions[first], positions[second])
        if distance < xyz.SAME_POINT:
            raise ValueError(f"Atoms {first + 1} and {second + 1} are on the same point. Remove or move one.")
        ratios.append((distance / (COVALENT_RADII[numbers[first]] + COVALENT_RADII[numbers[second]]), distance))
    ratio, distance = min(ratios, default=(1.0, 0.0))
    # A stretched molecule is suspect only if it would have an ordinary bond in the other unit.
    if ratio < _SHORTEST_BOND or (unit == "angstrom" and _LONGEST_BOND < ratio < _LONGEST_BOND / BOHR_IN_ANGSTROM):
        warnings.warn(
            f"The closest atoms are {distance * BOHR_IN_ANGSTROM:.3f} ångström apart, {ratio:.2f} times a usual bond. "
            f"The coordinates were read in {unit}: check that this is their unit.",
            stacklevel=3,
        )
