"""The one Metropolis chain: accept-or-reject, burn-in, tuning, and what is counted over the ranks."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._devices.precision import full_precision, like
from torch_prime_sr._input import checks
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.samples import Samples
from torch_prime_sr.protocols import CompiledLoops
from torch_prime_sr.samplers._base import RandomSampler
from torch_prime_sr.samplers._power import Setting

# How often `power="auto"` is tuned during the burn-in.
_TUNINGS = 12

Move = Callable[..., tuple[Tensor, Tensor | None]]
"""A function from walkers `x` and random numbers to proposals `y` and `log q(x | y) − log q(y | x)`, `(n,)`.

That is `-inf` where the move is forbidden or changes nothing. A symmetric move gives a mask of those walkers, or None.
"""


class Proposal(NamedTuple):
    """One move for each walker."""

    move: Move
    numbers: Sequence[Tensor]
    thresholds: Tensor
    """The logarithms of uniform random numbers, `(n,)`, or infinity for a walker that leaves this one out."""


class Advanced(NamedTuple):
    """Walkers after some proposals."""

    walkers: Tensor
    n_accepted: Tensor
    n_made: int
    logs: Tensor | None = None
    """The walkers' log|ψ| up to a constant, if it is known."""


def metropolis(
    model: nn.Module, walkers: Tensor, proposals: Iterable[Proposal], power: float | Tensor, logs: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Sample |ψ|ᵖ. Return the new walkers, which proposals were accepted, `(n_proposals, n)`, and log|ψ|.

    Each proposal costs a forward pass. This is the plain version that every faster sweep must agree with.
    """
    logs = wavefunction.log_amplitudes(model, walkers) if logs is None else logs
    rejected, divisor = [], power if isinstance(power, Tensor) else logs.new_full((), power)
    for move, numbers, bars in proposals:
        proposed, log_ratios = move(walkers, *numbers)
        if log_ratios is not None:
            is_mask = log_ratios.dtype == torch.bool
            bars = bars.masked_fill(log_ratios, math.inf) if is_mask else bars - log_ratios
        # Picking out the walkers that may move saves up to half of the work, but a GPU would have to stop.
        if walkers.is_cpu and len(rows := (bars < math.inf).nonzero()[:, 0]) < len(walkers):
            new = logs.index_put((rows,), wavefunction.log_amplitudes(model, proposed[rows])) if len(rows) else logs
        else:
            new = wavefunction.log_amplitudes(model, proposed)
        # Written as a rejection, so that a walker that started where ψ vanishes wanders until it finds the support.
        reject = new < logs.addcdiv(bars, divisor).nan_to_num_(math.inf, math.inf, -math.inf)
        walkers = torch.where(reject.view(-1, *[1] * (walkers.ndim - 1)), walkers, proposed)
        logs = torch.where(reject, logs, new)
        rejected.append(reject)
    return walkers, ~torch.stack(rejected), logs


class ChainSampler(RandomSampler):
    """Independent Markov chains. A subclass gives the first walkers, and the proposals that advance them."""

    # Accepted and made proposals, which stay on the device until someone asks.
    _tally: Tensor | None = None

    def __init__(
        self,
        n_walkers: int,
        n_proposals: int,
        burn_in: int,
        seed: int | None,
        process_group: ProcessGroup | None,
        power: Setting,
    ) -> None:
        self.n_proposals = checks.integer("n_proposals", n_proposals)
        self.burn_in = checks.integer("burn_in", burn_in, 0)
        super().__init__(n_walkers, seed, process_group, power)

    @property
    def acceptance(self) -> float:
        """The acceptance rate, which is the fraction of the last batch's proposals that changed a walker."""
        n_accepted, n_made = (math.nan, 1) if self._tally is None else self._tally.tolist()
        return n_accepted / n_made

    @acceptance.setter
    def acceptance(self, share: float) -> None:
        self._tally = torch.tensor([share, 1], dtype=torch.float64, device=CPU)

    def _figures(self) -> dict[str, Any]:
        return ({} if self._tally is None else {"acceptance": self._tally[0] / self._tally[1]}) | super()._figures()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "acceptance" in state:  # As earlier releases kept it.
            self.acceptance = self.__dict__.pop("acceptance")

    def draw(self, model: nn.Module) -> Samples:
        """Advance the Markov chains, after a burn-in on the first call, and return the walkers as `Samples`.

        They are on the model's device. Floating-point walkers are in the model's precision.
        """
        try:
            return self._draw(model)
        finally:
            vars(self).pop("_loops", None)

    @cached_property
    def _loops(self) -> list[CompiledLoops]:
        """The model's compiled loops, if any. They are cached for one draw, during which the parameters are fixed."""
        return []

    def _draw(self, model: nn.Module) -> Samples:
        dtype, device = wavefunction.placement(model)
        with full_precision(device):
            known = self._current_walkers()
            walkers = self._first_walkers() if known is None else known
            walkers = (like(walkers, dtype) if walkers.is_floating_point() or walkers.is_complex() else walkers).to(
                device
            )
            *burn_in, last = self._stretches() if known is None else [self.n_proposals]
            for n_proposals in burn_in:
                walkers, logs = self._stretch(model, walkers, n_proposals, is_burn_in=True)
                if self._power.setting == "auto":
                    self._power.weights(logs(), walkers[0].numel(), self._ranks, is_frozen=False, is_burn_in=True)
            walkers, logs = self._stretch(model, walkers, last, is_burn_in=False)
            self._walkers = self._on_support(model, walkers) if known is None else walkers
            if known is None and self._power.is_flat:
                return self._draw(model)  # Some may have been moved, and their log|ψ| is no longer known.
            return self._weighted(self._walkers.clone(), logs)

    def _stretch(
        self, model: nn.Module, walkers: Tensor, n_proposals: int, is_burn_in: bool
    ) -> tuple[Tensor, Callable[[], Tensor]]:
        walkers, n_accepted, n_made, logs = self._advance(model, walkers, n_proposals, is_burn_in)
        if n_made:
            self._tally = self._ranks.sum(torch.stack([n_accepted, torch.full_like(n_accepted, n_made)]))
            if is_burn_in or not self._frozen:
                self._tune(model)
        return walkers, lambda: wavefunction.log_amplitudes(model, walkers) if logs is None else logs

    def _first_walkers(self) -> Tensor:
        """Return this rank's initial walkers, on the CPU. Too few given ones are repeated until there are enough."""
        if self._start is None:
            return self._new_walkers()
        return self._start[torch.arange(self.n_walkers, device=CPU)[self._share(self.n_walkers)] % len(self._start)]

    def _new_walkers(self) -> Tensor:
        raise NotImplementedError

    @abstractmethod
    def _advance(self, model: nn.Module, walkers: Tensor, n_proposals: int, is_burn_in: bool) -> Advanced:
        """Return the walkers after `n_proposals` proposals each, with the numbers of proposals accepted and made."""

    def _stretches(self) -> list[int]:
        """Split the proposals up to the first batch into stretches, and return their lengths. Tuning follows each."""
        longest = math.ceil(self.burn_in / _TUNINGS) if self._power.setting == "auto" else self.burn_in
        return [
            *(run.stop - run.start for run in memory.split(self.burn_in, max(longest, 1)) if run.stop),
            self.n_proposals,
        ]

    def _tune(self, model: nn.Module) -> None:
        """Adjust the moves to the last `acceptance`."""

    def _on_support(self, model: nn.Module, walkers: Tensor) -> Tensor:
        """Replace walkers at which ψ vanishes, as a projected ψ does on some states, with copies of other walkers."""
        lost = wavefunction.evaluate(model, walkers).real == -math.inf
        if self._ranks.sum((~lost).sum()[None]) == 0:
            raise ValueError(wavefunction.VANISHES)
        if not lost.any() or lost.all():
            return walkers
        found = walkers[~lost]
        return walkers.index_put((lost,), found[torch.arange(int(lost.sum()), device=lost.device) % len(found)])
