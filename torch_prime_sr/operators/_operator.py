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
from torch_prime_sr.operators._terms import adjoint, projected_product, term_on
from torch_prime_sr.spaces import Space, Spins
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
    # Whether it has all magnetisations only because none was given. It then also serves the smallest one.
    _has_open_sector = False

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
        """Whether observables of spins ½ are in spin operators. A sum follows its first part that couples sites."""
        letters = "".join(term[1] for term in (self.terms if self._terms else ()))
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
        result = self.in_basis(self.rotated_sites ^ {*checked_sites("sites", sites, self.space.n_modes)})
        if not self._states_basis:
            self._given_space.bases_in_use.add(result.rotated_sites)
            self.space.bases_in_use.add(result.rotated_sites)
        return result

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
        own, in_use = self._given_space.rotated_sites, self._given_space.bases_in_use
        if in_use - {own or frozenset()}:
            return None
        return frozenset() if own is None and in_use else own

    def local_energy(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the local energy `(Hψ)(x) / ψ(x)` at each sample, `(n,)`. It is complex if log ψ or `H` is."""
        if not self._states_basis:  # Whatever space it was built on, it is now a model's own Hamiltonian.
            self._states_basis = True
            self._given_space.bases_in_use.add(self.rotated_sites)
        return super().local_energy(model, samples)

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the local value `(Aψ)(x) / ψ(x)` at each sample, `(n,)`, for a model in the basis `model_basis`."""
        if (basis := self.model_basis) is None and self._given_space.bases_in_use and len(self.connections.modes):
            warnings.warn(UNKNOWN_BASIS, stacklevel=2)
        is_own = not basis or basis == self.rotated_sites
        return (self.connections if is_own else self._connections_for_model).local_values(model, samples)

    def for_sampler(self, sampler: Any) -> "Operator":
        """Return this operator in the basis of the Hamiltonian that `sampler` was built on, or unchanged if unknown."""
        return self if (basis := basis_of(sampler)) is None else self.in_basis(basis)

    def serves(self, space: Space) -> bool:
        """Return whether it can act on `space`: on its own, or on the smallest magnetisation if it left that open."""
        if space == (own := self._given_space):
            return True
        is_smallest = self._has_open_sector and isinstance(own, Spins) and space == own.least_polarised
        return is_smallest and Operator(space, self.terms)._leak is None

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
        self._require_length(self._degree + right._degree)
        theirs = right.terms
        is_of_matrices = self._given_space.is_cut_off and (self._is_matrix or right._is_matrix)
        if is_of_matrices:
            terms = [term for a in self.terms for b in theirs for term in projected_product(self.space, a, b)]
        else:
            terms = [(a[0] * b[0], a[1] + b[1], (*a[2], *b[2])) for a in self.terms for b in theirs]
        result = self._with(terms, max(self._size * right._size, len(terms)), right)
        result._is_matrix, result._degree = is_of_matrices, self._degree + right._degree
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
        self._require_length(exponent * max(self._degree, 1))
        _require_memory(self._size**exponent)
        return math.prod([self] * exponent, start=self._constant([(1, "", ())]))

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
    def _is_matrix(self) -> bool:
        """Whether a product truncates it first, as befits a Hamiltonian.

        That holds for a sum that moves particles, unless it is linear in `create` and `destroy`, as a position is.
        """
        words = {term[1] for term in self.terms}
        return len(self) > 1 and not words <= {"", "+", "-"} and any(set(word) & {"+", "-"} for word in words)

    @cached_property
    def _degree(self) -> int:
        """The most factors that one of its terms has."""
        return max((len(term[1]) for term in self.terms), default=0)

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
            if not (self.serves(other._given_space) or other.serves(self._given_space)) or len(rotations) > 1:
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
        return self._constant([(value if value.imag else value.real, "", ())] if value else [])

    def _constant(self, terms: list[Term]) -> "Operator":
        result = self._with(terms, 1)
        result._degree = 0
        return result

    def _say_on_space(self) -> tuple[int, bool, bool]:
        """Rank the parts of a sum or product: the narrower sector first, and then the one that knows its basis."""
        return len(self._given_space.totals), self._states_basis, self._given_space.rotated_sites is not None

    def _with(self, terms: list[Term], size: int, other: "Operator | None" = None) -> "Operator":
        """Return an operator of new `terms` that keeps the space, basis, lattice and unit of this one and `other`."""
        parts = [self] if other is None else [self, other]
        result = Operator(max(parts, key=Operator._say_on_space)._given_space)
        result._terms, result._n_terms, result._size = terms, len(terms), size
        result._states_basis = any(part._states_basis for part in parts)
        result._degree = max(part._degree for part in parts)
        result.in_spin_operators = max(parts, key=lambda part: min(part._degree, 2)).in_spin_operators
        for part in reversed(parts):
            result.lattice, result.twist = part.lattice or result.lattice, part.twist or result.twist
            result.rotated_sites = part.rotated_sites or result.rotated_sites
            result._has_open_sector |= part._has_open_sector
        return result


def _require_memory(n_pieces: int) -> None:
    cure = "Write it with fewer terms, and without multiplying long sums."
    memory.require(n_pieces * _BYTES_PER_PIECE, CPU, "This operator is too large: multiplied out, it", cure)
