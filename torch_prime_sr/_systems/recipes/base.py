"""What a model brings to the command line: its settings, their defaults, and how it is built."""

import math
import pkgutil
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from importlib import import_module
from typing import Any, ClassVar, TypeVar

import torch
from pydantic import BaseModel, ConfigDict, create_model
from torch import Tensor, nn

from torch_prime_sr._devices import memory
from torch_prime_sr._lattices.crystal import Crystal
from torch_prime_sr._lattices.hopping import free_orbitals
from torch_prime_sr._systems.base import RestartData
from torch_prime_sr.models import SlaterProduct
from torch_prime_sr.spaces import Bosons

# In units of the hopping.
_WEAK_FIELD = 0.5
# The weights, their two exponentials and what making those takes, in double precision.
_TABLE_BYTES = 48
_Named = TypeVar("_Named")


@dataclass
class Task:
    """What a model is built for."""

    config: Any
    """The run's settings, as far as their defaults are known."""
    device: torch.device
    restart: RestartData
    make_hamiltonian: Callable[[], Any]
    space: Any = None
    crystal: Crystal | None = None
    orbitals: list[Tensor] | None = None
    """Where a determinant starts, if that is not the lattice's free orbitals."""
    make_sectors: Any = None
    findings: dict[str, Any] = field(default_factory=dict)
    """Fields of the `Problem` that the recipe has something to say on, such as `own_caveat`."""

    @cached_property
    def hamiltonian(self) -> Any:
        """On an absurdly large lattice it would take long, so check the memory before asking for it."""
        return self.make_hamiltonian()

    @cached_property
    def sectors(self) -> Any:
        """The `SectorChoice`, whose making may take minutes."""
        return self.make_sectors()

    def free_orbitals(self) -> tuple[list[Tensor], bool]:
        """Return each spin's, and whether a shell is left open. A weak mean field then chooses among them."""
        if self.orbitals is not None:
            return self.orbitals, False
        mean = self.hamiltonian.mean_field
        orbitals, is_open = free_orbitals(mean.matrix, mean.n_particles)
        weak = math.copysign(_WEAK_FIELD * self.hamiltonian.hopping, mean.interaction)
        return (replace(mean, interaction=weak).orbitals() if is_open else orbitals), is_open

    def with_signs(self, model: nn.Module) -> nn.Module:
        """Return a model of spins or bosons as it is, and for fermions times a determinant."""
        if not self.space.is_fermionic:
            return model
        return SlaterProduct(
            self.space, self.sectors.orbitals() if self.config.recipe.is_projected else self.free_orbitals()[0], model
        )

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32 if self.config.dtype == "float32" else torch.float64

    def fill(self, **defaults: object) -> None:
        """Set those of the run's settings that the user has not."""
        self.config = self.config.with_defaults(**defaults)

    def require_tables(self, n_hidden: int) -> None:
        """Refuse an RBM whose fast updates, which have a row for each step between a mode's levels, cannot fit."""
        n_levels = len(self.space.values)
        cure = f"Use a smaller model or lattice{', or a lower --max-occupation' * isinstance(self.space, Bosons)}."
        memory.require(_TABLE_BYTES * self.space.n_modes * (n_levels - 1) * n_hidden, self.device, "This run", cure)

    def require_memory(self, n_parameters: int, numbers_per_walker: int, is_complex: bool = False) -> None:
        self.config.require_memory(n_parameters, numbers_per_walker, self.device, 1 + is_complex)


class Recipe(BaseModel):
    """One `--model NAME`. Its fields are flags, and their docstrings the help."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    name: ClassVar[str]
    families: ClassVar[tuple[str, ...]]
    """The systems that it serves: some of "spins", "bosons", "fermions", "orbitals" (FCIDUMP) and "electrons"."""
    start_settings: ClassVar[tuple[str, ...]] = ()
    """Those that say where training starts, and not what the parameters mean."""
    is_projected: ClassVar[bool] = False
    """Whether it is always projected on a symmetry sector."""

    def fill_defaults(self, task: Task) -> None:
        """Call `task.fill` with what follows from the problem. `build` then finds it in its fields."""

    @abstractmethod
    def build(self, task: Task) -> nn.Module: ...

    def former_defaults(self, version: int) -> dict[str, Any]:
        """Return those of a config version that have changed since."""
        return {}


def named_subclasses(base: type[_Named], package: str) -> dict[str, type[_Named]]:
    """Return the subclasses of `base` in a package's files that give themselves a `name`."""
    files = pkgutil.iter_modules(import_module(package).__path__, f"{package}.")
    members = (each for file in files for each in vars(import_module(file.name)).values())
    found = (each for each in members if isinstance(each, type) and base in each.__mro__ and "name" in vars(each))
    return dict(sorted({vars(each)["name"]: each for each in found}.items()))


@cache
def recipes_for(family: str) -> dict[str, type[Recipe]]:
    found = named_subclasses(Recipe, __name__.rpartition(".")[0])
    return {name: each for name, each in found.items() if family in each.families}


def model_settings(family: str) -> Any:
    """Return a base class for systems, with the fields of a family's recipes. Defaults that differ become None."""
    fields: dict[str, Any] = {}
    for recipe in recipes_for(family).values():
        for name, own in recipe.model_fields.items():
            kind, default = fields.setdefault(name, (own.rebuild_annotation(), own.default))
            fields[name] = (kind, default) if default == own.default else (kind | None, None)
    settings: Any = create_model("ModelSettings", **fields)
    settings.family = family
    return settings
