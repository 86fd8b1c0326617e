"""Sites and the bonds between them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

from torch_prime_sr import _checks

Bond = tuple[int, int]


@dataclass(frozen=True, init=False, repr=False)
class Lattice:
    """`n_sites` sites, numbered from 0, and the pairs of them that interact.

    Each pair is bonded at most once. So a periodic side of length 2 has one bond and not two, and a periodic side of
    length 1 has none.

    Example:
        >>> Lattice.chain(3, periodic=False) == Lattice(3, [(0, 1), (2, 1)])
        True
    """

    n_sites: int
    bonds: tuple[Bond, ...]
    """Sorted pairs `(i, j)` with `i < j`."""

    def __init__(self, n_sites: int, bonds: Iterable[Sequence[int]]) -> None:
        object.__setattr__(self, "n_sites", _checks.integer("n_sites", n_sites))
        object.__setattr__(self, "bonds", _checked_bonds(self.n_sites, bonds))

    @classmethod
    def chain(cls, n: int, periodic: bool = True) -> "Lattice":
        """Return a ring of `n` sites, or an open chain."""
        return cls._grid((n,), periodic)

    @classmethod
    def square(cls, lx: int, ly: int | None = None, periodic: bool = True) -> "Lattice":
        """Return an `lx`×`ly` rectangle, in which `(x, y)` is site `x * ly + y`."""
        return cls._grid((lx, lx if ly is None else ly), periodic)

    @classmethod
    def _grid(cls, shape: tuple[int, ...], periodic: bool) -> "Lattice":
        shape = tuple(_checks.integer("A lattice's side", side) for side in shape)
        index = {cell: site for site, cell in enumerate(product(*map(range, shape)))}
        bonds = set()
        for (cell, site), axis in product(index.items(), range(len(shape))):
            along = (cell[axis] + 1) % shape[axis] if periodic else cell[axis] + 1
            other = index.get((*cell[:axis], along, *cell[axis + 1 :]), site)
            if other != site:
                bonds.add((min(site, other), max(site, other)))
        return cls(prod(shape), bonds)

    def __repr__(self) -> str:
        return f"Lattice({self.n_sites} sites, {len(self.bonds)} bonds)"


def sublattice(lattice: Lattice) -> frozenset[int] | None:
    """Return a set of sites that holds exactly one end of every bond, or None if the lattice is not bipartite."""
    neighbours: list[list[int]] = [[] for _ in range(lattice.n_sites)]
    for first, second in lattice.bonds:
        neighbours[first].append(second)
        neighbours[second].append(first)
    inside: dict[int, bool] = {}
    for start in range(lattice.n_sites):
        pending = [] if start in inside else [start]
        inside.setdefault(start, False)
        for site in pending:
            for other in neighbours[site]:
                if other not in inside:
                    inside[other] = not inside[site]
                    pending.append(other)
                elif inside[other] == inside[site]:
                    return None
    return frozenset(site for site, chosen in inside.items() if chosen)


def checked_sites(what: str, sites: Any, n_sites: int) -> tuple[int, ...]:
    """Return `sites` as a tuple, if they are distinct and exist."""
    sites = sites.tolist() if hasattr(sites, "tolist") else sites
    if not isinstance(sites, Iterable):
        raise ValueError(f"{what} must be a sequence of sites, got {sites!r}.")
    numbers = tuple(_checks.integer(f"Each site in {what}", site, minimum=0) for site in sites)
    if max(numbers, default=0) >= n_sites:
        raise ValueError(f"{what} is out of range: the {n_sites} sites are numbered from 0 to {n_sites - 1}.")
    if len(set(numbers)) < len(numbers):
        raise ValueError(f"{what} names the same site twice. Its sites must differ.")
    return numbers


def _checked_bonds(n_sites: int, bonds: Iterable[Sequence[int]]) -> tuple[Bond, ...]:
    pairs: set[Bond] = set()
    for bond in bonds:
        sites = checked_sites(f"The bond {bond!r}", bond, n_sites)
        if len(sites) != 2:
            raise ValueError(f"A bond must be a pair of sites, got {bond!r}.")
        if (min(sites), max(sites)) in pairs:
            raise ValueError(f"The bond {sites} is listed twice. List each pair once, in either order.")
        pairs.add((min(sites), max(sites)))
    return tuple(sorted(pairs))
