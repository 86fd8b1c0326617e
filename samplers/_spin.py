"""Metropolis sampling of spins."""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._geometry.spin_states import CPU, from_noise
from torch_prime_sr._runtime import checks, memory, wavefunction
from torch_prime_sr._runtime.precision import full_precision, widest_float
from torch_prime_sr._runtime.transfers import to_device
from torch_prime_sr.protocols import SpinSystem, unpenalised
from torch_prime_sr.samplers._base import RandomSampler

_BURN_IN_SWEEPS = 30
# Bounds the random numbers held at once, and the round-off that a model's running updates gather.
_MOVES_AT_ONCE = 256


class SpinSampler(RandomSampler):
    """Independent Metropolis chains over the states of a spin Hamiltonian.

    Args:
        hamiltonian: Gives the number of sites and the magnetisation sector.
        n_walkers: The number of chains, and so of samples in a batch, over all ranks.
        n_proposals: Proposals for each walker between batches. By default one sweep, `n_sites`. An even number of
            flips is a mean: each walker gets up to one more or one fewer.
        burn_in: Proposals for each walker before the first batch. By default 30 sweeps.
        rule: `"flip"` one spin, or `"exchange"` two. By default exchanges at fixed magnetisation, and otherwise flips.
        seed: Seeds the sampler's own random stream. By default it is drawn from torch's generator.
        process_group: The `torch.distributed` group over which the walkers are split, or None.
    """

    # Accepted and made proposals, which stay on the device until someone asks.
    _tally: Tensor | None = None

    def __init__(
        self,
        hamiltonian: SpinSystem,
        n_walkers: int = 1000,
        *,
        n_proposals: int | None = None,
        burn_in: int | None = None,
        rule: Literal["flip", "exchange"] | None = None,
        seed: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        hamiltonian = unpenalised(hamiltonian)
        self.n_sites, self.magnetization = spin_space(hamiltonian, type(self).__name__)
        self.n_proposals = checks.integer("n_proposals", self.n_sites if n_proposals is None else n_proposals)
        self.burn_in = checks.integer("burn_in", _BURN_IN_SWEEPS * self.n_sites if burn_in is None else burn_in, 0)
        self.rule = _suitable_rule(rule, self.magnetization)
        flips = torch.arange(self.n_sites, device=CPU)[:, None]
        self._moves = flips if self.rule == "flip" else hamiltonian.exchange_pairs()
        if len(self._moves) == 0:
            raise ValueError("A single spin of fixed magnetization has no moves. Use FullSum.")
        super().__init__(n_walkers, seed, process_group)

    @property
    def acceptance(self) -> float:
        """The share of the last batch's proposals that changed a walker."""
        n_accepted, n_made = (math.nan, 1) if self._tally is None else self._tally.tolist()
        return n_accepted / n_made

    @acceptance.setter
    def acceptance(self, share: float) -> None:
        self._tally = torch.tensor([share, 1], dtype=torch.float64, device=CPU)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "acceptance" in state:  # As version 0.1 kept it.
            self.acceptance = self.__dict__.pop("acceptance")

    def sample(self, model: nn.Module) -> Tensor:
        """Advance the walkers and return them, `(n, n_sites)`, in the model's real dtype and on its device."""
        dtype, device = wavefunction.placement(model)
        with full_precision(device):
            walkers = self._current_walkers()
            is_first = walkers is None
            n_proposals = self.n_proposals + (self.burn_in if is_first else 0)
            walkers = (self._initial_walkers() if walkers is None else walkers).to(device, dtype)
            wavefunction.profile(model, walkers)
            shortcuts = wavefunction.spin_shortcuts(model)
            # Where every proposal is accepted, an even number of them would keep each walker's parity for ever.
            varies = not self._first_moves and self.n_proposals % 2 == 0 and (self.rule == "flip" or self.n_sites == 2)
            accepted, n_made = torch.zeros(1, dtype=torch.long, device=device), n_proposals * len(walkers)
            for run in memory.split(n_proposals + varies, _MOVES_AT_ONCE):
                shape = run.stop - run.start, len(walkers)
                choices = torch.randint(len(self._moves), (math.prod(shape),), generator=self._generator, device=CPU)
                sites = self._moves.index_select(0, choices).unflatten(0, shape)
                thresholds = self._uniform(*shape)
                if varies and run.start == 0:
                    # There is one proposal more, and each of the first two is left out half the time.
                    left_out = self._uniform(2, len(walkers)) < 0.5
                    thresholds[:2].masked_fill_(left_out, math.inf)
                    n_made += len(walkers) - int(left_out.sum())
                sites, thresholds = to_device([sites, thresholds], widest_float(device), device)
                if shortcuts is None:
                    walkers, counts = metropolis(model, walkers, sites, thresholds)
                else:
                    walkers, counts = shortcuts.metropolis(walkers, sites, thresholds)
                accepted += counts.sum()
            self._tally = self._ranks.sum(torch.cat([accepted, torch.full_like(accepted, n_made)]))
            self._walkers = self._on_support(model, walkers) if is_first else walkers
            return self._walkers.clone()

    def _on_support(self, model: nn.Module, walkers: Tensor) -> Tensor:
        """Put the walkers that stand where ψ vanishes, as a projection's does on some states, beside the others."""
        lost = wavefunction.evaluate(model, walkers).real == -math.inf
        if self._ranks.sum((~lost).sum()[None]) == 0:
            raise ValueError(wavefunction.VANISHES)
        if lost.any() and not lost.all():
            walkers[lost] = walkers[~lost][torch.arange(int(lost.sum()), device=lost.device) % (~lost).sum()]
        return walkers

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"kind": "spin", "n_sites": self.n_sites, "magnetization": self.magnetization}

    def _initial_walkers(self) -> Tensor:
        if self._start is not None:
            return self._share_of(self._start)
        return from_noise(self._uniform(self._n_local, self.n_sites), self.magnetization)


