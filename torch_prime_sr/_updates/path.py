"""Naming the way by which a model's amplitude is followed through small moves."""

from typing import Literal

import torch
from torch import nn

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._updates.base import CompiledUpdates
from torch_prime_sr._updates.offers import spin_shortcuts_of, updates_of
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.spaces import Space


def path_of(model: nn.Module, space: Space | None) -> Literal["compiled", "updates", "forward passes"]:
    """Return the one that a model takes at its present parameters and device, in a lattice's space or off a lattice."""
    if space is None:
        shortcuts = wavefunction.electron_shortcuts(model)
        return "forward passes" if shortcuts is None else "compiled" if shortcuts.is_compiled else "updates"
    dtype, device = wavefunction.placement(model)
    with full_precision(device):
        found = updates_of(model, space.random_states(2, torch.Generator(CPU), dtype).to(device), space)
        if isinstance(found, CompiledUpdates):
            return "compiled"
        return "updates" if found or spin_shortcuts_of(model, space) else "forward passes"
