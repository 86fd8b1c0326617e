"""Changes of a configuration, as tables for torch and for compiled loops."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.constants import moved

Shift = tuple[tuple[int, int], ...]
"""Modes, each with the levels by which it is raised, going round at the top."""


@dataclass(frozen=True, eq=False)
class Shifts:
    """A list of shifts, with what tells whether one keeps a configuration in its sector."""

    starts: Tensor
    """Where each shift's entries begin, and the last one's end."""
    entries: Tensor
    """`(n, 4)`: a mode, its levels to raise, their number, and its charge. Changes times charges must cancel."""

    @classmethod
    def of(cls, shifts: Sequence[Shift], n_levels: int, charges: Sequence[int]) -> "Shifts":
        entries = [(mode, steps, n_levels, charges[mode]) for shift in shifts for mode, steps in shift]
        sizes = torch.tensor([0, *map(len, shifts)], device=CPU)
        return cls(sizes.cumsum(0), torch.tensor(entries, dtype=torch.long, device=CPU).view(-1, 4))

    @classmethod
    def of_flips(cls, sites: Tensor, are_exchanges: bool) -> "Shifts":
        """Return flips of the rows of `sites`, which are padded with -1."""
        modes, sizes = sites[sites >= 0], torch.nn.functional.pad((sites >= 0).sum(1), (1, 0))
        rest = modes.new_tensor([1, 2, are_exchanges]).expand(len(modes), -1)
        return cls(sizes.cumsum(0), torch.column_stack([modes, rest]))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def sizes(self) -> Tensor:
        return self.starts.diff()

    @cached_property
    def width(self) -> int:
        """The most modes that one shift changes."""
        return max(int(self.sizes.max()), 1)

    def padded(self, choices: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """Return the modes and the levels to raise, each `(..., width)` on the device of `choices`.

        A short shift repeats its last mode with 0 levels. Updates that mishandle that then fail their first check.
        """
        if not len(self.entries):
            return (choices.new_zeros(*choices.shape, width),) * 2
        starts, entries = moved(self.starts, choices.device), moved(self.entries, choices.device)
        places, ends = starts[choices, None] + torch.arange(width, device=choices.device), starts[1:][choices, None]
        rows = torch.minimum(places, ends - 1)
        return entries[:, 0][rows], entries[:, 1][rows] * (places < ends)