def metropolis(model: nn.Module, walkers: Tensor, sites: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
    """The general form of `SpinShortcuts.metropolis`: one forward pass for each proposal."""
    # Never carried over from the last batch, since the parameters have changed since.
    log_amplitudes, is_exchange = wavefunction.log_amplitudes(model, walkers), sites.shape[2] == 2
    before, rejected = [], []
    for move, threshold in zip(sites, thresholds.log() / 2, strict=True):
        spins = walkers.gather(1, move)
        proposed = walkers.scatter(1, move, spins.flip(1) if is_exchange else -spins)
        if is_exchange and walkers.is_cpu:
            # Picking out the walkers that would change saves up to half of the work, but a GPU would have to stop.
            (rows,) = (spins[:, 0] != spins[:, 1]).nonzero().T
            new = log_amplitudes.clone()
            if len(rows):
                new[rows] = wavefunction.log_amplitudes(model, proposed[rows])
        else:
            new = wavefunction.log_amplitudes(model, proposed)
        # Written as a rejection, so that a walker that started where ψ vanishes wanders until it finds the support.
        reject = new < (log_amplitudes + threshold).nan_to_num_(math.inf, math.inf, -math.inf)
        walkers = torch.where(reject[:, None], walkers, proposed)
        log_amplitudes = torch.where(reject, log_amplitudes, new)
        before.append(spins)
        rejected.append(reject)
    moved, seen = ~torch.stack(rejected), torch.stack(before)
    return walkers, (moved & (seen[..., 0] != seen[..., 1]) if is_exchange else moved).sum(0)


def spin_space(hamiltonian: object, sampler: str) -> tuple[int, int | None]:
    """Return a spin Hamiltonian's number of sites and its sector."""
    if not isinstance(hamiltonian, SpinSystem):
        raise TypeError(
            f"{sampler} needs a spin Hamiltonian as its first argument, got {type(hamiltonian).__name__}. "
            "Lattice fermions take FermionSampler, and the electrons of a molecule take ElectronSampler."
        )
    return hamiltonian.n_sites, hamiltonian.magnetization


def _suitable_rule(rule: str | None, magnetization: int | None) -> str:
    suitable = "flip" if magnetization is None else "exchange"
    if rule not in (None, "flip", "exchange"):
        raise ValueError(f"rule must be 'flip', 'exchange' or None, got {rule!r}.")
    if rule == "exchange" != suitable:
        raise ValueError(
            "Exchange moves keep the magnetization, so they would miss most of this Hamiltonian's states. "
            "Use rule='flip'."
        )
    if rule == "flip" != suitable:
        raise ValueError(
            f"Flip moves would leave this Hamiltonian's sector, magnetization={magnetization}. Use rule='exchange', "
            "or give the Hamiltonian magnetization=None."
        )
    return suitable
