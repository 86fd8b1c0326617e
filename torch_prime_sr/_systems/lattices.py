"""What the systems on a lattice share, of spins and of fermions."""

import math
import re
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

from pydantic import field_validator, model_validator

from torch_prime_sr._lattices.crystal import CELLS, Crystal
from torch_prime_sr._lattices.lattice import Lattice
from torch_prime_sr._systems import assembly
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.problem import Problem, Task
from torch_prime_sr._systems.sector_choice import SectorChoice
from torch_prime_sr._systems.settings import LatticeSampling, SectorSettings, fractions_of, words_of
from torch_prime_sr._systems.system import System
from torch_prime_sr._systems.units import HOPPING, PAULI, Unit
from torch_prime_sr.operators import Operator
from torch_prime_sr.spaces import Space, Spins

_OF_THE_SPACE = "lattice", "magnetization", "spin", "electrons", "particles", "max_occupation"
_LATTICES = "chain:N; square, triangular, honeycomb or kagome with :L or :LXxLY; cubic:L or cubic:LXxLYxLZ"


class LatticeSystem(System):
    """A subclass gives its `hamiltonian`. For other particles than spins ½ it also gives its `family` and `space`."""

    lattice: str
    """The lattice and its sides. Write chain:N; square, triangular, honeycomb or kagome with :L or :LXxLY; or cubic:L
    or cubic:LXxLYxLZ."""
    open: bool = False
    """Give the lattice open boundaries in place of periodic ones."""
    boundary: list[Literal["periodic", "open"]] | None = None
    """The boundary along each axis, which is periodic or open. For a cylinder, give periodic open."""
    twist: list[float] | None = None
    """The phase that a particle or a spin gains on its way around each axis, in units of pi, as in 0.5 0."""

    family: ClassVar[str | None] = "spins"
    parts = (LatticeSampling, SectorSettings)
    derived_settings: ClassVar[Mapping[str, tuple[str, ...]]] = {"proposals": ("lattice",)}

    @field_validator("lattice")
    @classmethod
    def _normalise_lattice(cls, text: str) -> str:
        text = re.sub(r"\s", "", text.lower()).replace("×", "x")
        found = re.fullmatch(r"([a-z]+):([1-9][0-9]*(?:x[1-9][0-9]*)*)", text)
        if not found or found[1] not in CELLS or len(found[2].split("x")) not in (1, _dimension(found[1])):
            raise ValueError(f"expected {_LATTICES}")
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

    @abstractmethod
    def hamiltonian(self, lattice: Lattice) -> Operator: ...

    def space(self, n_sites: int) -> Space:
        """Return the states, or a larger space of the same modes. Models are sized by it."""
        return Spins(n_sites)

    @property
    def energy_unit(self) -> Unit:
        return PAULI if self.family == "spins" else HOPPING

    def build(self, task: Task) -> Problem:
        config, n_sites = task.config, self.crystal.n_sites
        task.require_memory(n_sites, 4 * n_sites)
        task.space, task.crystal, task.make_hamiltonian = self.space(n_sites), self.crystal, self.checked_hamiltonian
        wavevector = config.wavevector and [math.pi * component for component in config.wavevector]
        has_parity = not getattr(config, "in_plane", None)
        task.make_sectors = lambda: SectorChoice(
            task.hamiltonian, wavevector, config.representation, config.spin_parity, config.run.seed, has_parity
        )
        if config.model == "auto":  # Choosing looks at the Hamiltonian and the symmetries, which must fit first.
            task.require_memory(task.space.n_modes, task.space.n_modes**2 // config.sampling.walkers)
            task.require_tables(task.space.n_modes)
        if config.model == "auto" and self.family == "spins":
            is_rotated = getattr(task.hamiltonian, "sign_rule", False)
            task.notes.append("Sign rule: " + ("Marshall's, since the lattice is bipartite" if is_rotated else "none"))
        model = assembly.in_sector(task, assembly.model_for(task, lambda: _offered_to_a_model(task)))
        # For an excited state a sum costs no more, and keeps sight of the amplitudes that must pass through zero.
        return assembly.on_space(task, model, self.energy_unit, may_sum=bool(config.run.orthogonal_to))

    def check(self, config: Config) -> None:
        if config.representation is not None and config.wavevector is None and any(self.crystal.wraps):
            raise ValueError("representation is numbered for each wavevector anew. Give the wavevector too")

    @classmethod
    def varied(cls, settings: Mapping[str, Any], name: str, value: str) -> dict[str, Any] | None:
        if name == "lattice":  # One spelling, so that square:4 and square:4x4 are the same point.
            system: Any = Config.of(cls, {"lattice": value}).system
            return {"lattice": system._full_name}
        is_single = name == "wavevector" and str(settings.get("lattice")).strip().lower().startswith("chain")
        return {name: value} if is_single else None

    @classmethod
    def all_values(cls, settings: Mapping[str, Any], name: str) -> list[str]:
        if name == "lattice":
            raise ValueError("--vary takes a setting and its values, as in --vary lattice square:4x4 square:6x6.")
        return super().all_values(settings, name)

    @property
    def label(self) -> str:
        return f"{self.name}-{self.lattice.replace(':', '-')}"

    @property
    def model_identity(self) -> dict[str, Any]:
        counts = {name: value for name, value in self if name in ("electrons", "max_occupation")}
        return {"lattice": self._full_name} | counts

    def free_to_differ(self, theirs: Mapping[str, Any]) -> tuple[str, ...]:
        # Where parameters have the same shapes on more or fewer sites, they do not belong to sites.
        kind, _, sides = str(theirs.get("lattice")).partition(":")
        resized = kind == self._shape[0] and math.prod(map(int, sides.split("x"))) != math.prod(self._shape[1])
        return ("lattice", "electrons") if resized else ()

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
    def crystal(self) -> Crystal:
        """The geometry alone. Memory is checked with this, since building an absurdly large lattice would take long."""
        kind, sides = self._shape
        return Crystal(kind, tuple(sides), self._periodic)

    @property
    def _periodic(self) -> bool | tuple[bool, ...]:
        return tuple(each == "periodic" for each in self.boundary) if self.boundary else not self.open

    @property
    def twist_in_radians(self) -> list[float] | None:
        return self.twist and [math.pi * each for each in self.twist]

    def quenched(self, problem: Problem, changes: Mapping[str, str]) -> Any:
        allowed = [name for name in type(self).model_fields if name not in _OF_THE_SPACE]
        for name in changes.keys() - allowed:
            fault = "would change the space of states" if name in _OF_THE_SPACE else "is no setting of the Hamiltonian"
            raise ValueError(f"{name} {fault}, so an evolution cannot set it. It can set {', '.join(allowed)}.")
        changed: Any = Config.of(type(self), dict(self) | dict(changes)).system
        # Another anisotropy may have chosen another magnetisation, but the state stays in its own.
        other = changed.checked_hamiltonian()
        result = Operator(problem.hamiltonian.space, other.terms)
        result.lattice = other.lattice
        return result

    def checked_hamiltonian(self) -> Operator:
        hamiltonian = self.hamiltonian(self.built_lattice())
        if self.twist_in_radians and any(self.twist_in_radians) and not hamiltonian.twist:
            raise ValueError(f"{self.name} has nothing that hops, so it cannot be twisted. Leave twist out.")
        return hamiltonian

    def built_lattice(self) -> Lattice:
        kind, sides = self._shape
        lattice: Lattice = getattr(Lattice, kind)(*sides, periodic=self._periodic)
        return lattice


def _offered_to_a_model(task: Task) -> dict[str, object]:
    offered = {"lattice": task.hamiltonian.lattice, "space": task.hamiltonian.space}
    counts = zip(("n_up", "n_down"), task.space.totals, strict=True) if task.space.is_fermionic else ()
    return offered | (dict(counts) or {"n_sites": task.space.n_sites})


def _dimension(kind: str) -> int:
    return len(CELLS[kind][0])
