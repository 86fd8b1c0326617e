"""Where a molecule's orbitals come from: a default mean field, a user's PySCF object, or its checkpoint file."""

import os
from functools import lru_cache, partial
from importlib.util import find_spec
from typing import Any

from torch_prime_sr._molecules import own_mean_field
from torch_prime_sr._molecules.fitting import fitted
from torch_prime_sr._molecules.hartree_fock import on_one_thread
from torch_prime_sr._molecules.mean_field import default_mean_field
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._molecules.orbitals import FittedOrbitals, signature


def has_pyscf() -> bool:
    return find_spec("pyscf") is not None


def orbitals_of(
    molecule: Molecule,
    mean_field: Any = None,
    level: int = 0,
    like: FittedOrbitals | None = None,
    most: int | None = None,
    keeps_spin: bool = False,
) -> FittedOrbitals:
    """Return the orbitals of a PySCF object, of its checkpoint file, or of a mean field that suits the molecule.

    Args:
        molecule: What the mean field must be of.
        mean_field: The object, the file's path, None, or `FittedOrbitals` that are returned as they are.
        level: For the default mean field, the number of states below the one that is sought.
        like: Orbitals of a nearby geometry. The new ones are turned to match them, so that a network carries over.
        most: The most determinants that the default mean field may take from an active space.
        keeps_spin: Whether `level` counts only the states of the molecule's own spin.
    """
    if isinstance(mean_field, FittedOrbitals):
        if mean_field.molecule != signature(molecule):
            raise ValueError(
                f"The molecule has changed: its orbitals are those of {mean_field.molecule} Bohr. Put that back, or "
                "start a new run."
            )
        return mean_field
    if not has_pyscf():
        raise ImportError(
            "OrbitalNet starts from a mean field, which needs PySCF: install it with 'pip install pyscf', or the "
            "extra 'chem'."
        )
    if mean_field is None:
        return (_default_orbitals if like is None else partial(_default, like=like))(molecule, level, most, keeps_spin)
    with on_one_thread():
        if isinstance(mean_field, str | os.PathLike):
            return fitted(molecule, own_mean_field.from_file(molecule, mean_field), like)
        return fitted(molecule, own_mean_field.from_object(molecule, mean_field), like)


@on_one_thread()
def _default(
    molecule: Molecule, level: int, most: int | None, keeps_spin: bool, like: FittedOrbitals | None = None
) -> FittedOrbitals:
    plain = default_mean_field(molecule, level, 1, keeps_spin)
    # A network that has been trained on one determinant is worth more than a few small ones beside it.
    if level or (like and len(like.weights) == 1 and plain.is_restricted):
        return fitted(molecule, plain, like)
    field = default_mean_field(molecule, level, most, keeps_spin)
    try:
        return fitted(molecule, field, like)
    except ValueError:  # An active orbital of an anion can be too diffuse to fit.
        return fitted(molecule, plain, like)


# A run is built more than once, as when its walkers are fitted to its minutes.
_default_orbitals = lru_cache(maxsize=4)(_default)
