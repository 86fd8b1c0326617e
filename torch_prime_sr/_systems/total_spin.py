"""The setting `total_spin`, which molecules and FCIDUMP files share."""

from fractions import Fraction
from typing import Annotated, Literal

from pydantic import BeforeValidator

_MOST_ELECTRONS = 10**6


def _read(given: object) -> object:
    if str(given).lower() in ("auto", "free"):
        return str(given).lower()
    try:
        doubled = 2 * Fraction(str(given))
    except (ValueError, ArithmeticError):
        doubled = Fraction(-1)
    if not 0 <= doubled <= _MOST_ELECTRONS or doubled.denominator != 1:
        raise ValueError("expected 0, 0.5, 1 and so on, or free to allow any spin")
    return float(doubled / 2)


TotalSpin = Annotated[float | Literal["auto", "free"], BeforeValidator(_read)]


def doubled_spin(spin: float, n_electrons: int, least: int, most: int, source: str) -> int:
    """Return `2 S`, if the electrons can have it. `least` is twice the spin projection that `source` has set."""
    if (doubled := round(2 * spin)) in (possible := range(max(least, n_electrons % 2), most + 1, 2)):
        return doubled
    listed = [f"{each / 2:g}" for each in possible]
    choices = ", ".join(listed if len(listed) < 6 else [*listed[:3], "...", listed[-1]])
    if doubled in range(n_electrons % 2, least, 2):
        cause = f"The total spin {spin:g} is below the spin projection {least / 2:g} that {source} sets"
    else:
        cause = f"{n_electrons} electron{'s' * (n_electrons > 1)} cannot have the total spin {spin:g} here"
    raise ValueError(f"{cause}. Give --total-spin one of {choices}, or free.")
