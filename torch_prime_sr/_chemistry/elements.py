"""What is needed to know about the elements."""

from numbers import Integral

# CODATA 2018.
BOHR_IN_ANGSTROM = 0.529177210903

# Beyond krypton a Hamiltonian without relativity is not worth solving.
_PERIODS = (
    "H He",
    "Li Be B C N O F Ne",
    "Na Mg Al Si P S Cl Ar",
    "K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr",
)
SYMBOLS = tuple(symbol for period in _PERIODS for symbol in period.split())

# For 1 to 18 electrons on one nucleus, by Hund's rule.
UNPAIRED_ELECTRONS = dict(enumerate((1, 0, *(1, 0, 1, 2, 3, 2, 1, 0) * 2), start=1))

# In ångström, from Cordero et al., Dalton Transactions (2008), 2832.
_RADII = (0.31, 0.28, 1.28, 0.96, 0.84, 0.76, 0.71, 0.66, 0.57, 0.58, 1.66, 1.41, 1.21, 1.11, 1.07, 1.05, 1.02, 1.06)
_FOURTH = (2.03, 1.76, 1.70, 1.60, 1.53, 1.39, 1.39, 1.32, 1.26, 1.24, 1.32, 1.22, 1.22, 1.20, 1.19, 1.20, 1.20, 1.16)
COVALENT_RADII = {number: radius / BOHR_IN_ANGSTROM for number, radius in enumerate(_RADII + _FOURTH, start=1)}


def atomic_number(element: object) -> int:
    """Return the atomic number for a symbol in any case, or for the number itself."""
    if isinstance(element, Integral) and 1 <= int(element) <= len(SYMBOLS):
        return int(element)
    symbol = str(element).capitalize()
    if symbol in ("D", "T"):
        return 1
    if symbol not in SYMBOLS:
        raise ValueError(f"Unknown element {element!r}. Use a symbol or an atomic number from H (1) to Kr (36).")
    return SYMBOLS.index(symbol) + 1
