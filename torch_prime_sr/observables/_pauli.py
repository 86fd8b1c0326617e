"""Observables of spins that are sums of Pauli strings."""

import copy
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations
from typing import Self

from torch import Tensor, nn

from torch_prime_sr._lattices.lattice import checked_sites
from torch_prime_sr._wavefunctions.samples import Batch
from torch_prime_sr.observables._arguments import axis_letters, count_sites, phases_of
from torch_prime_sr.operators import Operator
from torch_prime_sr.operators._connections import Connections
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.operators._local import PAULI_MATRICES, in_own_unit, spin_unit
from torch_prime_sr.operators._polynomials import Term, rotated
from torch_prime_sr.operators._stored import PauliSum
from torch_prime_sr.operators._terms import checked_term


class PauliObservable:
    """An observable that is any Hermitian sum of Pauli strings.

    Args:
        hamiltonian: The Hamiltonian that the model is trained on. It gives the basis and the magnetisation sector.
        terms: Triples of a coefficient, letters from "IXYZ", and one site for each letter, as `(0.5, "XX", (0, 1))`.
    """

    is_hermitian = True
    _operator: PauliSum

    def __init__(self, hamiltonian: LatticeHamiltonian, terms: Iterable[Term]) -> None:
        count_sites(hamiltonian)
        operator = Operator(hamiltonian.space, [checked_term(hamiltonian.space, each) for each in terms])
        if not operator.is_hermitian:
            operator.check_as_hamiltonian()
        self.hamiltonian, self._connections = hamiltonian, operator.in_basis(hamiltonian.rotated_sites).connections

    @property
    def unit(self) -> str:
        """What X, Y and Z stand for, which is Pauli matrices for spin ½, and otherwise twice the spin operators."""
        return PAULI_MATRICES if self.hamiltonian.space.is_spin_half else "twice the spin operators"

    @cached_property
    def model_basis(self) -> frozenset[int]:
        """The sites that the sign rule rotates in the model that this observable expects to measure."""
        return self.hamiltonian.rotated_sites

    def in_basis(self, rotated_sites: frozenset[int]) -> Self:
        """Return this observable adapted to a model that was trained with a sign rule on `rotated_sites`."""
        if not (turned := rotated_sites ^ self.model_basis):
            return self
        result, space = copy.copy(self), self._connections.space
        result._connections = Connections(space, rotated(space, self._connections.polynomials, turned))
        result.model_basis = rotated_sites
        return result

    @cached_property
    def _connections(self) -> Connections:
        """Only older pickles come here."""
        return self._operator.upgraded(self.hamiltonian.space)

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the local value `(Aψ)(x) / ψ(x)` of this observable `A` at each sample `x`, `(n,)`."""
        return self._connections.local_values(model, samples)


class _InOwnUnit(PauliObservable):
    """A spin observable that is in spin operators if its Hamiltonian is, and otherwise in Pauli matrices."""

    def _hold(self, hamiltonian: LatticeHamiltonian, terms: Iterable[Term]) -> None:
        self.hamiltonian, self._connections = hamiltonian, in_own_unit(hamiltonian, terms).connections

    @property
    def unit(self) -> str:
        """What `σ` stands for, `"Pauli matrices"` or `"spin operators"`. It follows the Hamiltonian's convention."""
        return spin_unit(self.hamiltonian)


class Magnetization(_InOwnUnit):
    """The magnetisation per site, `Σᵢ σᵢ / N`, along `axis`, which is "x", "y" or "z"."""

    def __init__(self, hamiltonian: LatticeHamiltonian, axis: str = "z") -> None:
        n_sites, letter = count_sites(hamiltonian), axis_letters(axis, most=1)
        self._hold(hamiltonian, [(1 / n_sites, letter, (site,)) for site in range(n_sites)])


class SpinCorrelation(_InOwnUnit):
    """The spin correlation `σᵢ σⱼ` of the sites `i` and `j`, summed over the components in `axes`, such as "xy"."""

    def __init__(self, hamiltonian: LatticeHamiltonian, i: int, j: int, axes: str = "xyz") -> None:
        sites = checked_sites("i and j", (i, j), count_sites(hamiltonian), distinct=False)
        self._hold(hamiltonian, [(1.0, 2 * letter, sites) for letter in axis_letters(axes)])


class StructureFactor(_InOwnUnit):
    """The static spin structure factor `Σᵢⱼ exp(i q·(rᵢ − rⱼ)) σᵢ σⱼ / N` of `N` sites.

    Args:
        hamiltonian: The Hamiltonian that the model is trained on.
        q: The wave vector in Cartesian components, such as `(π, π)`.
        axes: The spin components to sum over, as some of the letters "xyz".
        positions: The coordinates `r` of the sites, `(n_sites, dimension)`. By default the Hamiltonian's lattice's.
    """

    def __init__(
        self,
        hamiltonian: LatticeHamiltonian,
        q: float | Sequence[float],
        axes: str = "xyz",
        positions: Tensor | None = None,
    ) -> None:
        n_sites, letters = count_sites(hamiltonian), axis_letters(axes)
        phases = phases_of(hamiltonian, q, positions).tolist()
        terms: list[Term] = [(1 / n_sites, 2 * letter, (site, site)) for site in range(n_sites) for letter in letters]
        for first, second in combinations(range(n_sites), 2):
            strength = 2 * math.cos(phases[first] - phases[second]) / n_sites
            terms += [(strength, 2 * letter, (first, second)) for letter in letters]
        self._hold(hamiltonian, terms)
