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

# The next two are in electronvolts, for H to Kr, from the CRC Handbook of Chemistry and Physics. They only rank atoms.
_IONISATION = (
    *(
        13.60,
        24.59,
        5.39,
        9.32,
        8.30,
        11.26,
        14.53,
        13.62,
        17.42,
        21.56,
        5.14,
        7.65,
        5.99,
        8.15,
        10.49,
        10.36,
        12.97,
        15.76,
    ),
    *(4.34, 6.11, 6.56, 6.83, 6.75, 6.77, 7.43, 7.90, 7.88, 7.64, 7.73, 9.39, 6.00, 7.90, 9.79, 9.75, 11.81, 14.00),
)
_AFFINITY = (
    *(0.75, 0, 0.62, 0, 0.28, 1.26, 0, 1.46, 3.40, 0, 0.55, 0, 0.43, 1.39, 0.75, 2.08, 3.61, 0),
    *(0.50, 0.02, 0.19, 0.08, 0.53, 0.67, 0, 0.15, 0.66, 1.16, 1.24, 0, 0.43, 1.23, 0.80, 2.02, 3.36, 0),
)
_FULL_SHELLS = (2, 10, 18)


def binding_energy(number: int, n_electrons: int) -> float:
    """Return roughly how many electronvolts hold the last of `n_electrons` on the nucleus with that atomic number."""
    if n_electrons > number:
        return _AFFINITY[number - 1] - 5 * (n_electrons - number - 1)
    in_the_core = any(n_electrons <= shell < number for shell in _FULL_SHELLS)
    return _IONISATION[number - 1] * (number - n_electrons + 1) * (5 if in_the_core else 1)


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
