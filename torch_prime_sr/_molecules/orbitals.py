"""A mean field's orbitals in Slater functions with exact cusps. Once they are fitted, PySCF is no longer needed."""

from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor

from torch_prime_sr._input import checks
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._molecules.slater import SlaterBasis

ORBITALS_VERSION = 1


@dataclass(frozen=True)
class FittedOrbitals:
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
    def from_stored(cls, stored: Any) -> "FittedOrbitals":
        """Undo `as_stored`."""
        checks.stored_version("a file of orbitals", stored, ORBITALS_VERSION)
        values = {each.name: stored[each.name] for each in fields(cls)}
        values["basis"] = SlaterBasis(*values["basis"])
        return cls(**values)


# The name in the pickles of version 0.3.
Orbitals = FittedOrbitals


def signature(molecule: Molecule) -> str:
    """Return all that the orbitals depend on, but for the pseudopotentials' tables."""
    return f"{molecule} {list(molecule.symbols)} at {(molecule.positions.round(decimals=6) + 0).tolist()}"
