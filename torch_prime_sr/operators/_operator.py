"""The algebra of operators. Terms are only listed here, and are simplified once, on first use."""

import cmath
import copy
import math
import warnings
from collections.abc import Iterable
from functools import cached_property
from numbers import Number
from typing import Any

from torch import Generator, Tensor, nn

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._input import checks
from torch_prime_sr._lattices.lattice import ARRAYS, checked_sites
from torch_prime_sr._wavefunctions.samples import Batch
from torch_prime_sr.operators._connections import Connections
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.operators._polynomials import NEGLIGIBLE, Term, first_difference, from_terms, n_pieces, rotated
from torch_prime_sr.operators._stored import PauliSum
from torch_prime_sr.operators._symmetries import excluded_ground_state
from torch_prime_sr.operators._terms import adjoint, ladder_sites, projected_product, term_on
from torch_prime_sr.spaces import Space
from torch_prime_sr.spaces._recognition import basis_of

_BYTES_PER_PIECE = 1000
# The most letters in one term, on top of four for each mode.
_MOST_LETTERS = 1000
UNKNOWN_BASIS = (
    "An operator cannot tell which sign rule the model was trained with, so it is measured as if there were none. With "
    "one, its off-diagonal terms can get the wrong sign. Build it on hamiltonian.space, which knows the basis."
)


