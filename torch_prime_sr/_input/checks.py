"""Checks of scalar arguments and of stored formats, with errors that show the bad value."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from torch import Tensor

MOST_SITES = 10**6


def integer(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def n_sites(name: str, value: object) -> int:
    """Return `value` as an int, if it is a number of sites that can be listed."""
    if (number := integer(name, value)) > MOST_SITES:
        raise ValueError(f"{name} can be at most {MOST_SITES:,}, got {number}. Use a smaller system.")
    return number


def finite(name: str, value: object) -> float:
    """Return `value` as a float, if it is a finite real number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite real number, got {value!r}.")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return `value` as a float, if it is finite and above zero."""
    number = finite(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}.")
    return number


def stored_version(what: str, stored: object, newest: int) -> None:
    """Refuse stored data that has no format version, or one from a later release."""
    version: Any = stored.get("version") if isinstance(stored, Mapping) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"This is not {what} saved by torch-prime-sr: it has no format version.")
    if version > newest:
        raise ValueError(
            f"This is {what} of format version {version}, and this release reads up to {newest}. "
            "Upgrade torch-prime-sr."
        )


def flag(name: str, value: object) -> bool:
    """Return `value` as a bool, if it is meant as one. A word or a tuple would be true whatever it says."""
    plain = value.item() if isinstance(value, np.generic | np.ndarray | Tensor) and value.ndim == 0 else value
    if not (plain is None or (isinstance(plain, Real) and plain in (0, 1))):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(plain)


def without_numpy(stored: Any) -> Any:
    """Return nested containers with Python's numbers in place of NumPy's, which `torch.load` refuses to read."""
    if type(stored) in (list, tuple):
        return type(stored)(map(without_numpy, stored))
    if type(stored) is dict:
        return {key: without_numpy(value) for key, value in stored.items()}
    return stored.item() if isinstance(stored, np.generic | np.ndarray) and stored.ndim == 0 else stored
