"""Sites and the bonds between them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torch_prime_sr._input import checks
from torch_prime_sr._lattices.crystal import Crystal

Bond = tuple[int, int]
Periodic = bool | Sequence[bool]
ARRAYS = Tensor, np.ndarray, np.generic


@dataclass(frozen=True, init=False, repr=False)
class Lattice:
    """The graph of a lattice model: `n_sites` sites, numbered from 0, and the bonds between them.

    Each pair is bonded at most once. So a periodic side of length 2 has one bond and not two, and a periodic side of
    length 1 has none. Two lattices are equal if their `n_sites` and `bonds` are, whatever their `next_bonds`.

    `periodic` is one bool, or one for each axis: `Lattice.square(4, 3, periodic=(True, False))` is a cylinder.

    Example:
        >>> Lattice.chain(3, periodic=False) == Lattice(3, [(0, 1), (2, 1)])
        True
    """

    n_sites: int
    bonds: tuple[Bond, ...]
    """The nearest-neighbour bonds, as sorted pairs of sites `(i, j)` with `i < j`."""
    next_bonds: tuple[Bond, ...] = field(compare=False)
    """The next-nearest-neighbour pairs `(i, j)` with `i < j`. Built-in lattices leave out those already in `bonds`."""
    _crystal: Crystal | None = field(compare=False)

    def __init__(self, n_sites: int, bonds: Iterable[Sequence[int]], next_bonds: Iterable[Sequence[int]] = ()) -> None:
        object.__setattr__(self, "n_sites", checks.n_sites("n_sites", n_sites))
        object.__setattr__(self, "bonds", _checked_bonds(self.n_sites, bonds))
        object.__setattr__(self, "next_bonds", _checked_bonds(self.n_sites, next_bonds))
        object.__setattr__(self, "_crystal", None)

    @classmethod
    def chain(cls, n: int, periodic: Periodic = True) -> "Lattice":
        """Return a chain of `n` sites, which is closed into a ring if it is `periodic`."""
        return cls._of_kind("chain", (n,), periodic)

    @classmethod
    def square(cls, lx: int, ly: int | None = None, periodic: Periodic = True) -> "Lattice":
        """Return a square lattice of `lx`×`ly` sites, where `(x, y)` is site `x * ly + y`. `ly` defaults to `lx`."""
        return cls._of_kind("square", (lx, ly), periodic)

    @classmethod
    def triangular(cls, lx: int, ly: int | None = None, periodic: Periodic = True) -> "Lattice":
        """Return a triangular lattice of `lx`×`ly` sites, with primitive vectors `(1, 0)` and `(1/2, √3/2)`."""
        return cls._of_kind("triangular", (lx, ly), periodic)

    @classmethod
    def honeycomb(cls, lx: int, ly: int | None = None, periodic: Periodic = True) -> "Lattice":
        """Return a honeycomb lattice of `lx`×`ly` two-site unit cells, with the primitive vectors of `triangular`."""
        return cls._of_kind("honeycomb", (lx, ly), periodic)

    @classmethod
    def kagome(cls, lx: int, ly: int | None = None, periodic: Periodic = True) -> "Lattice":
        """Return a kagome lattice of `lx`×`ly` three-site unit cells, with the primitive vectors of `triangular`."""
        return cls._of_kind("kagome", (lx, ly), periodic)

    @classmethod
    def cubic(cls, lx: int, ly: int | None = None, lz: int | None = None, periodic: Periodic = True) -> "Lattice":
        """Return a simple cubic lattice of `lx`×`ly`×`lz` sites, where `(x, y, z)` is site `(x * ly + y) * lz + z`."""
        return cls._of_kind("cubic", (lx, ly, lz), periodic)

    @classmethod
    def _of_kind(cls, kind: str, sides: tuple[int | None, ...], periodic: Periodic) -> "Lattice":
        shape = tuple(checks.integer("A lattice's side", sides[0] if side is None else side) for side in sides)
        crystal = Crystal(kind, shape, _checked_periodic(periodic, len(shape)))
        n_sites, bonds = checks.n_sites("A lattice's number of sites", crystal.n_sites), crystal.shell(0).keys()
        lattice = cls(n_sites, bonds, crystal.shell(1).keys() - bonds)
        object.__setattr__(lattice, "_crystal", crystal)
        return lattice

    @property
    def positions(self) -> Tensor:
        """The Cartesian coordinates of the sites, `(n_sites, dimension)`. The primitive vectors have length 1."""
        return self._geometry("positions").positions()

    def translations(self) -> Tensor:
        """Return the translations along the periodic axes as permutations of the sites, `(n_translations, n_sites)`."""
        return self._geometry("symmetries").translations()

    def point_group(self) -> Tensor:
        """Return the rotations and reflections that this size and shape allow, as permutations, `(k, n_sites)`."""
        return self._geometry("symmetries").point_group()

    def symmetries(self) -> Tensor:
        """Return the space group, which is all products of translations and point group, as `(k, n_sites)`."""
        products: Tensor = self.translations()[:, self.point_group()].flatten(0, 1).unique(dim=0)
        return products

    def _geometry(self, wanted: str) -> Crystal:
        if self._crystal is None:
            raise ValueError(f"A lattice made from a list of bonds has no known {wanted}. Pass {wanted}=... yourself.")
        return self._crystal

    def __repr__(self) -> str:
        return f"Lattice({self.n_sites} sites, {len(self.bonds)} bonds)"


def checked_lattice(lattice: object) -> Lattice:
    if not isinstance(lattice, Lattice):
        raise TypeError(f"lattice must be a Lattice, such as Lattice.chain(10), got {lattice!r}.")
    return lattice


def crystal_of(lattice: Lattice) -> Crystal | None:
    """Return the geometry behind a lattice, or None if it was made from a list of bonds."""
    return lattice._crystal


def checked_crystal(lattice: object, needed_by: str) -> Crystal:
    if (crystal := crystal_of(checked_lattice(lattice))) is None:
        raise ValueError(
            f"{needed_by} needs a built-in lattice, such as Lattice.square(4). One that is made from a list of bonds "
            "has no known translations."
        )
    return crystal


def merged_bonds(lattice: Lattice, has_next_bonds: bool) -> str | None:
    """Return a line on the bonds that a small torus has fewer of than the infinite lattice, if there are any."""
    if (crystal := crystal_of(lattice)) is None:
        return None
    shells = [("bonds", lattice.bonds), *[("next-neighbour bonds", lattice.next_bonds)] * has_next_bonds]
    counts = [(name, len(kept), crystal.shell(order).total() // 2) for order, (name, kept) in enumerate(shells)]
    if not (short := [f"{n_kept} {name} in place of {n_all}" for name, n_kept, n_all in counts if n_kept < n_all]):
        return None
    return (
        f"Bonds: this periodic lattice is so small that some bonds coincide. Each pair of sites counts once, which "
        f"gives {' and '.join(short)}. Other codes may count such a pair twice"
    )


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


def checked_sites(what: str, sites: Any, n_sites: int, distinct: bool = True) -> tuple[int, ...]:
    """Return `sites` as a tuple, if they exist and are `distinct`."""
    sites = sites.tolist() if isinstance(sites, ARRAYS) else sites
    if not isinstance(sites, Iterable):
        raise ValueError(f"{what} must be a sequence of sites, got {sites!r}.")
    numbers = tuple(checks.integer(f"Each site in {what}", site, minimum=0) for site in sites)
    if max(numbers, default=0) >= n_sites:
        raise ValueError(f"{what} is out of range: the {n_sites} sites are numbered from 0 to {n_sites - 1}.")
    if distinct and len(set(numbers)) < len(numbers):
        raise ValueError(f"{what} names the same site twice. Its sites must differ.")
    return numbers


def _checked_periodic(periodic: Any, dimension: int) -> bool | tuple[bool, ...]:
    """Return one truth value if all axes agree."""
    given = periodic.tolist() if isinstance(periodic, ARRAYS) else periodic
    axes = given if isinstance(given, list | tuple) else [given] * dimension
    if len(axes) != dimension:
        raise ValueError(
            f"periodic must be True, False, or one of them for each of {dimension} axes, got {periodic!r}."
        )
    wraps = tuple(checks.flag("periodic", each) for each in axes)
    return wraps if len(set(wraps)) > 1 else wraps[0]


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
