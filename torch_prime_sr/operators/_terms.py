"""Single terms, each a coefficient, letters, and a mode for each letter: their adjoints, products and checks."""

import cmath
from collections.abc import Sequence
from typing import Any

from torch_prime_sr._lattices.lattice import ARRAYS, checked_sites
from torch_prime_sr.operators._polynomials import Term, first_difference, from_terms
from torch_prime_sr.spaces import Space

_ADJOINTS = str.maketrans("+-", "-+")


def adjoint(term: Term) -> Term:
    return term[0].conjugate(), term[1][::-1].translate(_ADJOINTS), term[2][::-1]


def _ladder_sites(space: Space, term: Term) -> set[int]:
    """Return the sites on which a term creates or destroys particles."""
    return {mode % space.n_sites for letter, mode in zip(term[1], term[2], strict=True) if letter in "+-"}


def projected_product(space: Space, left: Term, right: Term) -> list[Term]:
    """Return the product of two terms, without the way through states that overfill a site.

    A site that only one of them changes is as it was at one end of the product, and so needs no projector.
    """
    projector = space.projector(sorted(_ladder_sites(space, left) & _ladder_sites(space, right)))
    return [
        (left[0] * value * right[0], left[1] + letters + right[1], (*left[2], *modes, *right[2]))
        for value, letters, modes in projector
    ]


def term_on(space: Space, terms: Sequence[Term], modes: Sequence[int]) -> Term:
    """Return a term that changes just these modes, and if possible one that is not Hermitian by itself."""
    alone = ((term, from_terms(space, [term])) for term in terms if {*modes} <= {*term[2]})
    found = [(term, own) for term, own in alone if any([mode for mode, _ in shift] == [*modes] for shift in own)]
    return min(found, key=lambda each: first_difference(each[1], from_terms(space, [adjoint(each[0])])) is None)[0]


def checked_term(space: Space, term: Any) -> Term:
    example, known = ("(-1.0, '+-', (0, 1))", "+-n") if space.is_fermionic else ("(0.5, 'XX', (0, 1))", "IXYZ")
    if not (isinstance(term, Sequence) and len(term) == 3 and isinstance(term[1], str)):
        raise ValueError(f"A term is a coefficient, letters and sites, like {example}, got {term!r}.")
    coefficient = term[0].item() if isinstance(term[0], ARRAYS) else term[0]
    if not (isinstance(coefficient, int | float | complex) and cmath.isfinite(coefficient)):
        raise ValueError(f"The coefficient of the term {term!r} must be a finite number.")
    letters = term[1] if space.is_fermionic else term[1].upper()
    modes = checked_sites(f"The term {term!r}", term[2], space.n_modes, distinct=not space.is_fermionic)
    if set(letters) - set(known) or len(letters) != len(modes):
        listed = f"{', '.join(known[:-1])} and {known[-1]}"
        raise ValueError(f"The term {term!r} must have one of the letters {listed} for each of its sites.")
    return (
        coefficient,
        letters.replace("I", ""),
        tuple(m for m, each in zip(modes, letters, strict=True) if each != "I"),
    )
