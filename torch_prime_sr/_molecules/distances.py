"""What the distances between atoms reveal: a wrong unit, a misread label, or separate fragments. All are in Bohr."""

import math
import re
from collections.abc import Sequence

from torch_prime_sr._molecules.elements import BOHR_IN_ANGSTROM, COVALENT_RADII, SYMBOLS, atomic_number

Positions = Sequence[Sequence[float]]

_NOBLE_GASES = (2, 10, 18, 36, 54, 86)
# In PDB files and force fields these start a label whose second letter is a place in the molecule, as in CA and NE2.
_ORGANIC = "HCNOPS"
# These and the next are in sums of the two covalent radii.
_LONGEST_BOND = 1.5
_IMPOSSIBLY_SHORT = 0.45


def is_connected(symbols: Sequence[str], positions: Positions) -> bool:
    """Return whether bonds of ordinary length join all atoms."""
    radii, reached = [COVALENT_RADII[atomic_number(symbol)] for symbol in symbols], [0]
    for atom in reached:
        reached += [
            other
            for other, radius in enumerate(radii)
            if other not in reached
            and math.dist(positions[atom], positions[other]) < _LONGEST_BOND * (radii[atom] + radius)
        ]
    return len(reached) == len(symbols)


def doubt_of_unit(numbers: Sequence[int], positions: Positions, unit: str) -> str | None:
    """Return a warning if the other unit would make every atom's shortest bond ordinary, and this one makes none so.

    Stretched bonds, clusters of noble gases and multiple bonds between metals are common, and pass.
    """
    if len(numbers) < 2:
        return None
    bonds = [_shortest_bond(atom, numbers, positions) for atom in range(len(numbers))]
    ratio, distance = min((ratio, distance) for ratio, distance, _ in bonds)
    factor = 1 / BOHR_IN_ANGSTROM if unit == "bohr" else BOHR_IN_ANGSTROM
    # A noble gas may be at any distance, so it speaks for neither unit.
    telling = [(each, _ordinary_bond(*pair)) for each, _, pair in bonds if not set(pair) & set(_NOBLE_GASES)]
    n_fitting = sum(low < factor * each < high for each, (low, high) in telling)
    # In a larger molecule a few bonds may be unusual in either unit.
    if ratio < _IMPOSSIBLY_SHORT or n_fitting > 0.7 * len(telling):
        return (
            f"The closest atoms are {distance * BOHR_IN_ANGSTROM:.3f} ångström apart, {ratio:.2f} times a usual bond. "
            f"The coordinates were read in {unit}: check that this is their unit."
        )
    return None


def doubt_of_label(atom: int, labels: Sequence[str], numbers: Sequence[int], positions: Positions) -> str | None:
    """Return why a label such as CA or NE2 is not the element that it spells, if the atom's bonds say so."""
    letters = re.sub(r"[^A-Za-z].*", "", labels[atom])
    if len(numbers) < 2 or not _has_two_readings(letters):
        return None
    short, spelt = atomic_number(letters[0]), numbers[atom]
    readings = [
        atomic_number(label[0]) if _has_two_readings(re.sub(r"[^A-Za-z].*", "", label)) else number
        for label, number in zip(labels, numbers, strict=True)
    ]
    ratio, distance, (_, other) = _shortest_bond(atom, readings, positions)
    if spelt in _NOBLE_GASES:
        # Their radii tell nothing apart, but they form no bonds, except in ions such as HeH⁺.
        misread = ratio < 1.3 and (len(numbers) > 2 or letters != labels[atom])
    else:
        misread = ratio < 1.15 and distance < 0.85 * (COVALENT_RADII[spelt] + COVALENT_RADII[other])
    if not misread:
        return None
    return (
        f"the label {labels[atom]!r} spells the element {SYMBOLS[spelt - 1]}, but its atom is bonded as "
        f"{SYMBOLS[short - 1]} would be, and PDB files and force fields name atoms so. Write {SYMBOLS[short - 1]} or "
        f"{SYMBOLS[spelt - 1]} in its place."
    )


def _has_two_readings(letters: str) -> bool:
    return len(letters) == 2 and letters[0].upper() in _ORGANIC and not letters.istitle()


def _shortest_bond(atom: int, numbers: Sequence[int], positions: Positions) -> tuple[float, float, tuple[int, int]]:
    """Return an atom's shortest distance in sums of covalent radii, then in Bohr, and the two atomic numbers."""
    distances = (
        (math.dist(positions[atom], positions[other]), number) for other, number in enumerate(numbers) if other != atom
    )
    own = numbers[atom]
    return min(
        (each / (COVALENT_RADII[own] + COVALENT_RADII[number]), each, (own, number)) for each, number in distances
    )


def _ordinary_bond(first: int, second: int) -> tuple[float, float]:
    """Return the range of a bond's length at rest, in sums of covalent radii. H₂ and F₂ are unusually long."""
    if first == second in (1, 9):
        return 1.12, 1.3
    return (0.9, 1.12) if 1 in (first, second) else (0.72, 1.17)