class Operator(LatticeHamiltonian):
    """A lattice operator. Build one from `sx`, `create` and the like, with `+`, `-`, `*`, `/`, `**` and `sum`.

    Matrix elements that lead out of the space are dropped. As a Hamiltonian, it must be Hermitian and conserve what the
    space does. Build an observable on `hamiltonian.space`, so that it follows that Hamiltonian's sign rule.

    Example:
        >>> from torch_prime_sr.operators import sx, sz
        >>> from torch_prime_sr.spaces import Spins
        >>> space = Spins(2, spin=1)
        >>> round((sz(space, 0) * sz(space, 1) - 0 * sx(space, 0)).ground_state_energy(), 6)
        -1.0
    """

    # Makes NumPy's numbers leave a product to this class.
    __array_ufunc__ = None
    _operator: PauliSum
    _space: Space | None = None
    _terms: list[Term] | None = None
    # Whether `rotated_sites` is the model's basis even where it is empty, as that of a built-in Hamiltonian is.
    _states_basis = False
    # Whether `in_spin_operators` was stated, and not read from the letters.
    _states_unit = False

    def __init__(self, space: Space, terms: Iterable[Term] = ()) -> None:
        self._space, self._terms = space, list(terms)
        for term in self._terms:
            if not cmath.isfinite(term[0]):
                raise ValueError(f"The coefficient of the term {term!r} must be a finite number.")
        self._n_terms = len(self._terms)
        self._size = sum(math.prod(n_pieces(space, letter) for letter in term[1]) for term in self._terms)
        _require_memory(self._size)

    @cached_property
    def space(self) -> Space:
        """The Hilbert space that it acts on. Operators and samplers built on this space follow its sign rule."""
        return self._given_space.in_basis(self.rotated_sites)

    @cached_property
    def in_spin_operators(self) -> bool:
        """Whether observables of spins ½ are in spin operators, as they are if most spin letters in `terms` are."""
        letters = "" if self._states_unit else "".join(term[1] for term in self.terms)
        return sum(map(letters.count, "xyz")) > sum(map(letters.count, "XYZ"))

    @cached_property
    def connections(self) -> Connections:
        if self._terms is None:
            return self._operator.upgraded(self.space)
        return Connections(self.space, rotated(self.space, from_terms(self.space, self.terms), self.rotated_sites))

    @property
    def is_hermitian(self) -> bool:
        return self._unpaired is None

    def adjoint(self) -> "Operator":
        """Return the Hermitian conjugate."""
        return self._with([adjoint(each) for each in self.terms], self._size)

    def rotated(self, sites: Iterable[int]) -> "Operator":
        """Return this operator under a sign rule like Marshall's, where states gain `(−1)^level` on `sites`."""
        return self.in_basis(self.rotated_sites ^ {*checked_sites("sites", sites, self.space.n_modes)})

    def in_basis(self, rotated_sites: frozenset[int]) -> "Operator":
        """Return this operator for a model trained with a sign rule on `rotated_sites`, in place of its own rule."""
        if rotated_sites == self.rotated_sites:
            result = self if self._states_basis else copy.copy(self)
        else:
            result = self._with(self.terms, self._size)
            result.rotated_sites, result._space = rotated_sites, self._given_space.in_basis(rotated_sites)
        result._states_basis = True
        return result

    @property
    def model_basis(self) -> frozenset[int] | None:
        """The sites that the sign rule rotates in the model that this operator expects to measure. None if unknown."""
        if self.rotated_sites or self._states_basis:
            return self.rotated_sites
        given = self._given_space
        return given.rotated_sites or (None if given.serves_a_sign_rule else given.rotated_sites)

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the local value `(Aψ)(x) / ψ(x)` at each sample, `(n,)`, for a model in the basis `model_basis`."""
        if (basis := self.model_basis) is None and self._given_space.serves_a_sign_rule and len(self.connections.modes):
            warnings.warn(UNKNOWN_BASIS, stacklevel=2)
        is_own = not basis or basis == self.rotated_sites
        return (self.connections if is_own else self._connections_for_model).local_values(model, samples)

    def for_sampler(self, sampler: Any) -> "Operator":
        """Return this operator in the basis of the Hamiltonian that `sampler` was built on, or unchanged if unknown."""
        return self if (basis := basis_of(sampler)) is None else self.in_basis(basis)

    def check_as_hamiltonian(self) -> None:
        if (modes := self._unpaired) is not None:
            raise ValueError(
                f"The sum is not Hermitian: the term {term_on(self.space, self.terms, modes)!r} lacks its conjugate. "
                "Add that, as in term + term.adjoint(). In a list, conjugate the coefficient, reverse the operators, "
                "and swap any + with -."
            )
        if self._leak is not None:
            raise ValueError(
                f"This Hamiltonian leaves its space, {self.space}: its terms on the modes {self._leak} change what is "
                "fixed there. Use a space that does not fix it."
            )

    def __add__(self, other: object) -> "Operator":
        if (right := self._as_operator(other)) is None:
            return NotImplemented
        longer, shorter = (self, right) if len(self) >= len(right) else (right, self)
        # A sum goes on in the list of its longer part, unless another sum has. So `sum` takes linear time.
        terms = longer._terms if longer._terms and len(longer._terms) == len(longer) else longer.terms
        terms += shorter.terms
        return self._with(terms, self._size + right._size, right)

    def __mul__(self, other: object) -> "Operator":
        if (right := self._as_operator(other)) is None:
            return NotImplemented
        _require_memory(self._size * right._size)
        self._require_length(_n_letters(self.terms) + _n_letters(theirs := right.terms))
        is_of_matrices = self._given_space.is_cut_off and (self._is_sum_over_sites or right._is_sum_over_sites)
        if is_of_matrices:
            terms = [term for a in self.terms for b in theirs for term in projected_product(self.space, a, b)]
        else:
            terms = [(a[0] * b[0], a[1] + b[1], (*a[2], *b[2])) for a in self.terms for b in theirs]
        result = self._with(terms, max(self._size * right._size, len(terms)), right)
        result._is_sum_over_sites = is_of_matrices
        return result

    __radd__, __rmul__, __matmul__ = __add__, __mul__, __mul__

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: Any) -> "Operator":
        return self + -other  # type: ignore[no-any-return]

    def __rsub__(self, other: object) -> "Operator":
        return -self + other

    def __truediv__(self, other: complex) -> "Operator":
        return self * (1 / other)

    def __pow__(self, exponent: int) -> "Operator":
        exponent = checks.integer("An operator's exponent", exponent, minimum=0)
        self._require_length(exponent * max(_n_letters(self.terms), 1))
        _require_memory(self._size**exponent)
        return math.prod([self] * exponent, start=self._with([(1, "", ())], 1))

    def __len__(self) -> int:
        if self._terms is None:
            raise TypeError("This Hamiltonian was stored by an earlier release, without its terms. Build it again.")
        return self._n_terms

    def __bool__(self) -> bool:
        return True

    @property
    def terms(self) -> list[Term]:
        """The unsimplified terms, each a coefficient, a string with a letter per operator, and a mode per letter."""
        return (self._terms or [])[: len(self)]

    @cached_property
    def _unpaired(self) -> list[int] | None:
        """The modes of a shift in which the operator differs from its adjoint, or None if it is Hermitian."""
        if self._terms is None:
            return None
        theirs = rotated(self.space, from_terms(self.space, map(adjoint, self.terms)), self.rotated_sites)
        shift = first_difference(self.connections.polynomials, theirs)
        return None if shift is None else [mode for mode, _ in shift]

    @cached_property
    def _leak(self) -> tuple[int, ...] | None:
        return self.connections.leak(NEGLIGIBLE)

    @cached_property
    def _connections_for_model(self) -> Connections:
        return self.in_basis(self.model_basis or frozenset()).connections

    @cached_property
    def _is_sum_over_sites(self) -> bool:
        """Whether it adds up terms that move particles on several sites, as a Hamiltonian does.

        Such a sum stands for its matrix in a product. A product of single sites' operators is cut off only as a whole.
        """
        return len(self) > 1 and len(set().union(*(ladder_sites(self.space, term) for term in self.terms))) > 1

    @property
    def _given_space(self) -> Space:
        """The space that it was built on. Pickles of version 0.2 and before have none of their own."""
        return self._space or self.space

    def _doubts_of_symmetry(self, model: nn.Module, generator: Generator) -> str | None:
        return excluded_ground_state(self, model, generator)

    def _require_length(self, n_letters: int) -> None:
        if n_letters > (most := _MOST_LETTERS + 4 * self._given_space.n_modes):
            raise ValueError(
                f"A term can be a product of at most {most} operators here, and this would have {n_letters}. Use a "
                "lower power."
            )

    def _as_operator(self, other: Any) -> "Operator | None":
        if isinstance(other, Operator):
            rotations = {self.rotated_sites, other.rotated_sites} - {frozenset()}
            if other._given_space != self._given_space or len(rotations) > 1:
                found = (
                    "have different sign rules"
                    if other.space == self.space
                    else f"act on {self.space} and {other.space}"
                )
                raise ValueError(f"These operators {found}, so they cannot be combined. Build both on one space.")
            return other
        other = other.item() if isinstance(other, ARRAYS) and other.ndim == 0 else other
        if not isinstance(other, Number):
            return None
        if not cmath.isfinite(value := complex(other)):  # type: ignore[call-overload]
            raise ValueError(f"An operator's coefficient must be finite, got {other!r}.")
        return self._with([(value if value.imag else value.real, "", ())] if value else [], 1)

    def _with(self, terms: list[Term], size: int, other: "Operator | None" = None) -> "Operator":
        """Return an operator of new `terms` that keeps the space, basis, lattice and unit of this one and `other`."""
        parts = [self] if other is None else [self, other]
        # A constant, or an operator on a space that stands alone, knows less than the other part.
        by_basis = max(parts, key=lambda part: (part._states_basis, part._given_space.rotated_sites is not None))
        result = Operator(by_basis._given_space)
        result._terms, result._n_terms, result._size = terms, len(terms), size
        result._states_basis = by_basis._states_basis
        for part in reversed(parts):
            result.lattice, result.twist = part.lattice or result.lattice, part.twist or result.twist
            result.rotated_sites = part.rotated_sites or result.rotated_sites
        if stated := [part for part in parts if part._states_unit]:
            result._states_unit, result.in_spin_operators = True, max(stated, key=len).in_spin_operators
        return result


def _n_letters(terms: list[Term]) -> int:
    return max((len(term[1]) for term in terms), default=0)


def _require_memory(n_pieces: int) -> None:
    cure = "Write it with fewer terms, and without multiplying long sums."
    memory.require(n_pieces * _BYTES_PER_PIECE, CPU, "This operator is too large: multiplied out, it", cure)
