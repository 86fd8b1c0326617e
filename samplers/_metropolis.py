"""Metropolis-Hastings sampling of any space, from a user's proposal."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.precision import widest_float
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.samplers._chain import Advanced, ChainSampler, Proposal, metropolis
from torch_prime_sr.samplers._power import Setting
from torch_prime_sr.spaces import Space
from torch_prime_sr.spaces._recognition import space_of

Propose = Callable[[Tensor, torch.Generator], Tensor | tuple[Tensor, Tensor]]


class MetropolisSampler(ChainSampler):
    """A Metropolis-Hastings sampler of any space, with independent chains, for which you write only the proposal.

    Args:
        initial: The initial walkers of all ranks, `(n_walkers, ...)`. Floating-point walkers are converted to the
            model's precision, and others keep their dtype.
        propose: Takes a copy of some walkers and a `torch.Generator`, both on the CPU, and returns the proposed
            walkers. Unless a move and its reverse are equally likely, it must return a second result,
            `log q(old | new) − log q(new | old)`, `(n,)`. A ratio of `-inf` forbids a move.
        n_proposals: Proposals for each walker between batches. If there are several, each walker skips the last one
            half the time, since a fixed number of accepted flips would conserve a parity.
        burn_in: Proposals for each walker before the first batch.
        power: The exponent `p` of the sampled |ψ|ᵖ, or `"auto"`. Below 2, samples have weights; see `LatticeSampler`.
        space: `hamiltonian.space`, if the walkers are states of a lattice. From it, observables learn the Hamiltonian's
            sign rule and its conserved quantities.
        seed: Seeds the generator. By default it is drawn from torch's.
        process_group: The `torch.distributed` group over which the walkers are split, or None.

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
        propose: Propose,
        *,
        n_proposals: int = 10,
        burn_in: int = 1000,
        power: Setting = 2,
        space: Space | None = None,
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
        if space is not None:
            if not (
                isinstance(space, Space) and initial.shape[1:] == (space.n_modes,) and space.contains(initial).all()
            ):
                raise ValueError(f"initial must hold states of the space {space!r}. Take them from its random_states.")
            # Absent otherwise, since a subclass may have a property of this name.
            vars(self)["space"] = space
        self.propose = propose
        self._start: Tensor = initial.detach().to(CPU, copy=True)
        # Tells samplers apart whose walkers may belong to other states.
        self.origin = hashlib.sha256(repr(self._start.tolist()).encode()).hexdigest()
        super().__init__(len(initial), n_proposals, burn_in, seed, process_group, power)

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the walkers and the random state of all ranks. All ranks must call it together."""
        return super().state_dict() | {"origin": self.origin}

    def _fits(self, state: Mapping[str, Any]) -> bool:
        # Without a space, only the same `initial` shows that the particle number is the same.
        return (space_of(self) is not None or state.get("origin") == self.origin) and super()._fits(state)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"kind": "metropolis", "shape": list(self._start.shape[1:])}

    def _advance(self, model: nn.Module, walkers: Tensor, n_proposals: int, is_burn_in: bool) -> Advanced:
        # The user's function draws from the same stream, between one proposal's thresholds and the next's.
        def proposals() -> Iterator[Proposal]:
            for index in range(n_proposals):
                thresholds = self._thresholds(len(walkers), index, n_proposals, is_burn_in).log()
                made.append(int((thresholds < math.inf).sum()))
                yield Proposal(self._move, [], thresholds.to(widest_float(walkers.device)).to(walkers.device))

        made: list[int] = []
        walkers, accepted, logs = metropolis(model, walkers, proposals(), self._power.on(walkers.device))
        return Advanced(walkers, accepted.sum(), sum(made), logs)

    def _thresholds(self, n_walkers: int, index: int, n_proposals: int, is_burn_in: bool) -> Tensor:
        """Return uniform random numbers for one proposal, with infinity for the walkers that leave it out."""
        thresholds = self._uniform(n_walkers)
        if 0 < index == n_proposals - 1 and not is_burn_in:
            thresholds[self._uniform(n_walkers) < 0.5] = math.inf
        return thresholds

    def _on_support(self, model: nn.Module, walkers: Tensor) -> Tensor:
        if n_lost := int(self._ranks.sum((wavefunction.log_amplitudes(model, walkers) == -math.inf).sum()[None])):
            raise ValueError(
                f"After the burn-in, {n_lost} of {self.n_walkers} walkers stand where ψ is zero or NaN. "
                "Start them where it is not, or raise burn_in."
            )
        return walkers

    def _move(self, walkers: Tensor) -> tuple[Tensor, Tensor]:
        current = walkers.cpu()
        proposed, log_ratios = self._proposal(current)
        log_ratios = log_ratios.masked_fill((proposed == current).reshape(len(current), -1).all(1), -math.inf)
        if not (log_ratios < math.inf).all():
            raise ValueError("propose returned a log ratio of NaN or +inf. A move that was made has q(new | old) > 0.")
        # A forbidden state is never shown to the model, which may not be defined there.
        proposed = torch.where((log_ratios > -math.inf).view(-1, *[1] * (current.ndim - 1)), proposed, current)
        return proposed.to(walkers.device), log_ratios.to(widest_float(walkers.device)).to(walkers.device)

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
