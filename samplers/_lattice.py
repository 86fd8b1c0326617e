"""Metropolis sampling of any lattice space, with moves that come from the Hamiltonian."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.samplers._chain import Advanced, ChainSampler
from torch_prime_sr.samplers._lattice_moves import KINDS, Kind, named_kind, reach_all, with_reverses
from torch_prime_sr.samplers._power import Setting
from torch_prime_sr.samplers._sweep import BURN_IN_SWEEPS, MOVES_AT_ONCE, Sweeper

# How many copies of a kind's heaviest move are in the pool that moves are drawn from. Each move has at least one.
_COPIES = 16
_LEAST_SHARE = 0.03
# The shares are tuned after 1, 2, 4, ... batches, and then at this interval. Tuning makes a GPU wait for the host.
_BATCHES_PER_TUNING = 64


class LatticeSampler(ChainSampler):
    """A Metropolis sampler for any lattice Hamiltonian, with an independent chain for each walker.

    It mixes four kinds of move, favouring those that are often accepted: the Hamiltonian's off-diagonal `"terms"`,
    transfers between interacting `"neighbours"`, changes of one or two modes `"anywhere"`, and spin `"inversion"`.

    Args:
        hamiltonian: Gives the space and the moves.
        n_walkers: The number of chains, and so of samples in a batch, over all ranks.
        power: The exponent `p` of the sampled |ψ|ᵖ. Below 2, rare states are seen more often and samples have weights,
            so call `draw` and not `sample`. `"auto"` takes the lowest `p` that keeps enough effective samples.
        n_proposals: Proposals for each walker between batches. By default one sweep, the number of modes.
        burn_in: Proposals for each walker before the first batch. By default 30 sweeps.
        moves: The kinds of move to use, by default all. Your own kind is a function from the Hamiltonian to a dict from
            shifts to weights. The shift `((0, 1), (3, -1))` raises mode 0 by one level, and lowers mode 3 by one.
        seed: Seeds the sampler's own random stream. By default it is drawn from torch's generator.
        process_group: The `torch.distributed` group over which the walkers are split, or None.
    """

    def __init__(
        self,
        hamiltonian: LatticeHamiltonian,
        n_walkers: int = 1000,
        *,
        power: Setting = 2,
        n_proposals: int | None = None,
        burn_in: int | None = None,
        moves: Iterable[str | Kind] | None = None,
        seed: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        hamiltonian = getattr(hamiltonian, "unpenalised", hamiltonian)
        if not isinstance(hamiltonian, LatticeHamiltonian):
            raise TypeError(
                f"LatticeSampler takes its moves from an operator or a lattice Hamiltonian of this library, got "
                f"{type(hamiltonian).__name__}. One of your own takes SpinSampler or MetropolisSampler, and the "
                "electrons of a molecule ElectronSampler."
            )
        hamiltonian.check_as_hamiltonian()
        self.space = space = hamiltonian.space
        self.rotated_sites = hamiltonian.rotated_sites
        listed = KINDS if moves is None else [moves] if isinstance(moves, str) else moves
        found = {name: with_reverses(space, kind(hamiltonian)) for name, kind in map(named_kind, listed)}
        kinds = {name: each for name, each in found.items() if each} or {"none": {((0, 0),): 1.0}}
        shifts = [shift for each in kinds.values() for shift in each]
        if "anywhere" not in found and not reach_all(space, shifts):
            raise ValueError(
                f"The moves {', '.join(found)} cannot reach all states of {space}, so each walker would stay where it "
                "began. Add 'anywhere' to moves, or leave moves out."
            )
        self._names, self._table = list(kinds), space.tabulated(shifts)
        copies = [
            [math.ceil(_COPIES * weight / top) for weight in each.values()]
            for each in kinds.values()
            for top in [max(each.values())]
        ]
        self._pool = torch.repeat_interleave(torch.tensor([count for each in copies for count in each], device=CPU))
        self._ends = torch.tensor([0, *map(sum, copies)], device=CPU).cumsum(0)
        self._costs = [max(max(map(len, each)) / 4, 1) for each in kinds.values()]
        # A kind with few moves soon repeats itself, however often it is accepted.
        self._varieties = [min(len(each) / space.n_modes, 1) for each in kinds.values()]
        self._n_batches, self._counts = 0, torch.zeros(2, len(kinds), dtype=torch.long, device=CPU)
        self._shares = self._shares_for([1.0] * len(kinds))
        burn_in = BURN_IN_SWEEPS * space.n_modes if burn_in is None else burn_in
        super().__init__(
            n_walkers, space.n_modes if n_proposals is None else n_proposals, burn_in, seed, process_group, power
        )

    @property
    def shares(self) -> dict[str, float]:
        """The current probability with which each kind of move is proposed, by its name."""
        return dict(zip(self._names, self._shares, strict=True))

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the walkers, the tuned `shares` and the random state. All ranks must call it together."""
        counts = self._ranks.sum(self._counts.clone()).cpu()
        return super().state_dict() | {"shares": self.shares, "counts": counts, "n_batches": self._n_batches}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Restore the walkers, the tuned `shares` and the random state from the result of `state_dict()`."""
        super().load_state_dict(state)
        if list(state["shares"]) == self._names:
            self._shares, self._n_batches = list(state["shares"].values()), state["n_batches"]
            self._counts = state["counts"].cpu() * (self._ranks.index == 0)

    @cached_property
    def _sweeper(self) -> Sweeper:
        return Sweeper(self.space, self._table, self._pool[self._ends[:-1]].tolist())

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"kind": "lattice", "space": repr(self.space)}

    def _new_walkers(self) -> Tensor:
        return self.space.random_states(self._n_local, self._generator)

    def _advance(self, model: nn.Module, walkers: Tensor, n_proposals: int, is_burn_in: bool) -> Advanced:
        self.space.check_model(model)
        counts, logs = torch.zeros_like(self._counts, device=walkers.device), None
        for run in memory.split(n_proposals, MOVES_AT_ONCE):
            proposals = self._proposed(run.stop - run.start, len(walkers), run.start == 0 < n_proposals - 1)
            walkers, new_counts, logs = self._sweeper.sweep(
                model, walkers, *proposals, self._power.on(walkers.device), self._loops
            )
            counts += new_counts
        if is_burn_in or not self._frozen:
            self._counts = self._counts.to(counts.device) + counts
        return Advanced(
            walkers, counts[0].sum(), max(round((n_proposals - 0.5 * (n_proposals > 1)) * len(walkers)), 1), logs
        )

    def _proposed(self, n_proposals: int, n_walkers: int, is_lazy: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return a kind for each proposal, and for each walker a shift of that kind and a threshold."""
        kinds = torch.multinomial(torch.tensor(self._shares, device=CPU), n_proposals, True, generator=self._generator)
        places = (
            self._ends[kinds, None] + (self._uniform(n_proposals, n_walkers) * self._ends.diff()[kinds, None]).long()
        )
        thresholds = self._uniform(n_proposals, n_walkers)
        if is_lazy:
            # Where every proposal is accepted, an even number of them would keep each walker's parity for ever.
            thresholds[0].masked_fill_(self._uniform(n_walkers) < 0.5, math.inf)
        return kinds, self._pool[places], thresholds

    def _tune(self, model: nn.Module) -> None:
        self._n_batches += 1
        if self._n_batches.bit_count() == 1 or self._n_batches % _BATCHES_PER_TUNING == 0:
            total = self._ranks.sum(self._counts)
            n_accepted, n_made = total.tolist()
            self._shares = self._shares_for(
                [(each + 1) / (made + 2) for each, made in zip(n_accepted, n_made, strict=True)]
            )
            # Half is remembered, since a rare kind may not come up at all before the next tuning.
            self._counts = total // 2 * (self._ranks.index == 0)

    def _shares_for(self, acceptances: list[float]) -> list[float]:
        """Favour the kinds that achieve most for their cost. A floor under all of them holds sectors together."""
        merits = [
            (each * variety / cost) ** 2
            for each, variety, cost in zip(acceptances, self._varieties, self._costs, strict=True)
        ]
        shares = [each / sum(merits) + _LEAST_SHARE / cost for each, cost in zip(merits, self._costs, strict=True)]
        return [each / sum(shares) for each in shares]
