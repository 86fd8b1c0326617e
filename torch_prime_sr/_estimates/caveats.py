"""Reasons why a model cannot reach a system's ground state, each looked for once."""

import warnings
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import nn

from torch_prime_sr._runtime import wavefunction
from torch_prime_sr._runtime.modules import eagerly, perturbed
from torch_prime_sr._runtime.precision import full_precision
from torch_prime_sr.protocols import HasCaveats

_found: WeakKeyDictionary[nn.Module, WeakKeyDictionary[Any, str | None]] = WeakKeyDictionary()
# The system and a model at perturbed parameters, and a random stream, give a message or None.
Search = Callable[[Any, nn.Module, torch.Generator], str | None]


def find(system: Any, model: nn.Module, search: Search, warn: bool) -> str | None:
    """Return what `search` says of the pair. With `warn`, also warn of it if the pair is new."""
    known = _found.setdefault(model, WeakKeyDictionary())
    if system not in known:
        generator = torch.Generator("cpu").manual_seed(0)
        with full_precision(wavefunction.placement(model)[1]), eagerly(), perturbed(model, generator):
            known[system] = message = search(system, model, generator)
        if warn and message:
            warnings.warn(message, stacklevel=4)
    return known[system]


def declare(system: Any, model: nn.Module, message: str | None) -> None:
    """Record what the builder of a pair knows, so that nothing is searched for."""
    _found.setdefault(model, WeakKeyDictionary())[system] = message


def caveat_of(part: object, model: nn.Module, warn: bool = False) -> str | None:
    """Return why the energy of `model` is not the ground state's, if `part` knows a reason."""
    return part.find_caveat(model, warn) if isinstance(part, HasCaveats) else None
