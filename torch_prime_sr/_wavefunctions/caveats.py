"""Reasons why a model cannot reach a system's ground state, each looked for once."""

import warnings
from collections.abc import Iterable
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import nn

from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.modules import eagerly, perturbed


class _ByModel(WeakKeyDictionary[nn.Module, str | None]):
    def __reduce__(self) -> tuple[Any, ...]:
        return _ByModel, ()  # A copy looks again.


class Caveats:
    """A mixin with which a Hamiltonian or a sampler remembers why each model may miss the ground state."""

    def find_caveat(self, model: nn.Module, warn: bool = False) -> str | None:
        """Return any known reason why `model` cannot reach the ground state, or None. With `warn`, also warn once."""
        if model not in self._caveats:
            generator = torch.Generator("cpu").manual_seed(0)
            with full_precision(wavefunction.placement(model)[1]), eagerly(), perturbed(model, generator):
                self.note_symmetry(model, self._doubts_of_symmetry(model, generator))
            if warn and (message := self._caveats[model]):
                warnings.warn(message, stacklevel=3)
        return self._caveats[model]

    def note_symmetry(self, model: nn.Module, caveat: str | None) -> None:
        """Record `caveat`, why the model's symmetry excludes the ground state, or None. `find_caveat` trusts it."""
        others = self._doubts(model, torch.Generator("cpu").manual_seed(0))
        self._caveats[model] = " ".join(filter(None, (caveat, *others))) or None

    def _doubts_of_symmetry(self, model: nn.Module, generator: torch.Generator) -> str | None:
        """Return why the model's symmetry excludes the ground state, or None. It gets perturbed parameters here."""
        return None

    def _doubts(self, model: nn.Module, generator: torch.Generator) -> Iterable[str]:
        return ()

    @cached_property
    def _caveats(self) -> _ByModel:
        return _ByModel()


def caveat_of(part: object, model: nn.Module, warn: bool = False) -> str | None:
    """Return why a Hamiltonian or sampler `part` thinks `model` misses the ground state, or None if it does not."""
    find = getattr(part, "find_caveat", None)
    return None if find is None else find(model, warn)
