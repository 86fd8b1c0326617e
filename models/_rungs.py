"""Any lattice space as spins ½, so that one set of compiled loops serves all.

A mode of `d` levels is `d − 1` rungs. A rung is +1 until the level passes it, and then -1, or *down*. An RBM of the
modes is an RBM of the rungs, and a shift flips some of those.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_prime_sr._devices.precision import like
from torch_prime_sr.spaces._shifts import Shifts

SPIN_HALF = range(1, -2, -2)


class OnRungs(ABC):
    """`LatticeShortcuts` on the CPU for modes with these `values`, and through them `SpinShortcuts`."""

    def __init__(self, values: range) -> None:
        self._values = values

    @abstractmethod
    def ratios(self, samples: Tensor, shifts: Shifts, wanted: Tensor) -> Tensor: ...

    @abstractmethod
    def sweep(
        self, walkers: Tensor, shifts: Shifts, choices: Tensor, thresholds: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]: ...

    def flip_sum(self, samples: Tensor, flips: Tensor, elements: Tensor) -> Tensor:
        ratios = self.ratios(samples, Shifts.of_flips(flips, False), elements != 0)
        return like((elements * ratios).sum(1), samples.dtype)

    def metropolis(self, walkers: Tensor, sites: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        shifts = Shifts.of_flips(sites.flatten(0, 1), sites.shape[2] == 2)
        choices = torch.arange(len(shifts), device=sites.device).view(sites.shape[:2])
        walkers, accepted, _ = self.sweep(walkers, shifts, choices, thresholds)
        return walkers, accepted.sum(0)

    def takes(self, samples: Tensor) -> bool:
        """Return whether they hold only this space's values."""
        return self._configurations(self._down(samples), samples.dtype).equal(samples)

    def _down(self, samples: Tensor) -> Tensor:
        """Return 1 where a rung is down, `(n, n_rungs + 1)`, with a column for the padding."""
        levels = (samples - self._values.start) / self._values.step
        passed = levels[:, :, None] > torch.arange(len(self._values) - 1, device=samples.device)
        return torch.nn.functional.pad(passed.flatten(1).long(), (0, 1))

    def _configurations(self, down: Tensor, dtype: torch.dtype) -> Tensor:
        levels: Tensor = down[:, :-1].unflatten(1, (-1, len(self._values) - 1)).sum(2)
        return (levels * self._values.step + self._values.start).to(dtype)
