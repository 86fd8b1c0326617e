"""Metropolis sampling of spins."""

import math
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr.protocols import SpinSystem
from torch_prime_sr.samplers._chain import Advanced, ChainSampler
from torch_prime_sr.samplers._power import Setting
from torch_prime_sr.samplers._sweep import BURN_IN_SWEEPS, MOVES_AT_ONCE, Sweeper
from torch_prime_sr.spaces import Spins
from torch_prime_sr.spaces._recognition import basis_of, serves, space_of
from torch_prime_sr.spaces._shifts import Shifts


class SpinSampler(ChainSampler):
    """A Metropolis sampler of spins ½, by single flips or exchanges, with an independent chain for each walker.

    Args:
        hamiltonian: Gives the number of sites and the magnetisation sector.
        n_walkers: The number of chains, and so of samples in a batch, over all ranks.
        n_proposals: Proposals for each walker between batches. By default one sweep, `n_sites`. If it is an even number
            of flips, each walker gets up to one more or one fewer at random, so that it conserves no parity.
        burn_in: Proposals for each walker before the first batch. By default 30 sweeps.
        rule: `"flip"` one spin, or `"exchange"` two. By default exchanges at fixed magnetisation, and otherwise flips.
        power: The exponent `p` of the sampled |ψ|ᵖ, or `"auto"`. Below 2, samples have weights; see `LatticeSampler`.
        seed: Seeds the sampler's own random stream. By default it is drawn from torch's generator.
        process_group: The `torch.distributed` group over which the walkers are split, or None.
    """

    def __init__(
        self,
        hamiltonian: SpinSystem,
        n_walkers: int = 1000,
        *,
        n_proposals: int | None = None,
        burn_in: int | None = None,
        rule: Literal["flip", "exchange"] | None = None,
        power: Setting = 2,
        seed: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        if not (isinstance(space := space_of(hamiltonian), Spins) and space.spin == 0.5):
            raise TypeError(
                f"SpinSampler needs a spin Hamiltonian as its first argument, got {type(hamiltonian).__name__}. "
                "Longer spins and bosons take LatticeSampler, fermions take FermionSampler, and the electrons of a "
                "molecule take ElectronSampler."
            )
        if rule == "exchange" and not space.totals and serves(hamiltonian, space.least_polarised):
            space = space.least_polarised
        self.n_sites, self.magnetization = space.n_sites, space.magnetization
        self.rotated_sites = basis_of(hamiltonian) or frozenset()
        self.rule = _suitable_rule(rule, self.magnetization)
        flips = torch.arange(self.n_sites, device=CPU)[:, None]
        self._moves = flips if self.rule == "flip" else hamiltonian.exchange_pairs()
        if len(self._moves) == 0:
            raise ValueError("A single spin of fixed magnetization has no moves. Use FullSum.")
        burn_in = BURN_IN_SWEEPS * self.n_sites if burn_in is None else burn_in
        super().__init__(
            n_walkers, self.n_sites if n_proposals is None else n_proposals, burn_in, seed, process_group, power
        )

    @property
    def space(self) -> Spins:
        """The Hilbert space whose states this sampler draws."""
        space = Spins(self.n_sites, 0.5, self.magnetization)
        return space.in_basis(self.rotated_sites) if "rotated_sites" in vars(self) else space

    @cached_property
    def _sweeper(self) -> Sweeper:
        return Sweeper(self.space, Shifts.of_flips(self._moves, self.rule == "exchange"))

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"kind": "spin", "n_sites": self.n_sites, "magnetization": self.magnetization}

    def _new_walkers(self) -> Tensor:
        return self.space.random_states(self._n_local, self._generator)

    def _stretches(self) -> list[int]:
        return super()._stretches() if self._power.is_flat else [self.burn_in + self.n_proposals]

    def _advance(self, model: nn.Module, walkers: Tensor, n_proposals: int, is_burn_in: bool) -> Advanced:
        self.space.check_model(model)
        # Where every proposal is accepted, an even number of them would keep each walker's parity for ever.
        varies = not self._first_moves and self.n_proposals % 2 == 0 and (self.rule == "flip" or self.n_sites == 2)
        counts, logs, n_made = [], None, n_proposals * len(walkers)
        for run in memory.split(n_proposals + varies, MOVES_AT_ONCE):
            shape = run.stop - run.start, len(walkers)
            choices = torch.randint(len(self._moves), (math.prod(shape),), generator=self._generator, device=CPU)
            thresholds = self._uniform(*shape)
            if varies and run.start == 0:
                # There is one proposal more, and each of the first two is left out half the time.
                left_out = self._uniform(2, len(walkers)) < 0.5
                thresholds[:2].masked_fill_(left_out, math.inf)
                n_made += len(walkers) - int(left_out.sum())
            walkers, new_counts, logs = self._sweeper.sweep(
                model, walkers, None, choices.view(shape), thresholds, self._power.on(walkers.device), self._loops
            )
            counts.append(new_counts[0, 0])
        return Advanced(walkers, torch.stack(counts).sum(), n_made, logs)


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
