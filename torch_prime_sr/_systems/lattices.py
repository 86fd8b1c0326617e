"""What the systems on a lattice share, of spins and of fermions."""

import math
import re
from collections.abc import Mapping
from typing import Any, ClassVar

from pydantic import field_validator

from torch_prime_sr._geometry.crystal import CELLS, Crystal
from torch_prime_sr._geometry.lattice import Lattice
from torch_prime_sr._systems.built_in import BuiltInSystem


class OnLattice(BuiltInSystem):
    lattice: str
    """chain:N; square, triangular, honeycomb or kagome with :L or :LXxLY; cubic:L or cubic:LXxLYxLZ."""
    open: bool = False
    """Open boundaries in place of periodic ones."""

    derived_settings: ClassVar[Mapping[str, tuple[str, ...]]] = {"proposals": ("lattice",)}

    @field_validator("lattice")
    @classmethod
    def _normalise_lattice(cls, text: str) -> str:
        text = re.sub(r"\s", "", text.lower()).replace("×", "x")
        found = re.fullmatch(r"([a-z]+):([1-9][0-9]*(?:x[1-9][0-9]*)*)", text)
        if not found or found[1] not in CELLS or len(found[2].split("x")) not in (1, _dimension(found[1])):
            raise ValueError(f"expected {str(cls.model_fields['lattice'].description).rstrip('.')}")
        return text

    @property
    def label(self) -> str:
        return f"{self.name}-{self.lattice.replace(':', '-')}"

    @property
    def model_identity(self) -> dict[str, Any]:
        return {"system": self.name, "lattice": self._full_name} | super().model_identity

    def shared_with(self, theirs: Mapping[str, Any], ours: dict[str, Any]) -> dict[str, Any]:
        # Where parameters have the same shapes on more or fewer sites, they do not belong to sites.
        kind, _, sides = str(theirs.get("lattice")).partition(":")
        resized = kind == self._shape[0] and math.prod(map(int, sides.split("x"))) != math.prod(self._shape[1])
        return {name: value for name, value in ours.items() if not (resized and name in ("lattice", "electrons"))}

    @property
    def hamiltonian_identity(self) -> dict[str, Any]:
        return super().hamiltonian_identity | {"lattice": self._full_name}

    @property
    def _full_name(self) -> str:
        kind, sides = self._shape
        return f"{kind}:{'x'.join(map(str, sides))}"

    @property
    def _shape(self) -> tuple[str, list[int]]:
        """The kind of lattice, and its side along each axis."""
        kind, text = self.lattice.split(":")
        sides = [int(side) for side in text.split("x")]
        return kind, sides * (_dimension(kind) // len(sides))

    @property
    def _crystal(self) -> Crystal:
        """The geometry alone. Memory is checked with this, since building an absurdly large lattice would take long."""
        kind, sides = self._shape
        return Crystal(kind, tuple(sides), not self.open)

    def _lattice(self) -> Lattice:
        kind, sides = self._shape
        lattice: Lattice = getattr(Lattice, kind)(*sides, periodic=not self.open)
        return lattice


def _dimension(kind: str) -> int:
    return len(CELLS[kind][0])
