"""The geometry of a finite crystal: its sites, shells of neighbours and symmetries."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, permutations, product

import torch
from torch import Tensor

Vectors = tuple[tuple[float, ...], ...]

_HEIGHT = math.sqrt(3) / 2
_HEXAGONAL = (1.0, 0.0), (0.5, _HEIGHT)
# Primitive vectors, and the sites of one cell in units of them. The origin is a centre of the full point group.
CELLS: dict[str, tuple[Vectors, Vectors]] = {
    "chain": (((1.0,),), ((0.0,),)),
    "square": (((1.0, 0.0), (0.0, 1.0)), ((0.0, 0.0),)),
    "cubic": (((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)), ((0.0, 0.0, 0.0),)),
    "triangular": (_HEXAGONAL, ((0.0, 0.0),)),
    "honeycomb": (_HEXAGONAL, ((1 / 3, 1 / 3), (2 / 3, 2 / 3))),
    "kagome": (_HEXAGONAL, ((0.5, 0.0), (0.0, 0.5), (0.5, 0.5))),
}
_TOLERANCE = 1e-6


def _tensor(values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


@dataclass(frozen=True)
class Crystal:
    """`shape` cells of one of `CELLS`. Sites are numbered cell by cell, with the last axis running fastest."""

    kind: str
    shape: tuple[int, ...]
    periodic: bool | tuple[bool, ...]
    has_point_group: bool = True
    """A twisted boundary leaves only the translations."""

    @property
    def wraps(self) -> tuple[bool, ...]:
        """Whether each axis is periodic."""
        return self.periodic if isinstance(self.periodic, tuple) else (self.periodic,) * len(self.shape)

    @property
    def n_sites(self) -> int:
        return math.prod(self.shape) * len(self._basis)

    def positions(self) -> Tensor:
        """Return the sites' Cartesian positions, `(n_sites, dimension)`."""
        return self._coordinates() @ self._vectors

    def shell(self, order: int) -> Counter[tuple[int, int]]:
        """Return the pairs of distinct sites that are nearest (0) or next-nearest (1) in the infinite crystal.

        Each is counted once for every hop between its sites, which is twice unless the crystal is tiny.
        """
        nearby = _tensor(list(product(range(-2, 3), repeat=len(self.shape))))
        # Indexed by the site in the cell at which a hop starts, and then by where it ends.
        hops = (nearby[:, None] + self._basis).flatten(0, 1) - self._basis[:, None]
        lengths = (hops @ self._vectors).norm(dim=-1).round(decimals=6)
        pairs = Counter[tuple[int, int]]()
        for start, hop in (lengths == lengths.unique()[1 + order]).nonzero().tolist():
            ends = self._sites_at(self._cells() + self._basis[start] + hops[start, hop]).tolist()
            for first, second in zip(range(start, self.n_sites, len(self._basis)), ends, strict=True):
                if second not in (first, -1):
                    pairs[min(first, second), max(first, second)] += 1
        return pairs

    def translations(self) -> Tensor:
        """Return where each translation takes each site, `(n_translations, n_sites)`."""
        sites = torch.arange(self.n_sites, device="cpu").view(*self.shape, -1)
        shifts, axes = self._cells()[self._along_periodic_axes].long().tolist(), [*range(len(self.shape))]
        return torch.stack([sites.roll([-steps for steps in shift], axes).flatten() for shift in shifts])

    def point_group(self) -> Tensor:
        """Return the same for the rotations and reflections that map the finite crystal onto itself."""
        return torch.tensor(sorted(self.point_operations()), device="cpu")

    def point_operations(self) -> dict[tuple[int, ...], str]:
        """Return the rows of the point group, each with its name."""
        coordinates, inverse = self._coordinates(), self._vectors.inverse()
        wraps = _tensor(self.wraps)
        centre = (1 - wraps) * coordinates.mean(0)
        found: dict[tuple[int, ...], str] = {}
        for name, rotation in islice(
            _candidate_rotations(len(self.shape)).items(), None if self.has_point_group else 1
        ):
            action = self._vectors @ rotation @ inverse
            images = self._sites_at((coordinates - centre) @ action + centre)
            # A period must go to a sum of periods.
            periods = (wraps * _tensor(self.shape))[:, None] * action / _tensor(self.shape)
            keeps_periods = _is_whole(periods).all() and (periods * (1 - wraps)).abs().max() < _TOLERANCE
            if _is_whole(action).all() and (images >= 0).all() and keeps_periods:
                found.setdefault(tuple(images.tolist()), name)
        return found

    def periods(self) -> Tensor:
        """Return the crystal's edges as rows, Cartesian."""
        return _tensor(self.shape)[:, None] * self._vectors

    def momenta(self) -> Tensor:
        """Return the wavevectors that a state can have, Cartesian, `(n_translations, dimension)`."""
        return self._fitting(1)[self._along_periodic_axes]

    def wavevectors(self) -> Tensor:
        """Return those that fit the cells, Cartesian, `(n, dimension)`.

        With several sites in a cell, a structure factor differs between zones, so two are taken along each axis.
        """
        return self._fitting(1 if len(self._basis) == 1 else 2)

    def _fitting(self, n_zones: int) -> Tensor:
        steps = _tensor(list(product(*(range(n_zones * side) for side in self.shape))))
        wavevectors: Tensor = 2 * math.pi * (steps / _tensor(self.shape)) @ self._vectors.inverse().T
        return wavevectors

    def separations(self) -> Tensor:
        """Return the shortest way from site 0 to each site, Cartesian, `(n_sites, dimension)`."""
        shifts = _tensor(list(product(*((0, -1, 1) if each else (0,) for each in self.wraps)))) * _tensor(self.shape)
        ways = (self._coordinates()[:, None] - self._coordinates()[0] + shifts) @ self._vectors
        return ways[range(self.n_sites), ways.norm(dim=-1).round(decimals=6).argmin(1)]

    def shares_of_periods(self, pairs: Sequence[tuple[int, int]]) -> Tensor:
        """Return how far the shortest way within each pair leads around each axis, `(n, dimension)`."""
        ends = self._coordinates()[torch.tensor(pairs, device="cpu")]
        shares = (ends[:, 1] - ends[:, 0]) / _tensor(self.shape)
        return shares - shares.round() * _tensor(self.wraps)

    def bond_separations(self, bonds: Sequence[tuple[int, int]]) -> Tensor:
        """Return the way from the middle of the first bond to the middle of each, Cartesian, `(n, dimension)`."""
        halves = self.shares_of_periods(bonds) / 2
        shares = self.shares_of_periods([(bonds[0][0], start) for start, _ in bonds]) + halves - halves[0]
        shifts = _tensor(list(product(*((0, -1, 1) if wraps else (0,) for wraps in self.wraps))))
        ways = (shares[:, None] + shifts) @ self.periods()
        return ways[range(len(bonds)), ways.norm(dim=-1).round(decimals=6).argmin(1)]

    def pairs_by_separation(self, is_directed: bool) -> list[list[tuple[int, int]]]:
        """Group the ordered pairs of sites by the vector between them, up to the crystal's periods.

        Unless it `is_directed`, a vector and its opposite share a group.
        """
        coordinates = self._coordinates()
        # Every site lies on a sixth of the primitive vectors.
        forward = (6 * (coordinates[:, None] - coordinates)).round().long().flatten(0, 1)
        ways = [forward] if is_directed else [forward, -forward]
        periods = 6 * _tensor(self.shape).long()
        keys = [torch.where(_tensor(self.wraps) > 0, each % periods, each).tolist() for each in ways]
        groups: dict[tuple[int, ...], list[tuple[int, int]]] = {}
        for index, both in enumerate(zip(*keys, strict=True)):
            groups.setdefault(tuple(min(both)), []).append(divmod(index, self.n_sites))
        return list(groups.values())

    @property
    def _along_periodic_axes(self) -> Tensor:
        """Which cells are reached from the first by a translation."""
        return self._cells() @ (1 - _tensor(self.wraps)) == 0

    @property
    def _vectors(self) -> Tensor:
        return _tensor(CELLS[self.kind][0])

    @property
    def _basis(self) -> Tensor:
        return _tensor(CELLS[self.kind][1])

    def _cells(self) -> Tensor:
        axes = (torch.arange(side, dtype=torch.float64, device="cpu") for side in self.shape)
        return torch.cartesian_prod(*axes).reshape(-1, len(self.shape))

    def _coordinates(self) -> Tensor:
        return (self._cells()[:, None] + self._basis).flatten(0, 1)

    def _sites_at(self, coordinates: Tensor) -> Tensor:
        """Return the site at each point, given in units of the primitive vectors, or -1 where there is none."""
        offsets = coordinates[:, None] - self._basis
        exists, in_cell = _is_whole(offsets).all(-1).max(1)
        cells = offsets.take_along_dim(in_cell[:, None, None], dim=1)[:, 0].round().long()
        index = torch.zeros_like(in_cell)
        for along, side, wraps in zip(cells.T, self.shape, self.wraps, strict=True):
            index = index * side + along % side
            if not wraps:
                exists = exists & (along >= 0) & (along < side)
        return torch.where(exists, index * len(self._basis) + in_cell, -1)


def _is_whole(values: Tensor) -> Tensor:
    return (values - values.round()).abs() < _TOLERANCE


def _candidate_rotations(dimension: int) -> dict[str, Tensor]:
    """Return orthogonal matrices, by name, that include the point groups of all `CELLS` of this dimension."""
    found = {}
    if dimension == 2:
        for degrees in range(0, 360, 30):
            cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
            found[f"rotation by {degrees}°"] = _tensor([[cos, sin], [-sin, cos]])
            found[f"mirror line at {degrees // 2}°"] = _tensor([[cos, sin], [sin, -cos]])
        return found
    axes = torch.eye(dimension, dtype=torch.float64, device="cpu")
    for order, signs in product(permutations(range(dimension)), product((1, -1), repeat=dimension)):
        image = " ".join("-" * (sign < 0) + "xyz"[order.index(axis)] for axis, sign in enumerate(signs))
        found[f"{' '.join('xyz'[:dimension])} → {image}"] = axes[list(order)] * _tensor(signs)
    return found
