"""`protocols.SpinShortcuts` for the RBMs, which programs may still ask them for, on top of their updates."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.precision import like
from torch_prime_sr._updates import loops
from torch_prime_sr._updates.base import CompiledUpdates, TorchUpdates
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.spaces import Space, Spins
from torch_prime_sr.spaces._shifts import Shifts

UpdatesAt = Callable[[Tensor, Space], TorchUpdates | CompiledUpdates | None]


class ShortcutsOfUpdates:
    """The shortcuts of spins ½, for updates that cannot fail."""

    def __init__(self, updates_at: UpdatesAt, space: Space) -> None:
        self._updates_at, self._space = updates_at, space

    @classmethod
    def of(cls, model: nn.Module, updates_at: UpdatesAt, n_sites: int) -> "ShortcutsOfUpdates | None":
        """Return them, if the model has such updates at its present parameters."""
        (dtype, device), space = wavefunction.placement(model), Spins(n_sites)
        trial = updates_at(torch.ones(1, n_sites, dtype=dtype, device=device), space)
        return None if trial is None or (isinstance(trial, TorchUpdates) and trial.can_fail) else cls(updates_at, space)

    @torch.no_grad()
    def flip_sum(self, samples: Tensor, flips: Tensor, elements: Tensor) -> Tensor:
        """See `SpinShortcuts`."""
        if isinstance(updates := self._updates(samples), CompiledUpdates):
            ratios = updates.loops.ratios(samples, Shifts.of_flips(flips, False), elements != 0)
        else:
            modes = flips.clamp(min=0).expand(len(samples), -1, -1)
            found = loops.ratios(updates, modes, -2 * samples[:, modes[0]] * (flips >= 0))
            assert found is not None
            ratios = found
        return like((elements * ratios).sum(1), samples.dtype)

    @torch.no_grad()
    def metropolis(self, walkers: Tensor, sites: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        """See `SpinShortcuts`."""
        are_exchanges = sites.shape[2] == 2
        if isinstance(updates := self._updates(walkers), CompiledUpdates):
            shifts = Shifts.of_flips(sites.flatten(0, 1), are_exchanges)
            choices = torch.arange(len(shifts), device=sites.device).view(sites.shape[:2])
            walkers, accepted, _ = updates.loops.sweep(walkers, shifts, choices, thresholds)
        else:
            moves = (
                (
                    modes,
                    partial(loops.exchange, modes) if are_exchanges else partial(loops.flip, modes, self._space.values),
                )
                for modes in sites
            )
            swept = loops.sweep(updates, walkers, moves, thresholds.sqrt())
            assert swept is not None
            walkers, accepted = swept
        return walkers, accepted.sum(0)

    def _updates(self, samples: Tensor) -> TorchUpdates | CompiledUpdates:
        if (updates := self._updates_at(samples, self._space)) is None:
            raise ValueError("The model's parameters have changed since spin_shortcuts() was called. Call it again.")
        return updates
