"""`protocols.Updates` as the library uses them: its own models', a user's, and those that have a compiled twin."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor, nn

from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.protocols import CompiledLoops, Updates

METHODS = "ratios", "move"


class TorchUpdates(ABC):
    """Updates in plain torch for a `model` at the configurations `start`, which are never written to.

    A move is split into `propose` and `accept`, so that a Metropolis step does not repeat the work of its ratio.
    """

    can_vanish = True
    """Whether ψ may be exactly zero on some states."""
    can_fail = True
    """Whether a table may be of no use, as at a zero of ψ. Its ratios are then not finite, and must be looked at."""

    def __init__(self, model: nn.Module, start: Tensor) -> None:
        self.model, self.start = model, start

    @abstractmethod
    def ratios(self, modes: Tensor, changes: Tensor) -> Tensor:
        """See `Updates`."""

    def move(self, modes: Tensor, changes: Tensor) -> None:
        """See `Updates`."""
        self.propose(modes, changes)
        self.accept(torch.ones_like(modes[:, 0], dtype=torch.bool))

    @abstractmethod
    def propose(self, modes: Tensor, changes: Tensor) -> Tensor:
        """Return `ψ(x')/ψ(x)`, `(n,)`, for one move of each walker, `(n, width)`, and remember that move."""

    @abstractmethod
    def accept(self, accepted: Tensor) -> None:
        """Make the proposed move for the walkers where `accepted`, `(n,)`, is true."""

    def first_amplitudes(self) -> tuple[Tensor | None, Tensor]:
        """Return what `wavefunction.signed` does at `start`. It is asked for before any move."""
        return wavefunction.signed(self.model, self.start)

    def log_magnitudes(self) -> Tensor | None:
        """Return the present log|ψ|, `(n,)`, if it is known without a forward pass."""
        return None


class UserUpdates(TorchUpdates):
    """Whatever a user's method `updates` has returned, with a check of each answer's shape."""

    def __init__(self, model: nn.Module, start: Tensor, given: Updates) -> None:
        super().__init__(model, start)
        for method in METHODS:
            if not callable(getattr(given, method, None)):
                raise ValueError(
                    f"{type(model).__name__}.updates returned a {type(given).__name__}, which has no method {method}. "
                    "Return an object with ratios(modes, changes) and move(modes, changes), or None."
                )
        self._given = given

    def ratios(self, modes: Tensor, changes: Tensor) -> Tensor:
        ratios = self._given.ratios(modes, changes)
        if not isinstance(ratios, Tensor) or ratios.shape != modes.shape[:2]:
            found = f"shape {tuple(ratios.shape)}" if isinstance(ratios, Tensor) else f"a {type(ratios).__name__}"
            raise ValueError(
                f"{type(self._given).__name__}.ratios must return one ratio for each walker and move, so shape "
                f"{tuple(modes.shape[:2])} for modes of shape {tuple(modes.shape)}, but it returned {found}."
            )
        return ratios

    def propose(self, modes: Tensor, changes: Tensor) -> Tensor:
        self._proposed = modes, changes
        return self.ratios(modes[:, None], changes[:, None])[:, 0]

    def accept(self, accepted: Tensor) -> None:
        modes, changes = self._proposed
        self._given.move(modes, changes * accepted[:, None])


class CompiledUpdates:
    """Updates whose `loops` do a whole sweep, or all ratios of a batch, in one call on the CPU.

    All loops keep the conserved sums. Only those with `knows_exclusion` also refuse a forbidden double occupancy.
    """

    def __init__(
        self, loops: CompiledLoops, make_plain: Callable[[], TorchUpdates], knows_exclusion: bool = False
    ) -> None:
        self.loops, self._make_plain, self.knows_exclusion = loops, make_plain, knows_exclusion

    @cached_property
    def plain(self) -> TorchUpdates:
        """The twin in torch, which also serves single moves."""
        return self._make_plain()

    def ratios(self, modes: Tensor, changes: Tensor) -> Tensor:
        """See `Updates`."""
        return self.plain.ratios(modes, changes)

    def move(self, modes: Tensor, changes: Tensor) -> None:
        """See `Updates`."""
        self.plain.move(modes, changes)
