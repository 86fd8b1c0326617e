"""What a model brings to the command line: its settings, when it suits a problem, its defaults, and how it is built."""

import pkgutil
from abc import abstractmethod
from collections.abc import Mapping
from enum import IntEnum
from functools import cache
from importlib import import_module
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from pydantic import BaseModel, create_model
from torch import nn

from torch_prime_sr._systems.problem import Task
from torch_prime_sr._systems.settings import PART, ModelSettings

_Named = TypeVar("_Named")


class Strength(IntEnum):
    """How good a model's reason is for being the default of a problem."""

    USUAL = 1
    BETTER = 2
    BEST = 3
    ASKED_FOR = 4
    NEEDED = 5


class Claim(NamedTuple):
    """A model's reason for being the default of a problem."""

    strength: Strength
    reason: str


class Recipe(BaseModel):
    """One `--model NAME`. Its fields are flags, and their docstrings the help."""

    model_config = PART

    name: ClassVar[str]
    families: ClassVar[tuple[str, ...]]
    """The systems that it serves: some of "spins", "bosons", "fermions", "orbitals" (FCIDUMP) and "electrons"."""
    start_settings: ClassVar[tuple[str, ...]] = ()
    """The settings that say where training starts, and not what the parameters mean."""
    unprojected: ClassVar[str | None] = None
    """For a model that is always projected on a symmetry sector, the name of the model inside it."""
    passes_on_sizes: ClassVar[bool] = True
    """Whether a run that takes this model over from another run also takes its settings."""
    growing: ClassVar[tuple[str, ...]] = ()
    """The settings in which a model may be larger than the one that it starts from."""
    wanted_steps: ClassVar[int | None] = None
    """With `--minutes`, a run that would have fewer steps gets fewer walkers. Any lattice model has a default."""
    is_searched: ClassVar[bool] = False
    """Whether every new run chooses the sector, and the settings that are None, from the `SearchSpace` of `build`."""

    @property
    def is_projected(self) -> bool:
        return self.unprojected is not None

    @classmethod
    def claim(cls, task: Task) -> Claim | None:
        """Say why `--model auto` should choose this model for a problem, if it should. The strongest claim wins."""
        return None

    @classmethod
    def can_follow(cls, config: Any, sizes: Mapping[str, Any]) -> bool:
        """Return whether `--model auto` may take this model over from another run, where it had these `sizes`."""
        return config.sector is not None and not (config.run.orthogonal_to or config.names_sector)

    @classmethod
    def inherited(cls, earlier: Mapping[str, Any]) -> dict[str, Any]:
        """Return what a run always takes from one of this model with these settings, unless it is told otherwise."""
        return {}

    def fill_defaults(self, task: Task) -> None:
        """Call `task.fill` with what follows from the problem. `build` then finds it in its fields."""

    @abstractmethod
    def build(self, task: Task) -> nn.Module: ...

    def within_budget(self, config: Any, n_batches: int) -> tuple[Any, int]:
        """Fit `prepare` into a run that has time for so many batches. Return the config, and the batches it takes."""
        return config, 0

    def adapted(self, model: nn.Module, saved: dict[str, Any]) -> tuple[dict[str, Any], str]:
        """Return another run's state dict in the shapes of `model`, and a clause on anything that is lost by that."""
        return saved, ""

    def prepare(self, config: Any, model: nn.Module, device: torch.device) -> None:
        """Bring a new model to where training starts."""


def named_subclasses(base: type[_Named], package: str) -> dict[str, type[_Named]]:
    """Return the subclasses of `base` in a package's files that give themselves a `name`."""
    files = pkgutil.iter_modules(import_module(package).__path__, f"{package}.")
    members = (each for file in files for each in vars(import_module(file.name)).values())
    found = (each for each in members if isinstance(each, type) and base in each.__mro__ and "name" in vars(each))
    return dict(sorted({vars(each)["name"]: each for each in found}.items()))


@cache
def recipes_for(family: str | None) -> dict[str, type[Recipe]]:
    found = named_subclasses(Recipe, __name__.rpartition(".")[0])
    return {name: each for name, each in found.items() if family in each.families}


def unused_by(family: str | None, model: str) -> list[str]:
    """Return the settings of the family's other models, which this one would ignore."""
    recipes = recipes_for(family)
    own = recipes[model].model_fields if model in recipes else ()
    everything = (name for recipe in recipes.values() for name in recipe.model_fields)
    return [name for name in everything if name not in own] if own or ":" in model else []


@cache
def model_settings(family: str) -> type[ModelSettings]:
    """Return `ModelSettings` with the fields of all of a family's recipes. Defaults that differ become None."""
    fields: dict[str, Any] = {}
    for recipe in recipes_for(family).values():
        for name, own in recipe.model_fields.items():
            kind, default = fields.setdefault(name, (own.rebuild_annotation(), own.default))
            fields[name] = (kind, default) if default == own.default else (kind | None, None)
    return create_model("ModelSettings", __base__=ModelSettings, **fields)
