"""Metropolis-Hastings sampling of any space, from a user's proposal."""

import hashlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._geometry.spin_states import CPU
from torch_prime_sr._runtime import checks, wavefunction
from torch_prime_sr._runtime.precision import full_precision, like
from torch_prime_sr.samplers._base import RandomSampler

Proposal = Callable[[Tensor, torch.Generator], Tensor | tuple[Tensor, Tensor]]


class MetropolisSampler(RandomSampler):
    """Independent Metropolis-Hastings chains over any space, for which you write only the proposal.

    Args:
        initial: The first walkers of all ranks, `(n_walkers, ...)`. Floating-point ones are converted to the model's
            precision, and others keep their dtype.
        propose: Takes a copy of some walkers and a `torch.Generator`, both on the CPU, and returns the proposed
            walkers. Unless a move and its reverse are equally likely, it must return a second result,
            `log q(old | new) − log q(new | old)`, `(n,)`. A ratio of `-inf` forbids a move.
        n_proposals: Proposals for each walker between batches. If there are several, each walker leaves the last one
            out half the time, so that it cannot keep its parity for ever.
        burn_in: Proposals for each walker before the first batch.
        seed: Seeds the generator. By default it is drawn from torch's.
        process_group: The `torch.distributed` group over which the walkers are split, or None.

    Attributes:
        acceptance: The share of the last batch's proposals that changed a walker.

    Example:
        >>> def step(walkers, generator):
        ...     return walkers + torch.randn(walkers.shape, generator=generator)
        >>> model = nn.Sequential(nn.Linear(3, 1), nn.Tanh(), nn.Flatten(0))
        >>> MetropolisSampler(torch.zeros(50, 3), step, burn_in=5).sample(model).shape
        torch.Size([50, 3])
    """

    def __init__(
        self,
        initial: Tensor,
        propose: Proposal,
        *,
        n_proposals: int = 10,
        burn_in: int = 1000,
        seed: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        if not isinstance(initial, Tensor) or not callable(propose):
            raise TypeError(
                "MetropolisSampler takes a tensor of first walkers and a function propose(walkers, generator), got "
                f"{type(initial).__name__} and {type(propose).__name__}."
            )
        if initial.ndim == 0 or initial.numel() == 0 or not initial.isfinite().all():
            raise ValueError(f"initial must be finite, with a row for each walker, got shape {tuple(initial.shape)}.")
        self.propose = propose
        self.n_proposals = checks.integer("n_proposals", n_proposals)
        self.burn_in = checks.integer("burn_in", burn_in, 0)
        self.acceptance = math.nan
        self._start: Tensor = initial.detach().to(CPU, copy=True)
        # Tells samplers apart whose walkers may belong to other states.
        self.origin = hashlib.sha256(repr(self._start.tolist()).encode()).hexdigest()
        super().__init__(len(initial), seed, process_group)

    def sample(self, model: nn.Module) -> Tensor:
        """Advance the walkers and return them, on the model's device."""
        dtype, device = wavefunction.placement(model)
        with full_precision(device):
            known = self._current_walkers()
            walkers = self._initial_walkers() if known is None else known
            if walkers.is_floating_point() or walkers.is_complex():
                walkers = like(walkers, dtype)
            walkers = walkers.to(device, copy=True)
            # Never carried over from the last batch, since the parameters have changed since.
            log_amplitudes = wavefunction.log_amplitudes(model, walkers)
            for _ in range(self.burn_in if known is None else 0):
                self._move(model, walkers, log_amplitudes, self._uniform(len(walkers)))
            counts = torch.zeros(3, dtype=torch.long, device=CPU)
            for index in range(self.n_proposals):
                thresholds = self._uniform(len(walkers))
                if 0 < index == self.n_proposals - 1:
                    thresholds[self._uniform(len(walkers)) < 0.5] = math.inf
                counts[0] += self._move(model, walkers, log_amplitudes, thresholds)
                counts[1] += thresholds.isfinite().sum()
            counts[2] = int((log_amplitudes == -math.inf).sum()) if known is None else 0
            n_accepted, n_made, n_lost = self._ranks.sum(counts).tolist()
            if n_lost:
                raise ValueError(
                    f"After the burn-in, {n_lost} of {self.n_walkers} walkers stand where ψ is zero or NaN. "
                    "Start them where it is not, or raise burn_in."
                )
            self.acceptance, self._walkers = n_accepted / n_made, walkers
            return walkers.clone()

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the walkers and random state. With several ranks, all must call it, and all get all."""
        return super().state_dict() | {"origin": self.origin}

    def adopt_walkers(self, state: Mapping[str, Any]) -> bool:
        """Begin at another sampler's walkers if it had the same `initial`, and so the same particle number."""
        return state.get("origin") == self.origin and super().adopt_walkers(state)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"kind": "metropolis", "shape": list(self._start.shape[1:])}

    def _initial_walkers(self) -> Tensor:
        return self._share_of(self._start)

    def _move(self, model: nn.Module, walkers: Tensor, log_amplitudes: Tensor, thresholds: Tensor) -> int:
        """Accept, in place, the proposals whose Hastings ratio exceeds their threshold, and return their number."""
        current = walkers.cpu()
        proposed, log_ratios = self._proposal(current)
        changed = (proposed != current).reshape(len(current), -1).any(1)
        if not (log_ratios[changed] < math.inf).all():
            raise ValueError("propose returned a log ratio of NaN or +inf. A move that was made has q(new | old) > 0.")
        # A forbidden state is never shown to the model, which may not be defined there.
        bars = thresholds.log() - log_ratios
        rows = (changed & (bars < math.inf)).nonzero()[:, 0]
        if len(rows) == 0:
            return 0
        proposed, bars, rows = (
            each.to(walkers.device) for each in (proposed[rows], bars[rows].to(log_amplitudes.dtype), rows)
        )
        new, old = wavefunction.log_amplitudes(model, proposed), log_amplitudes[rows]
        # A walker that started where ψ vanishes wanders freely until it finds the support.
        accept = (2 * (new - old) > bars) | (old == -math.inf)
        rows = rows[accept]
        walkers[rows], log_amplitudes[rows] = proposed[accept], new[accept]
        return len(rows)

    def _proposal(self, walkers: Tensor) -> tuple[Tensor, Tensor]:
        """Return the user's proposal and its log ratios, checked, on the CPU."""
        result = self._draw_with("propose", self.propose, walkers.clone())
        has_ratios = isinstance(result, tuple | list) and len(result) == 2
        proposed, log_ratios = result if has_ratios else (result, torch.zeros(len(walkers), device=CPU))
        for what, value, shape in (("walkers", proposed, walkers.shape), ("log ratios", log_ratios, walkers.shape[:1])):
            if not isinstance(value, Tensor) or value.shape != shape:
                found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
                raise ValueError(f"propose must return {what} of shape {tuple(shape)}, got {found}.")
        converted = proposed.detach().to(CPU, walkers.dtype)
        if not (walkers.is_floating_point() or walkers.is_complex() or (converted == proposed.cpu()).all()):
            raise ValueError(f"propose returned values that {walkers.dtype} cannot hold. Give initial another dtype.")
        return converted, log_ratios.detach().to(CPU, torch.float64)
