"""What a network sees of a configuration."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_prime_sr._devices import CPU
from torch_prime_sr._lattices.lattice import Lattice
from torch_prime_sr.spaces import Space

_MOST_FEATURES = 4


@dataclass(frozen=True)
class Inputs:
    """Without a space, the values themselves. With one, a feature for each step up of each mode.

    That is +1 below the step and -1 above it, so a spin ½ stays as it is. The fourth goes on falling with the level.
    A single value would leave even a site's own distribution over three levels to the hidden units.
    """

    space: Space | None = None

    @classmethod
    def on(cls, lattice: Lattice, space: Space | None) -> "Inputs":
        if space is not None and not (isinstance(space, Space) and space.n_sites == lattice.n_sites):
            raise ValueError(f"space must be one of the lattice's {lattice.n_sites} sites, got {space!r}.")
        return cls(space)

    @property
    def n_features(self) -> int:
        """Of each mode."""
        return 1 if self.space is None else min(len(self.space.values) - 1, _MOST_FEATURES)

    def of(self, configurations: Tensor) -> Tensor:
        """Return `(..., n_modes * n_features)`."""
        if self.space is None or self.space.is_spin_half:
            return configurations
        levels = (configurations - self.space.values.start) / self.space.values.step
        steps = [(levels - each).clamp(0, 1) for each in range(self.n_features - 1)]
        return 1 - 2 * torch.stack([*steps, (levels - len(steps)).clamp(min=0)], dim=-1).flatten(-2)

    def columns(self, sites: Tensor) -> Tensor:
        """Turn sites, `(..., k)`, into the places of their features, species by species."""
        modes = sites if self.space is None else self.space.modes_on(sites)
        return (modes[..., None] * self.n_features + torch.arange(self.n_features, device=CPU)).flatten(-2)
