"""Noticing that training has blown up, and keeping a state to go back to."""

import math
import statistics
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import nn
from torch.optim import Optimizer

from torch_prime_sr.protocols import Sampler

# Healthy steps in the baseline, and between snapshots. A snapshot is trusted once this many have followed it.
_WINDOW = 20
_SHORTEST_BASELINE = 3


class DivergenceError(RuntimeError):
    """Training blew up more often than `max_recoveries` allows. The model holds its last good parameters."""


@dataclass
class Recovery:
    """The recent history and two snapshots. All ranks see the same energies, and so decide alike."""

    count: int = 0
    healthy_steps: int = 0
    history: list[tuple[float, float]] = field(default_factory=list)
    """The energy, and the spread of the local energies, of recent healthy steps."""
    trusted: dict[str, Any] | None = None
    recent: dict[str, Any] | None = None

    def is_outlier(self, energy: float, variance: float, history: list[tuple[float, float]] | None = None) -> bool:
        """Return whether a batch is not finite, or lies far outside what the recent `history` suggests."""
        history = self.history if history is None else history
        if not math.isfinite(energy + variance):
            return True
        if len(history) < _SHORTEST_BASELINE:
            return False
        usual, spread = (statistics.median(values) for values in zip(*history, strict=True))
        # The spread is that of single samples, far above the noise of their mean. Near an eigenstate it vanishes.
        tolerance = max(5 * spread, 0.05 * abs(usual), 1e-9)
        return (
            energy > usual + tolerance
            or energy < usual - tolerance - abs(usual)
            or math.sqrt(variance) > 20 * tolerance
        )

    def note_healthy(self, energy: float, variance: float) -> None:
        self.healthy_steps += 1
        self.history = [*self.history[1 - _WINDOW :], (energy, math.sqrt(variance))]

    def snapshot_if_due(self, step: int, model: nn.Module, optimizer: Optimizer, sampler: Sampler) -> None:
        """Call this before each step."""
        if self.trusted is None or self.healthy_steps >= _WINDOW:
            parts = {"model": model.state_dict(), "optimizer": optimizer.state_dict(), "sampler": sampler.state_dict()}
            copied = move_data_to_device(deepcopy(parts), torch.device("cpu"))
            snapshot = {"step": step, "history": list(self.history), **copied}
            self.trusted, self.recent, self.healthy_steps = self.recent or snapshot, snapshot, 0

    def start_afresh(self, step: int, model: nn.Module, optimizer: Optimizer, sampler: Sampler) -> None:
        """Forget the history and the snapshots, which belong to another Hamiltonian."""
        self.history, self.trusted, self.recent = [], None, None
        self.snapshot_if_due(step, model, optimizer, sampler)

    @contextmanager
    def visit(self, model: nn.Module, sampler: Sampler) -> Iterator[None]:
        """Give the model and the sampler their trusted state, inside a `with` block."""
        assert self.trusted is not None
        parameters, walkers = deepcopy((model.state_dict(), sampler.state_dict()))
        try:
            model.load_state_dict(self.trusted["model"])
            sampler.load_state_dict(self.trusted["sampler"])
            yield
        finally:
            model.load_state_dict(parameters)
            sampler.load_state_dict(walkers)

    def go_back(self, model: nn.Module, optimizer: Optimizer, sampler: Sampler) -> int:
        """Restore the trusted snapshot, except for the learning rates, and return its step."""
        assert self.trusted is not None
        model.load_state_dict(self.trusted["model"])
        rates = [group["lr"] for group in optimizer.param_groups]
        # A copy, since torch's optimizers would go on to write into the snapshot's tensors.
        optimizer.load_state_dict(deepcopy(self.trusted["optimizer"]))
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate
        sampler.load_state_dict(self.trusted["sampler"])
        self.recent, self.history, self.healthy_steps = self.trusted, self.trusted["history"], 0
        return int(self.trusted["step"])
