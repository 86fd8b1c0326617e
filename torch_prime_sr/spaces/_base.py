"""What all spaces share: counting, listing, finding, drawing and checking their states."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, reduce
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._devices.transfers import refuse_if
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.modules import uncompiled
from torch_prime_sr._wavefunctions.samples import Batch
from torch_prime_sr.spaces._shifts import Shift, Shifts

SPIN_HALF = range(1, -2, -2)
MOST_LEVELS = 1025
"""The most levels that one mode may have. The tables of an operator grow as the square of this number."""
_MOST_CODES = 2**62
Table = tuple[complex, ...]
"""A function of one mode, as its value on each level."""
Factors = tuple[tuple[int, Table], ...]
"""A product of such functions, each with its mode."""
Term = tuple[complex, str, Sequence[int]]
"""A coefficient, letters that the space knows, and a mode for each letter."""


@dataclass(frozen=True)
class Space(ABC):
    """The base class of `Spins`, `Bosons` and `Fermions`: a Hilbert space of `n_modes` modes, each with a few levels.

    A mode is one spin, one site of bosons, or one spin-orbital of fermions. Its levels are numbered from 0, and a
    configuration holds `values[level]` for each mode. States are listed in Kronecker order, with mode 0 slowest.
    """

    n_modes: int
    """The number of modes, which is the length of a configuration."""
    values: range
    """The value that a configuration holds for each level, such as +1 and -1 for spin ½."""
    totals: tuple[int, ...]
    """The conserved sums of levels, one for each species (an equal block of modes). Empty if nothing is conserved."""

    is_exclusive: bool = False
    """Whether double occupancy is forbidden, so that a site holds a particle of at most one species."""

    rotated_sites: frozenset[int] | None = field(default=None, compare=False)
    """The sites rotated by the sign rule of the Hamiltonian that this space came from, or None if it came from none."""

    is_fermionic: ClassVar[bool] = False

    def in_basis(self, rotated_sites: frozenset[int]) -> Self:
        """Return an equal space that passes a sign rule on `rotated_sites` to operators and samplers built on it."""
        result = copy.copy(self)
        vars(result).update(rotated_sites=rotated_sites, bases_in_use=set())
        return result

    @cached_property
    def bases_in_use(self) -> set[frozenset[int]]:
        """The sign rules that operators on this very object have been given or trained with, for others to notice."""
        return set()

    @property
    @abstractmethod
    def sector(self) -> str:
        """The conserved quantities as text, in the form of arguments, such as `magnetization=0`."""

    @abstractmethod
    def local_matrix(self, word: str) -> "np.ndarray[Any, Any]":
        """Return the matrix, over the levels of one mode, of the product of the operators that `word` spells."""

    @property
    def n_sites(self) -> int:
        """The number of sites. Each has one mode, or for fermions one of each species."""
        return self._run

    @property
    def is_spin_half(self) -> bool:
        """Whether the modes are spins ½, whose values in a configuration are +1 and -1."""
        return self.values == SPIN_HALF

    @property
    def can_invert(self) -> bool:
        """Whether flipping all spins maps this space onto itself."""
        return False

    @property
    def is_cut_off(self) -> bool:
        """Whether occupations are truncated, so that a Hamiltonian's terms can overfill a site."""
        return False

    def projector(self, sites: Collection[int]) -> list[Term]:
        """Return the terms of the projector that removes the states in which one of `sites` is overfilled."""
        return [(1, "", ())]

    def mean_of(self, factors: Factors) -> complex:
        """Return the mean over all states of a product of `factors`, each a distinct mode and its value per level."""
        if not self.totals:
            return math.prod(sum(table) / len(table) for _, table in factors)
        by_run = [
            tuple(table for mode, table in factors if mode // self._run == run) for run in range(len(self.totals))
        ]
        return math.prod(
            _mean_at_sum(tables, self._run, len(self.values), total)
            for tables, total in zip(by_run, self.totals, strict=True)
        )

    def modes_on(self, sites: Tensor) -> Tensor:
        """Return the modes on `sites`, `(..., k)`, as `(..., n_species * k)`, one species after the other."""
        return torch.cat([sites + offset for offset in range(0, self.n_modes, self.n_sites)], dim=-1)

    def image(self, configurations: Tensor, sites: Sequence[int], sign: int) -> tuple[Tensor, Tensor]:
        """Return configurations permuted to `x[sites]`, spin-flipped if `sign` is -1, and each one's fermionic sign."""
        return sign * configurations[:, sites], configurations.new_ones(len(configurations))

    @property
    def n_states(self) -> int:
        """The dimension of the Hilbert space, which may be far too large for the states to be listed."""
        if not self.totals:
            return int(len(self.values) ** self.n_modes)
        return math.prod(_n_sums(self._run, len(self.values), total) for total in self.totals)

    @property
    def can_list(self) -> bool:
        """Whether each state can be encoded as a 64-bit integer, as `states` and `index` require."""
        return bool(len(self.values) ** self.n_modes <= _MOST_CODES)

    def states(self, dtype: torch.dtype = torch.float64) -> Tensor:
        """Return the configurations of all basis states, `(n_states, n_modes)`, on the CPU."""
        return self.decoded(self.codes(8 * (self.n_modes + 4), "The list of states"), dtype)

    def index(self, configurations: Tensor) -> Tensor:
        """Return the row in `states()` of each configuration, `(n, n_modes)`, or -1 if it is not in the space."""
        places = torch.searchsorted(self.codes(32, "The index of states"), self.encoded(configurations.cpu()))
        return torch.where(self.contains(configurations), places.to(configurations.device), -1)

    def contains(self, configurations: Tensor) -> Tensor:
        """Return whether each of the configurations, `(..., n_modes)`, is a state of this space."""
        return self._has_values(configurations).all(-1) & self.is_in_sector(configurations)

    def is_in_sector(self, configurations: Tensor) -> Tensor:
        """Return whether each configuration, `(..., n_modes)`, lies in the sector, assuming its values are valid."""
        inside = configurations.new_ones(configurations.shape[:-1], dtype=torch.bool)
        for run, total in zip(configurations.split(self._run, -1), self.totals, strict=False):
            inside = inside & (run.sum(-1) == self._run * self.values.start + total * self.values.step)
        return inside

    def random_states(
        self, n_states: int, generator: torch.Generator | None = None, dtype: torch.dtype = torch.float64
    ) -> Tensor:
        """Return random configurations on the CPU, `(n_states, n_modes)`. They are uniform if modes have two levels."""
        # Each step up of each mode is a slot, which is filled or not.
        shape = n_states, len(self.totals) or 1, self._run * (len(self.values) - 1)
        noise = torch.rand(shape, generator=generator, dtype=torch.float64, device=CPU)
        filled = noise.argsort(2) < torch.tensor(self.totals, device=CPU)[:, None] if self.totals else noise < 0.5
        return (self.values.start + self.values.step * filled.view(n_states, self.n_modes, -1).sum(2)).to(dtype)

    def levels(self, configurations: Tensor) -> Tensor:
        """Return the level, counted from 0, that each value in `configurations` stands for."""
        return ((configurations - self.values.start) / self.values.step).long()

    def shifted(self, configurations: Tensor, modes: Tensor, shifts: Tensor) -> Tensor:
        """Return configurations with the levels at `modes` raised cyclically by `shifts`, both `(..., width)`.

        Pad a move that changes fewer than `width` modes with zeros.
        """
        return configurations.scatter_add(-1, modes, self.changes(configurations, modes, shifts))

    def changes(self, configurations: Tensor, modes: Tensor, shifts: Tensor) -> Tensor:
        """Return the amounts that `shifted` adds to the configurations' values at `modes`, `(..., width)`."""
        levels = self.levels(configurations.gather(-1, modes))
        return (self.values.step * ((levels + shifts) % len(self.values) - levels)).to(configurations.dtype)

    def allowed_changes(self, configurations: Tensor, modes: Tensor, shifts: Tensor) -> Tensor:
        """Return `changes(...)`, but with zeros for any move that leaves the space, where a model may be undefined."""
        changes = self.changes(configurations, modes, shifts)
        if not self.totals:
            return changes
        return changes * self.is_in_sector(configurations.scatter_add(-1, modes, changes))[..., None]

    def tabulated(self, shifts: Sequence[Shift]) -> Shifts:
        """Pack `shifts`, each a tuple of `(mode, levels to raise)` pairs, into the table that compiled loops read."""
        # Each conserved sum has digits of its own in the total charge.
        base = 2 * self._run * len(self.values)
        charges = [base ** (mode // self._run) if self.totals else 0 for mode in range(self.n_modes)]
        return Shifts.of(shifts, len(self.values), charges)

    def codes(self, bytes_per_state: int, purpose: str) -> Tensor:
        """Return the sorted codes of all states (see `encoded`), or raise if `bytes_per_state` each would not fit."""
        cure, base = "Use fewer sites, or sample with a Markov chain.", len(self.values)
        memory.require(self.n_states * bytes_per_state, CPU, f"{purpose} for {self} does not fit in memory: it", cure)
        if not self.can_list:
            raise ValueError(f"{purpose} is limited to {int(62 / math.log2(base))} modes, got {self.n_modes}. {cure}")
        return self._codes()

    def _codes(self) -> Tensor:
        codes, base = torch.arange(1 if self.totals else self.n_states, device=CPU), len(self.values)
        for total in self.totals:
            codes = (codes[:, None] * base**self._run + codes_with_sum(self._run, base, total)).flatten()
        return codes

    def encoded(self, configurations: Tensor) -> Tensor:
        """Return each configuration's code, which is the integer whose digits are the levels of its modes."""
        return (self.levels(configurations) * self._digits).sum(-1)

    def code_changes(self, configurations: Tensor, modes: Tensor, shifts: Tensor) -> Tensor:
        """Return what `shifted` adds to each code, `(n, n_shifts)`, for each row of `modes` and `shifts`."""
        levels = self.levels(configurations)[:, modes]
        return (((levels + shifts) % len(self.values) - levels) * self._digits[modes]).sum(-1)

    def decoded(self, codes: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the configurations, `(n, n_modes)`, that have these integer `codes`. It inverts `encoded`."""
        states = torch.empty(len(codes), self.n_modes, dtype=dtype, device=CPU)
        for mode, digit in enumerate(self._digits.tolist()):
            states[:, mode] = self.values.start + self.values.step * (codes // digit % len(self.values))
        return states

    def checked(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the samples' configurations, or raise ValueError if they do not suit the model or this space."""
        samples, kind = wavefunction.checked_samples(model, samples), type(self).__name__.removesuffix("s")
        self.check_model(model)
        if samples.shape[1:] != (self.n_modes,) or not samples.is_floating_point():
            raise ValueError(
                f"{kind} samples must be floating-point with shape (n, {self.n_modes}), got {samples.dtype} with shape "
                f"{tuple(samples.shape)}. Does the sampler belong to this Hamiltonian?"
            )
        listed = " and ".join(f"{each:{'+' if self.values.step < 0 else ''}}" for each in self.values)
        message = f"{kind} samples must hold only {listed}. Draw them with a sampler of this Hamiltonian."
        refuse_if(~self._has_values(samples).all(), lambda: ValueError(message))
        return samples

    def check_model(self, model: nn.Module) -> None:
        """Raise ValueError if the model has an attribute `space` with other particles, modes or conserved numbers."""
        if isinstance(other := getattr(uncompiled(model), "space", None), Space) and (
            type(other),
            other.n_modes,
            other.totals,
        ) != (type(self), self.n_modes, self.totals):
            raise ValueError(
                f"The model is for {type(other).__name__} with {other.sector}, but the Hamiltonian acts on {self}. "
                "Build both for the same particles and numbers."
            )

    def _has_values(self, configurations: Tensor) -> Tensor:
        levels = (configurations - self.values.start) / self.values.step
        return levels == levels.round().clamp(0, len(self.values) - 1)

    @property
    def _run(self) -> int:
        return self.n_modes // (len(self.totals) or 1)

    @property
    def _digits(self) -> Tensor:
        return len(self.values) ** torch.arange(self.n_modes - 1, -1, -1, device=CPU)


@lru_cache(maxsize=1024)
def _mean_at_sum(tables: tuple[Table, ...], n_digits: int, base: int, total: int) -> complex:
    """Average a product of functions of a few digits over the numbers whose digits have that sum."""
    by_own_sum = reduce(np.convolve, map(np.array, tables), np.ones(1))[: total + 1].tolist()
    n_numbers, n_others = _n_sums(n_digits, base, total), n_digits - len(tables)
    return complex(
        sum(value * (_n_sums(n_others, base, total - own) / n_numbers) for own, value in enumerate(by_own_sum))
    )


def _n_sums(n_digits: int, base: int, total: int) -> int:
    """Count the numbers whose digits have that sum, by inclusion and exclusion of digits that are too large."""
    if n_digits == 0:
        return int(total == 0)
    if base == 2:
        return math.comb(n_digits, total)
    return sum(
        (-1) ** large * math.comb(n_digits, large) * math.comb(total - large * base + n_digits - 1, n_digits - 1)
        for large in range(total // base + 1)
    )


def codes_with_sum(n_digits: int, base: int, total: int) -> Tensor:
    none = torch.empty(0, dtype=torch.long, device=CPU)
    by_sum = {0: none.new_zeros(1)}
    for place in range(n_digits):
        by_sum = {
            reached: torch.cat([by_sum.get(reached - digit, none) + digit * base**place for digit in range(base)])
            for reached in range(max(0, total - (n_digits - place - 1) * (base - 1)), total + 1)
        }
    return by_sum[total]
