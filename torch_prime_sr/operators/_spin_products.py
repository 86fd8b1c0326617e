"""The product `Sᵢ·Sⱼ` of two sites' spins, and what is built from it, for spins and for fermions with spin."""

from itertools import combinations_with_replacement

from torch_prime_sr.operators._polynomials import Term
from torch_prime_sr.spaces import Fermions, Space, Spins


def has_spins(space: Space) -> bool:
    return isinstance(space, Spins) or (isinstance(space, Fermions) and len(space.totals) == 2)


def spin_product(space: Space, i: int, j: int, factor: float = 1.0) -> list[Term]:
    """Return the terms of `factor Sᵢ·Sⱼ`, in spin operators. The two sites may be the same."""
    if isinstance(space, Spins):
        return [(factor, 2 * axis, (i, j)) for axis in "xyz"]
    # (S⁺ᵢ S⁻ⱼ + S⁻ᵢ S⁺ⱼ) / 2 + Sᶻᵢ Sᶻⱼ, which has half the terms that the products of Sˣ, Sʸ and Sᶻ have.
    terms: list[Term] = []
    for own, opposite in ((0, space.n_sites), (space.n_sites, 0)):
        terms += [
            (factor / 2, "+-+-", (i + own, i + opposite, j + opposite, j + own)),
            (factor / 4, "nn", (i + own, j + own)),
            (-factor / 4, "nn", (i + own, j + opposite)),
        ]
    return terms


def total_spin_squared(space: Space) -> list[Term]:
    """Return the terms of `S² = Σᵢⱼ Sᵢ·Sⱼ`."""
    pairs = combinations_with_replacement(range(space.n_sites), 2)
    return [term for i, j in pairs for term in spin_product(space, i, j, 1 if i == j else 2)]


def multiplied(left: list[Term], right: list[Term]) -> list[Term]:
    """Return the terms of a product. Spin operators overfill no site, so it needs no projector between its factors."""
    return [(a[0] * b[0], a[1] + b[1], (*a[2], *b[2])) for a in left for b in right]
