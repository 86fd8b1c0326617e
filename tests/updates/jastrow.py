"""A model with updates as a user would write it, and a way to count what a model evaluates."""

from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import torch
from torch import nn


class Jastrow(nn.Module):
    """Its updates rely on the couplings staying symmetric, as they do in training."""

    def __init__(self, n_modes, scale=0.15, dtype=torch.float64):
        super().__init__()
        noise = scale * torch.randn(n_modes, n_modes, dtype=dtype)
        self.couplings = nn.Parameter((noise + noise.T) / 2)

    def forward(self, x):
        x = x.to(self.couplings.dtype)
        return ((x @ self.couplings) * x).sum(1) / 2

    def updates(self, x):
        return JastrowUpdates(self.couplings, x)


class JastrowUpdates:
    def __init__(self, couplings, x):
        self.couplings, self.fields = couplings, x.to(couplings.dtype) @ couplings

    def ratios(self, modes, changes):
        linear = self.fields.gather(1, modes.flatten(1)).view(modes.shape) * changes
        pairs = self.couplings[modes[..., None], modes[..., None, :]] * changes[..., None] * changes[..., None, :]
        return (linear.sum(2) + pairs.sum((2, 3)) / 2).exp()

    def move(self, modes, changes):
        self.fields += (self.couplings[modes] * changes[..., None]).sum(1)


@contextmanager
def counting(kind, method="forward"):
    """Count the samples that a class's method is given. A hook would turn the fast paths off."""
    kind = next(base for base in kind.__mro__ if method in vars(base))
    original, seen = getattr(kind, method), SimpleNamespace(rows=0)

    def counted(self, x):
        seen.rows += len(x)
        return original(self, x)

    with mock.patch.object(kind, method, counted):
        yield seen
