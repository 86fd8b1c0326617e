"""The unit cell over which pairs repeat, and which entries of the pairs then share a parameter."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from torch_prime_sr._devices import CPU
from torch_prime_sr._input import checks
from torch_prime_sr._lattices.crystal import Crystal


@dataclass(frozen=True)
class Cell:
    """A block of `sides` primitive cells that tiles a crystal. Pairs change sign around `antiperiodic` axes."""

    crystal: Crystal
    sides: tuple[int, ...]
    antiperiodic: tuple[bool, ...]

    @classmethod
    def checked(cls, crystal: Crystal, sides: int | Sequence[int], antiperiodic: tuple[bool, ...]) -> "Cell":
        listed = list(sides) if isinstance(sides, Sequence) else [sides]
        whole = tuple(checks.integer("Each side of cell", side) for side in listed)
        if len(whole) == 1:
            whole = tuple(whole[0] if wraps else side for side, wraps in zip(crystal.shape, crystal.wraps, strict=True))
        if whole not in (tilings := [cell.sides for cell in cls.all_of(crystal, antiperiodic)]):
            raise ValueError(
                f"The cell {in_words(whole)} does not tile the lattice of {in_words(crystal.shape)} cells. Each side "
                f"must divide the lattice's, and span it along an open axis. Use one of "
                f"{', '.join(map(in_words, tilings[:12]))}."
            )
        return cls(crystal, whole, antiperiodic)

    @classmethod
    def all_of(cls, crystal: Crystal, antiperiodic: tuple[bool, ...]) -> list["Cell"]:
        """Return the cells that tile a crystal, the smallest first, and of equally large ones the most compact."""
        divisors = [
            [part for part in range(1 if wraps else side, side + 1) if side % part == 0]
            for side, wraps in zip(crystal.shape, crystal.wraps, strict=True)
        ]
        ordered = sorted(product(*divisors), key=lambda sides: (math.prod(sides), sum(sides), sides[::-1]))
        return [cls(crystal, sides, antiperiodic) for sides in ordered]

    @property
    def n_sites(self) -> int:
        return self.crystal.n_sites * math.prod(self.sides) // math.prod(self.crystal.shape)

    @property
    def is_wide(self) -> bool:
        """Whether no side is 1 unless the lattice's is, so that it has room for a flux or an order."""
        return all(side >= min(whole, 2) for side, whole in zip(self.sides, self.crystal.shape, strict=True))

    def holds(self, sides: Sequence[int]) -> bool:
        """Return whether pairs that repeat over a cell of these `sides` also repeat over this one."""
        return all(own % other == 0 for own, other in zip(self.sides, sides, strict=True))

    def repeats(self, pairs: Tensor) -> bool:
        """Return whether `pairs` and any unpaired orbitals among them are the same in every cell."""
        return all(
            torch.allclose(pairs[sites[:, None], sites] * signs[:, None] * signs, pairs, atol=1e-3)
            for sites, signs in _with_unpaired(self.translations(), len(pairs))
        )

    def translations(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the translations by whole cells: where each takes the sites, and the sign that a site gains."""
        shape = self.crystal.shape
        sites = torch.arange(self.crystal.n_sites, device=CPU).view(*shape, -1)
        for shift in product(*(range(0, whole, side) for whole, side in zip(shape, self.sides, strict=True))):
            signs = torch.ones_like(sites)
            for axis, steps in enumerate(shift):
                if self.antiperiodic[axis]:
                    signs.narrow(axis, shape[axis] - steps, steps).neg_()
            yield sites.roll([-steps for steps in shift], list(range(len(shape)))).flatten(), signs.flatten()


def checked_flips(crystal: Crystal, antiperiodic: Sequence[bool], is_fermionic: bool) -> tuple[bool, ...]:
    """Return whether the pairs are antiperiodic along each axis. By default they are not."""
    flips = tuple(checks.flag("antiperiodic", each) for each in antiperiodic) or (False,) * len(crystal.shape)
    if len(flips) != len(crystal.shape) or (any(flips) and is_fermionic):
        raise ValueError(f"antiperiodic is for spins, and needs one truth value for each of {len(crystal.shape)} axes.")
    return flips


def in_words(sides: Sequence[int]) -> str:
    return "x".join(map(str, sides))


def _with_unpaired(translations: Iterable[tuple[Tensor, Tensor]], size: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Extend translations to the unpaired orbitals, which they leave in place."""
    for sites, signs in translations:
        extra = torch.arange(len(sites), size, device=CPU)
        yield torch.cat([sites, extra]), torch.cat([signs, torch.ones_like(extra)])


def shared_entries(
    translations: Sequence[tuple[Tensor, Tensor]], excess: int, is_symmetric: bool
) -> tuple[Tensor, Tensor]:
    """Return the parameter of each entry of the pairs, and its sign, which is 0 where symmetry makes it vanish.

    Both are `(size, size)`, with `size = n_sites + |excess|`. An `excess` of rows adds as many columns, each an
    unpaired orbital. A negative one adds rows.
    """
    n_sites = len(translations[0][0])
    size = n_sites + abs(excess)
    # The lowest code that a symmetry leads to, with the sign + and with the sign -.
    lowest = torch.full((2, size, size), size**2, device=CPU)
    for sites, signs in _with_unpaired(translations, size):
        codes = sites[:, None] * size + sites
        codes = torch.minimum(codes, codes.T) if is_symmetric else codes
        is_negative = signs[:, None] * signs < 0
        lowest = torch.minimum(lowest, torch.where(torch.stack([~is_negative, is_negative]), codes, size**2))
    signs = (lowest[1] - lowest[0]).sign()
    (signs[n_sites:] if excess > 0 else signs[:, n_sites:]).zero_()
    parameters = torch.zeros_like(signs)
    parameters[signs != 0] = lowest.amin(0)[signs != 0].unique(return_inverse=True)[1]
    return parameters, signs


def permutation_signs(rows: Tensor) -> Tensor:
    """Return the sign of each permutation, `(k,)`."""
    n_inversions = sum((rows[:, :index] > rows[:, index, None]).sum(1) for index in range(rows.shape[1]))
    return 1 - 2 * (torch.as_tensor(n_inversions) % 2)
