"""Fitting observables to the problem that they are measured on: its space, its basis and its sampler."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_prime_sr.operators._operator import UNKNOWN_BASIS, Operator
from torch_prime_sr.protocols import Observable, Sampler
from torch_prime_sr.spaces import Spins
from torch_prime_sr.spaces._recognition import basis_of, check_same_space

Basis = frozenset[int] | None
"""The sites that a model's sign rule rotates, or None where that is not known."""


def checked_observables(observables: object, sampler: Sampler, basis: Basis = None) -> dict[str, Observable]:
    """Return `observables`, ready to be measured with `sampler`, if it maps names to observables that suit that.

    If the caller knows the model's `basis`, all are put in it. Otherwise the sampler and the observables must tell.
    """
    if not (isinstance(observables, Mapping) and all(isinstance(each, Observable) for each in observables.values())):
        raise TypeError(f"observables must be a dict from names to objects with local_values, got {observables!r}.")
    checked = {}
    for name, observable in observables.items():
        check_same_space(sampler, getattr(observable, "hamiltonian", observable))
        own = _inferred_basis(name, observables, sampler) if basis is None else basis
        bound = in_basis(observable, own)
        if not isinstance(bound, Operator) and (for_sampler := getattr(bound, "for_sampler", None)):
            bound = for_sampler(sampler)
        checked[name] = bound if getattr(bound, "is_hermitian", True) else Parts(bound)
    return checked


def in_basis(observable: Any, basis: Basis) -> Any:
    """Return an observable for a model in this basis. One that has no method for that is taken to fit."""
    convert = getattr(observable, "in_basis", None)
    return observable if basis is None or convert is None else convert(basis)


def stated_bases(observables: Mapping[str, Any]) -> list[frozenset[int]]:
    """Return the bases that observables have from the Hamiltonians that they were built for."""
    found = (getattr(observable, "model_basis", None) for observable in observables.values())
    return [basis for basis in found if basis is not None]


def _of_problems(observables: Mapping[str, Any]) -> dict[str, Any]:
    """Return the observables that were given the model's Hamiltonian, and so speak for its basis."""
    return {name: observable for name, observable in observables.items() if not isinstance(observable, Operator)}


def _inferred_basis(name: str, observables: Mapping[str, Any], sampler: Sampler) -> Basis:
    """Return the basis to measure one observable in, and warn if that is a guess."""
    observable, of_sampler = observables[name], basis_of(sampler)
    own: Basis = getattr(observable, "model_basis", None)
    if not isinstance(observable, Operator):
        # It was given the Hamiltonian that the model is trained on.
        chosen, others = own, [] if own is None or of_sampler is None else [of_sampler]
    else:
        # An operator without a sign rule says little, since any Hamiltonian may be measured on another one's state.
        stated = stated_bases(observables)
        chosen = next(
            (basis for basis in (of_sampler, own or None, *filter(None, stated), *stated) if basis is not None), None
        )
        others = [own] if own else []
        others += [] if of_sampler is not None else stated_bases(_of_problems(observables))
        if not len(observable.connections.modes):
            return chosen or frozenset()
        if chosen is None:
            if not isinstance(observable.space, Spins):  # Particles seldom have a rule, and its own call can warn.
                return None
            warnings.warn(f"{name}: {UNKNOWN_BASIS}", stacklevel=5)
            return frozenset()
    if any(basis != chosen for basis in others):
        source = "sampler's" if isinstance(observable, Operator) and of_sampler is not None else f"basis of {name}"
        warnings.warn(
            f"{name} and another part of this call come from Hamiltonians with different sign rules, so the model's "
            f"basis is not known. The {source} is assumed. Build all from the Hamiltonian that it was trained on.",
            stacklevel=5,
        )
    return chosen


@dataclass(frozen=True)
class Parts:
    """The real and the imaginary part of an observable whose mean is complex, along a last axis."""

    operator: Observable

    @property
    def shape(self) -> tuple[int, ...]:
        return *getattr(self.operator, "shape", ()), 2

    @property
    def unit(self) -> str:
        return ", ".join(filter(None, [getattr(self.operator, "unit", None), "real and imaginary part"]))

    def in_basis(self, rotated_sites: frozenset[int]) -> "Parts":
        return Parts(in_basis(self.operator, rotated_sites))

    def local_values(self, model: nn.Module, samples: Tensor) -> Tensor:
        values = self.operator.local_values(model, samples)
        return torch.view_as_real(values.to(values.dtype.to_complex()))
