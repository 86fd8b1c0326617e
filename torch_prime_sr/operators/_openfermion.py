"""Reading OpenFermion's operators, without importing it."""

from typing import Any

from torch_prime_sr._lattices.lattice import checked_sites
from torch_prime_sr.operators._operator import Operator
from torch_prime_sr.spaces import Bosons, Fermions, Space, Spins

_SPACES = {"FermionOperator": Fermions, "PolynomialTensor": Fermions, "BosonOperator": Bosons, "QubitOperator": Spins}


def from_openfermion(operator: Any, space: Space) -> Operator:
    """Convert OpenFermion's `FermionOperator`, `InteractionOperator`, `BosonOperator` or `QubitOperator` to `space`.

    For fermions of both spins, OpenFermion's mode `2i` is site `i` with spin up, and `2i + 1` with spin down. A qubit
    is a spin ½, with `|0⟩` as up.
    """
    name = next((each.__name__ for each in type(operator).__mro__ if each.__name__ in _SPACES), None)
    if name is None:
        raise TypeError(
            "from_openfermion takes a FermionOperator, InteractionOperator, BosonOperator or QubitOperator first, got "
            f"{type(operator).__name__}."
        )
    if not isinstance(space, _SPACES[name]) or (isinstance(space, Spins) and space.spin != 0.5):
        wanted = "Spins of length 1/2" if name == "QubitOperator" else _SPACES[name].__name__
        raise ValueError(f"A {type(operator).__name__} acts on {wanted}, got {space!r}.")
    listed = ((each, operator[each]) for each in operator) if name == "PolynomialTensor" else operator.terms.items()
    n_species, terms = space.n_modes // space.n_sites, []
    for factors, coefficient in listed:
        if coefficient != 0:
            indices = checked_sites(f"The term {factors}", [each for each, _ in factors], space.n_modes, distinct=False)
            letters = "".join({0: "-", 1: "+"}.get(action, action) for _, action in factors)
            modes = tuple(each // n_species + each % n_species * space.n_sites for each in indices)
            terms.append((complex(coefficient), letters, modes))
    return Operator(space, terms)
