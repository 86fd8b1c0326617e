"""What the systems on a lattice share, of spins and of fermions."""

import math
import re
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

import torch
from pydantic import field_validator, model_validator

from torch_prime_sr._lattices.crystal import CELLS, Crystal
from torch_prime_sr._lattices.lattice import Lattice
from torch_prime_sr._systems.base import Problem, RestartData
from torch_prime_sr._systems.on_space import OnSpace
from torch_prime_sr._systems.recipes.base import Task
from torch_prime_sr._systems.settings import fractions_of, words_of
from torch_prime_sr.operators import Operator
from torch_prime_sr.spaces import Space

_OF_THE_SPACE = "lattice", "magnetization", "spin", "electrons", "particles", "max_occupation"


class OnLattice(OnSpace):
    lattice: str
    """chain:N; square, triangular, honeycomb or kagome with :L or :LXxLY; cubic:L or cubic:LXxLYxLZ."""
    open: bool = False
    """Open boundaries in place of periodic ones."""
    boundary: list[Literal["periodic", "open"]] | None = None
    """The boundary of each axis, as in periodic open for a cylinder."""
    twist: list[float] | None = None
    """The phase across the whole boundary of each axis, in units of pi, as in 0.5 0."""

    derived_settings: ClassVar[Mapping[str, tuple[str, ...]]] = {"proposals": ("lattice",)}

    @field_validator("lattice")
    @classmethod
    def _normalise_lattice(cls, text: str) -> str:
        text = re.sub(r"\s", "", text.lower()).replace("×", "x")
        found = re.fullmatch(r"([a-z]+):([1-9][0-9]*(?:x[1-9][0-9]*)*)", text)
        if not found or found[1] not in CELLS or len(found[2].split("x")) not in (1, _dimension(found[1])):
            raise ValueError(f"expected {str(cls.model_fields['lattice'].description).rstrip('.')}")
        return text

    @field_validator("boundary", mode="before")
    @classmethod
    def _read_words(cls, given: object) -> object:
        return [each.lower() for each in words_of(given)] or None

    @field_validator("twist", mode="before")
    @classmethod
    def _read_angles(cls, given: object) -> object:
        return fractions_of(given, "in units of pi, such as 1/2 0")

    @model_validator(mode="after")
    def _boundaries_suit_the_lattice(self) -> Self:
        if self.open and self.boundary:
            raise ValueError("open and boundary both set the boundaries. Give one of them")
        for name in ("boundary", "twist"):
            if (given := getattr(self, name)) and len(given) != len(self._shape[1]):
                raise ValueError(f"{name} needs one value for each of the {len(self._shape[1])} axes of {self.lattice}")
        return self

    @classmethod
    def __pydantic_init_subclass__(cls, **_: Any) -> None:
        cls.hamiltonian_settings = tuple(dict.fromkeys((*cls.hamiltonian_settings, "boundary", "twist")))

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
        return Crystal(kind, tuple(sides), self._periodic)

    @property
    def _periodic(self) -> bool | tuple[bool, ...]:
        return tuple(each == "periodic" for each in self.boundary) if self.boundary else not self.open

    @property
    def _twist(self) -> list[float] | None:
        return self.twist and [math.pi * each for each in self.twist]

    def quenched(self, problem: Problem, changes: Mapping[str, str]) -> Any:
        allowed = [each for each in self.hamiltonian_settings if each not in _OF_THE_SPACE]
        for name in changes.keys() - allowed:
            fault = "would change the space of states" if name in _OF_THE_SPACE else "is no setting of the Hamiltonian"
            raise ValueError(f"{name} {fault}, so an evolution cannot set it. It can set {', '.join(allowed)}.")
        changed = self.changed(changes)
        # Another anisotropy may have chosen another magnetisation, but the state stays in its own.
        other = changed._checked_hamiltonian()
        result = Operator(problem.hamiltonian.space, other.terms)
        result.lattice = other.lattice
        return result

    def _checked_hamiltonian(self) -> Operator:
        hamiltonian = self._hamiltonian(self._lattice())
        if self._twist and any(self._twist) and not hamiltonian.twist:
            raise ValueError(f"{self.name} has nothing that hops, so it cannot be twisted. Leave twist out.")
        return hamiltonian

    def _lattice(self) -> Lattice:
        kind, sides = self._shape
        lattice: Lattice = getattr(Lattice, kind)(*sides, periodic=self._periodic)
        return lattice

    @abstractmethod
    def _space(self, n_sites: int) -> Space:
        """Return the states, or a larger space of the same modes. Models are sized by it."""

    @abstractmethod
    def _hamiltonian(self, lattice: Lattice) -> Operator: ...

    def _offered_to_a_model(self, task: Task) -> dict[str, object]:
        return {"lattice": task.hamiltonian.lattice} | super()._offered_to_a_model(task)

    def _choose_model(self, task: Task) -> list[str]:
        """Settle any choice that the config leaves open, and return a line on each."""
        return []

    def _build(self, device: torch.device, restart: RestartData) -> Problem:
        task, crystal = Task(self, device, restart, self._checked_hamiltonian), self._crystal
        task.require_memory(crystal.n_sites, 4 * crystal.n_sites)
        task.space, task.crystal = self._space(crystal.n_sites), crystal
        return self._assembled(task, self._choose_model(task))


def _dimension(kind: str) -> int:
    return len(CELLS[kind][0])
