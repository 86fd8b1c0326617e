"""What is needed to know about the elements."""

import math
from numbers import Integral

# CODATA 2018.
BOHR_IN_ANGSTROM = 0.529177210903

_PERIODS = (
    "H He",
    "Li Be B C N O F Ne",
    "Na Mg Al Si P S Cl Ar",
    "K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr",
    "Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe",
    "Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn",
)
SYMBOLS = tuple(symbol for period in _PERIODS for symbol in period.split())
LAST_WITHOUT_RELATIVITY = 36
"""Beyond krypton an atom needs a pseudopotential, which brings the relativity of its core in."""

# In ångström, from Cordero et al., Dalton Transactions (2008), 2832.
_RADII = (
    *(0.31, 0.28, 1.28, 0.96, 0.84, 0.76, 0.71, 0.66, 0.57, 0.58, 1.66, 1.41, 1.21, 1.11, 1.07, 1.05, 1.02, 1.06),
    *(2.03, 1.76, 1.70, 1.60, 1.53, 1.39, 1.39, 1.32, 1.26, 1.24, 1.32, 1.22, 1.22, 1.20, 1.19, 1.20, 1.20, 1.16),
    *(2.20, 1.95, 1.90, 1.75, 1.64, 1.54, 1.47, 1.46, 1.42, 1.39, 1.45, 1.44, 1.42, 1.39, 1.39, 1.38, 1.39, 1.40),
    *(2.44, 2.15, 2.07, 2.04, 2.03, 2.01, 1.99, 1.98, 1.98, 1.96, 1.94, 1.92, 1.92, 1.89, 1.90, 1.87),
    *(1.87, 1.75, 1.70, 1.62, 1.51, 1.44, 1.41, 1.36, 1.36, 1.32, 1.45, 1.46, 1.48, 1.40, 1.50, 1.50),
)
COVALENT_RADII = {number: radius / BOHR_IN_ANGSTROM for number, radius in enumerate(_RADII, start=1)}

# The next two are in electronvolts, for H to Kr, from the CRC Handbook of Chemistry and Physics. They only rank atoms.
_IONISATION = (
    *(13.60, 24.59, 5.39, 9.32, 8.30, 11.26, 14.53, 13.62, 17.42, 21.56),
    *(5.14, 7.65, 5.99, 8.15, 10.49, 10.36, 12.97, 15.76),
    *(4.34, 6.11, 6.56, 6.83, 6.75, 6.77, 7.43, 7.90, 7.88, 7.64, 7.73, 9.39, 6.00, 7.90, 9.79, 9.75, 11.81, 14.00),
)
_AFFINITY = (
    *(0.75, 0, 0.62, 0, 0.28, 1.26, 0, 1.46, 3.40, 0, 0.55, 0, 0.43, 1.39, 0.75, 2.08, 3.61, 0),
    *(0.50, 0.02, 0.19, 0.08, 0.53, 0.67, 0, 0.15, 0.66, 1.16, 1.24, 0, 0.43, 1.23, 0.80, 2.02, 3.36, 0),
)
_FULL_SHELLS = (2, 10, 18, 36, 54)


def _lighter(number: int) -> int:
    """Return the element of the same group that is no heavier than krypton. The lanthanides go with scandium."""
    if number > 54:
        number = min(number - 18, 39) if number <= 71 else number - 32
    return number - 18 if number > LAST_WITHOUT_RELATIVITY else number


def unpaired_electrons(n_electrons: int) -> int | None:
    """Return them by Hund's rule for so many electrons on one nucleus, unless a d or an f shell may be open."""
    if n_electrons <= 2:
        return n_electrons % 2
    last_shell = min(each for each in (*_FULL_SHELLS, 86, math.inf) if each >= n_electrons)
    missing = last_shell - n_electrons
    return (0, 1, 2, 3, 2, 1, 0, 1)[int(missing)] if missing < (8 if last_shell <= 18 else 6) else None


def binding_energy(number: int, n_electrons: int) -> float:
    """Return roughly how many electronvolts hold the last of `n_electrons` on the nucleus with that atomic number."""
    if n_electrons > number:
        return _AFFINITY[_lighter(number) - 1] - 5 * (n_electrons - number - 1)
    in_the_core = any(n_electrons <= shell < number for shell in _FULL_SHELLS)
    return _IONISATION[_lighter(number) - 1] * (number - n_electrons + 1) * (5 if in_the_core else 1)


def atomic_number(element: object) -> int:
    """Return the atomic number for a symbol in any case, or for the number itself."""
    if isinstance(element, Integral) and 1 <= int(element) <= len(SYMBOLS):
        return int(element)
    symbol = str(element).capitalize()
    if symbol in ("D", "T"):
        return 1
    if symbol not in SYMBOLS:
        raise ValueError(f"Unknown element {element!r}. Use a symbol or an atomic number from H (1) to Rn (86).")
    return SYMBOLS.index(symbol) + 1
