"""Checking that a model's optional fast methods still agree with its forward pass, and warning where they may not."""

import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from torch import nn
from torch.nn.utils import parametrize

from torch_prime_sr._wavefunctions.modules import uncompiled

# Any replaced method may feed `forward`. Only construction and display are known not to.
_HARMLESS = {"__init__", "extra_repr", "reset_parameters"}
_settled: WeakKeyDictionary[nn.Module, set[Hashable]] = WeakKeyDictionary()


class _Obstacle(NamedTuple):
    cause: str
    cure: str


def method(model: nn.Module, name: str) -> Any:
    """Return a method of `protocols.Wavefunction`, unless the model lacks it or something may have outdated it."""
    model = uncompiled(model)
    owner = _owner(model, name)
    return None if owner is None or _obstacle(model, owner) else getattr(model, name)


def say_if_lost(model: nn.Module, *names: str) -> None:
    """Warn, once, if the model has one of these methods and `method` withholds it."""
    model = uncompiled(model)
    for name in names:
        if (owner := _owner(model, name)) and (obstacle := _obstacle(model, owner)):
            say_lost(model, *obstacle)
            return


def say_lost(model: nn.Module, cause: str, cure: str) -> None:
    """Warn that the model has lost a fast path, unless that has been said for this cause."""
    if cause not in (said := settled(model)):
        said.add(cause)
        warnings.warn(
            f"{type(uncompiled(model)).__name__} has lost a fast path, because {cause}. Its results are the same, but "
            f"come more slowly. {cure}.",
            stacklevel=2,
        )


def settled(model: nn.Module) -> set[Hashable]:
    """Return the checks and warnings already done for this model. It is a cache: losing it only repeats them."""
    return _settled.setdefault(uncompiled(model), set())


def _owner(model: nn.Module, name: str) -> type | None:
    return next((cls for cls in type(model).__mro__ if name in vars(cls)), None)


def _obstacle(model: nn.Module, owner: type) -> _Obstacle | None:
    known_parts = getattr(model, "part_types", ())
    for path, module in model.named_modules():
        part = f"its part {path!r}" if path else "it"
        if module._forward_hooks or module._forward_pre_hooks:
            return _Obstacle(f"{part} has a forward hook", "Remove the hook to get the fast path back")
        if parametrize.is_parametrized(module):
            return _Obstacle(f"{part} is parametrized", "Remove the parametrization to get the fast path back")
        if path and known_parts and type(module) not in known_parts:
            return _Obstacle(f"{part} is a {type(module).__name__}", "Keep its own layers to get the fast path back")
    for layer in (model, *type(model).__mro__[: type(model).__mro__.index(owner)]):
        for name, value in vars(layer).items():
            if callable(value) and name not in _HARMLESS and name in dir(owner):
                return _Obstacle(
                    f"it replaces the method {name} of {owner.__name__}",
                    "On a lattice, give it a method updates of its own, or multiply the original by a factor with "
                    "models.Product",
                )
    return None
