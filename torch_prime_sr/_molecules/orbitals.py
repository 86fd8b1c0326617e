"""A mean field's orbitals in Slater functions with exact cusps. Once they are fitted, PySCF is no longer needed."""

import os
from dataclasses import dataclass, fields
from importlib.util import find_spec
from typing import Any

from torch import Tensor

from torch_prime_sr._input import checks
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._molecules.slater import SlaterBasis

ORBITALS_VERSION = 1


@dataclass(frozen=True)
class Orbitals:
    """`Σ weight · det(up) det(down)`, on the CPU. Spin down is padded to the sizes of spin up."""

    molecule: str
    """As `signature` gives it."""
    basis: SlaterBasis
    coefficients: Tensor
    """`(spin, orbital, 2, basis)`: each orbital, and its envelope."""
    occupied: Tensor
    """Which orbitals each determinant has, `(spin, determinant, n_up)`."""
    weights: Tensor
    """`(determinant,)`, the largest first."""
    hartree_fock_energy: float
    description: str

    def as_stored(self) -> dict[str, Any]:
        """Return what `torch.load` reads without running code."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return values | {"version": ORBITALS_VERSION, "basis": list(self.basis)}

    @classmethod
    def from_stored(cls, stored: Any) -> "Orbitals":
        """Undo `as_stored`."""
        checks.stored_version("a file of orbitals", stored, ORBITALS_VERSION)
        values = {each.name: stored[each.name] for each in fields(cls)}
        values["basis"] = SlaterBasis(*values["basis"])
        return cls(**values)


def signature(molecule: Molecule) -> str:
    """Return all that the orbitals depend on, but for the pseudopotentials' tables."""
    return f"{molecule} {list(molecule.symbols)} at {(molecule.positions.round(decimals=6) + 0).tolist()}"


def orbitals_of(molecule: Molecule, mean_field: Any = None, level: int = 0, like: Orbitals | None = None) -> Orbitals:
    """Return the orbitals of a PySCF object, of its checkpoint file, or of a mean field that suits the molecule.

    Args:
        molecule: What the mean field must be of.
        mean_field: The object, the file's path, None, or `Orbitals` that are returned as they are.
        level: For the default mean field, the number of states below the one that is sought.
        like: Orbitals of a nearby geometry. The new ones are turned to match them, so that a network carries over.
    """
    if isinstance(mean_field, Orbitals):
        if mean_field.molecule != signature(molecule):
            raise ValueError(
                f"The molecule has changed: its orbitals are those of {mean_field.molecule} Bohr. Put that back, or "
                "start a new run."
            )
        return mean_field
    if find_spec("pyscf") is None:
        raise ImportError(
            "OrbitalNet starts from a mean field, which needs PySCF: install it with 'pip install pyscf', or the "
            "extra 'chem'."
        )
    # Late, since they need this module's class.
    from torch_prime_sr._molecules import own_mean_field
    from torch_prime_sr._molecules.fitting import fitted
    from torch_prime_sr._molecules.hartree_fock import on_one_thread
    from torch_prime_sr._molecules.mean_field import default_mean_field

    with on_one_thread():
        if mean_field is None:
            found = default_mean_field(molecule, level)
        elif isinstance(mean_field, str | os.PathLike):
            found = own_mean_field.from_file(molecule, mean_field)
        else:
            found = own_mean_field.from_object(molecule, mean_field)
        return fitted(molecule, found, like)
