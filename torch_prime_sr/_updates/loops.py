"""The two loops over updates in plain torch: a Metropolis sweep, and many ratios. `CompiledLoops` are their twins."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torch_prime_sr._devices import memory
from torch_prime_sr._devices.transfers import read
from torch_prime_sr._updates.base import TorchUpdates
from torch_prime_sr._wavefunctions import wavefunction

Rule = Callable[[Tensor], Tensor]
"""From walkers, `(n, n_modes)`, to what a move adds at its modes, `(n, width)`."""


def flip(modes: Tensor, values: range, walkers: Tensor) -> Tensor:
    """Return the changes that take `modes` from one of two `values` to the other."""
    return torch.rsub(walkers.gather(1, modes), sum(values), alpha=2)


def exchange(modes: Tensor, walkers: Tensor) -> Tensor:
    """Return the changes by which two `modes` trade their values."""
    values = walkers.gather(1, modes)
    return values.flip(1) - values


def sweep(
    updates: TorchUpdates, walkers: Tensor, moves: Iterable[tuple[Tensor, Rule]], thresholds: Tensor
) -> tuple[Tensor, Tensor] | None:
    """Offer `moves`, each with its modes, and accept where `|ψ'/ψ|` exceeds `thresholds`, `(n_moves, n)`.

    Return the new walkers and which moves changed them, or None if the updates have failed.
    """
    walkers, sizes, made = walkers.clone(), [], []
    for (modes, rule), threshold in zip(moves, thresholds, strict=True):
        changes = rule(walkers)
        sizes.append(updates.propose(modes, changes).abs())
        accepted = sizes[-1] > threshold
        updates.accept(accepted)
        changes = changes * accepted[:, None]
        walkers.scatter_add_(1, modes, changes)
        made.append(changes[:, 0])  # A move changes its first mode, or none at all.
    return None if _has_failed(updates, torch.stack(sizes)) else (walkers, torch.stack(made) != 0)


def ratios(updates: TorchUpdates, modes: Tensor, changes: Tensor) -> Tensor | None:
    """Return `updates.ratios`, computed within the memory budget, or None if the updates have failed."""
    # A ratio is taken to need no more memory than a forward pass.
    n_bytes = len(modes) * wavefunction.profile(updates.model, updates.start).bytes_per_sample
    runs = memory.chunks(modes.shape[1], n_bytes, modes.device)
    found = torch.cat([updates.ratios(modes[:, run].contiguous(), changes[:, run].contiguous()) for run in runs], 1)
    return None if _has_failed(updates, found) else found


def _has_failed(updates: TorchUpdates, found: Tensor) -> bool:
    return updates.can_fail and not read(found.isfinite().all())[0]
