"""The algebra of operators. Terms are only listed here, and are simplified once, on first use."""

import cmath
import math
from collections.abc import Iterable
from functools import cached_property
from numbers import Number
from typing import Any

from torch import Tensor, nn

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._input import checks
from torch_prime_sr._lattices.lattice import ARRAYS, checked_sites
from torch_prime_sr._wavefunctions.samples import Batch
from torch_prime_sr.operators._connections import Connections
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.operators._polynomials import NEGLIGIBLE, Term, first_difference, from_terms, n_pieces, rotated
from torch_prime_sr.operators._stored import PauliSum
from torch_prime_sr.operators._terms import adjoint, term_on
from torch_prime_sr.spaces import Space

_BYTES_PER_PIECE = 1000


class Operator(LatticeHamiltonian):
    """A sum of products of `sx`, `create` and their kin. Make one with `+`, `-`, `*`, `/`, `**` and `sum`.

    What leads out of the space is dropped. As a Hamiltonian it must be Hermitian, and keep what the space conserves.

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
    _terms: list[Term] | None = None

    def __init__(self, space: Space, terms: Iterable[Term] = ()) -> None:
        self._space, self._terms = space, list(terms)
        self._n_terms = len(self._terms)
        self._size = sum(math.prod(n_pieces(space, letter) for letter in term[1]) for term in self._terms)
        _require_memory(self._size)

    @property
    def space(self) -> Space:
        """The states that it acts on."""
        return self._space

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
        """Return it in a basis whose states have a sign for each level of these sites, as Marshall's rule has it."""
        result = self._with(self.terms, self._size)
        result.rotated_sites = self.rotated_sites ^ {*checked_sites("sites", sites, self.space.n_modes)}
        return result

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return `(Aψ)(x) / ψ(x)`, `(n,)`."""
        return self.connections.local_values(model, samples)

    def for_sampler(self, sampler: Any) -> "Operator":
        """Return it in the basis of the Hamiltonian that the sampler was built on."""
        turned = self.rotated_sites ^ getattr(sampler, "rotated_sites", self.rotated_sites)
        return self.rotated(turned) if turned else self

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
        theirs = right.terms
        terms: list[Term] = [(a[0] * b[0], a[1] + b[1], (*a[2], *b[2])) for a in self.terms for b in theirs]
        return self._with(terms, self._size * right._size, right)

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
        _require_memory(self._size ** checks.integer("An operator's exponent", exponent, minimum=0))
        return math.prod([self] * exponent, start=self._with([(1, "", ())], 1))

    def __len__(self) -> int:
        if self._terms is None:
            raise TypeError("This Hamiltonian was stored by an earlier release, without its terms. Build it again.")
        return self._n_terms

    def __bool__(self) -> bool:
        return True

    @property
    def terms(self) -> list[Term]:
        """Each is a coefficient, letters, and a mode for each letter. They are not simplified."""
        return (self._terms or [])[: len(self)]

    @cached_property
    def _unpaired(self) -> list[int] | None:
        """The modes of a shift that differs from the adjoint's."""
        if self._terms is None:
            return None
        theirs = rotated(self.space, from_terms(self.space, map(adjoint, self.terms)), self.rotated_sites)
        shift = first_difference(self.connections.polynomials, theirs)
        return None if shift is None else [mode for mode, _ in shift]

    @cached_property
    def _leak(self) -> tuple[int, ...] | None:
        return self.connections.leak(NEGLIGIBLE)

    def _as_operator(self, other: Any) -> "Operator | None":
        if isinstance(other, Operator):
            rotations = {self.rotated_sites, other.rotated_sites} - {frozenset()}
            if other.space != self.space or len(rotations) > 1:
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
        """Return other terms with the space, the lattice and the basis of this operator, or else of `other`."""
        result, other = Operator(self.space), other or self
        result._terms, result._n_terms, result._size = terms, len(terms), size
        result.lattice, result.rotated_sites = self.lattice or other.lattice, self.rotated_sites or other.rotated_sites
        return result


def _require_memory(n_pieces: int) -> None:
    cure = "Write it with fewer terms, and without multiplying long sums."
    memory.require(n_pieces * _BYTES_PER_PIECE, CPU, "This operator is too large: multiplied out, it", cure)
