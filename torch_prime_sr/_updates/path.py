"""Naming the way by which a model's amplitudes are followed on a lattice."""

from typing import Literal

import torch
from torch import nn

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._updates.base import CompiledUpdates
from torch_prime_sr._updates.offers import spin_shortcuts_of, updates_of
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.spaces import Space

Path = Literal["compiled", "updates", "forward passes"]


def lattice_path(model: nn.Module, space: Space) -> Path:
    """Return the one that the model takes at its present parameters, on its present device."""
    dtype, device = wavefunction.placement(model)
    with full_precision(device):
        found = updates_of(model, space.random_states(2, torch.Generator(CPU), dtype).to(device), space)
        if isinstance(found, CompiledUpdates):
            return "compiled"
        return "updates" if found or spin_shortcuts_of(model, space) else "forward passes"
