"""Any lattice space as spins ½, so that one set of formulas and of compiled loops serves all.

A mode of `d` levels is `d − 1` rungs. A rung is +1 until the level passes it, and then -1, or *down*. An RBM of the
modes is an RBM of the rungs, and a shift flips some of those.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Rungs:
    """The rungs of modes that take these `values`."""

    values: range

    @property
    def per_mode(self) -> int:
        return len(self.values) - 1

    def of(self, configurations: Tensor) -> Tensor:
        """Return the rungs' values, `(..., n_modes * per_mode)`."""
        return 1 - 2 * self._are_down(configurations).to(configurations.dtype)

    def of_modes(self, modes: Tensor) -> Tensor:
        """Turn modes, `(..., k)`, into their rungs, `(..., k * per_mode)`."""
        return (modes[..., None] * self.per_mode + torch.arange(self.per_mode, device=modes.device)).flatten(-2)

    def down(self, samples: Tensor) -> Tensor:
        """Return 1 where a rung is down, `(n, n_rungs + 1)`, with a column for the compiled loops' padding."""
        return torch.nn.functional.pad(self._are_down(samples).long(), (0, 1))

    def configurations(self, down: Tensor, dtype: torch.dtype) -> Tensor:
        """Undo `down`."""
        levels: Tensor = down[:, :-1].unflatten(1, (-1, self.per_mode)).sum(2)
        return (levels * self.values.step + self.values.start).to(dtype)

    def describe(self, samples: Tensor) -> bool:
        """Return whether the samples hold only these `values`."""
        return self.configurations(self.down(samples), samples.dtype).equal(samples)

    def _are_down(self, configurations: Tensor) -> Tensor:
        levels = (configurations - self.values.start) / self.values.step
        return (levels[..., None] > torch.arange(self.per_mode, device=levels.device)).flatten(-2)
