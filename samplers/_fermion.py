"""Metropolis sampling of lattice fermions."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._input import checks
from torch_prime_sr._wavefunctions.samples import Samples
from torch_prime_sr.operators._connections import padded
from torch_prime_sr.samplers._chain import Advanced
from torch_prime_sr.samplers._metropolis import MetropolisSampler
from torch_prime_sr.samplers._power import Setting
from torch_prime_sr.samplers._sweep import BURN_IN_SWEEPS, MOVES_AT_ONCE, Sweeper
from torch_prime_sr.spaces import Fermions
from torch_prime_sr.spaces._recognition import fermions_of, space_of


class FermionSampler(MetropolisSampler):
    """A Metropolis sampler of lattice fermions, with an independent chain for each walker.

    A proposal hops a particle along a bond, exchanges the spins at the ends of one, or hops a particle to any mode of
    its species. At half filling and strong repulsion, only the exchanges are accepted often.

    Args:
        hamiltonian: Gives the modes, the numbers of particles and the bonds.
        n_walkers: The number of chains, and so of samples in a batch, over all ranks.
        n_proposals: Proposals for each walker between batches. By default one sweep, `n_modes`.
        burn_in: Proposals for each walker before the first batch. By default 30 sweeps.
        power: The exponent `p` of the sampled |ψ|ᵖ, or `"auto"`. Below 2, samples have weights; see `LatticeSampler`.
        seed: Seeds the sampler's own random stream. By default it is drawn from torch's generator.
        process_group: The `torch.distributed` group over which the walkers are split, or None.
    """

    def __init__(
        self,
        hamiltonian: Any,
        n_walkers: int = 1000,
        *,
        n_proposals: int | None = None,
        burn_in: int | None = None,
        power: Setting = 2,
        seed: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        if not isinstance(space := space_of(hamiltonian), Fermions):
            raise TypeError(
                f"FermionSampler needs Hubbard or a FermionHamiltonian first, got {type(hamiltonian).__name__}. Spins "
                "take SpinSampler, and the electrons of a molecule ElectronSampler."
            )
        self.n_modes, self.n_particles = space.n_modes, space.totals
        self.space = space
        super().__init__(
            torch.zeros(1, self.n_modes, dtype=torch.float64, device=CPU),
            _Moves.of(hamiltonian, space),
            n_proposals=self.n_modes if n_proposals is None else n_proposals,
            burn_in=BURN_IN_SWEEPS * self.n_modes if burn_in is None else burn_in,
            power=power,
            seed=seed,
            process_group=process_group,
        )
        self.n_walkers = checks.integer("n_walkers", n_walkers)

    @cached_property
    def space(self) -> Fermions:
        """The Hilbert space whose states this sampler draws."""
        return fermions_of(self.n_modes, self.n_particles)

    @cached_property
    def _sweeper(self) -> Sweeper:
        assert isinstance(self.propose, _Moves)
        shifts = [tuple((mode, 1) for mode in row if mode < self.n_modes) for row in self.propose.modes.tolist()]
        return Sweeper(self.space, self.space.tabulated(shifts))

    def draw(self, model: nn.Module) -> Samples:
        self.space.check_model(model)
        return super().draw(model)

    def _first_walkers(self) -> Tensor:
        # The walkers in `_start` are all zero, unless they were adopted from another run.
        return (
            super()._first_walkers() if self._start.any() else self.space.random_states(self._n_local, self._generator)
        )

    def _advance(self, model: nn.Module, walkers: Tensor, n_proposals: int, is_burn_in: bool) -> Advanced:
        if not isinstance(moves := self.propose, _Moves):  # A user has put in a proposal of their own.
            return super()._advance(model, walkers, n_proposals, is_burn_in)
        n_accepted, n_made, logs = [], 0, None
        for run in memory.split(n_proposals, MOVES_AT_ONCE):
            # In the order in which `MetropolisSampler` draws them, on which seeded runs depend.
            draws = [
                (
                    self._thresholds(len(walkers), index, n_proposals, is_burn_in),
                    moves.choose(len(walkers), self._generator),
                )
                for index in range(run.start, run.stop)
            ]
            thresholds, choices = (torch.stack(each) for each in zip(*draws, strict=True))
            walkers, counts, logs = self._sweeper.sweep(
                model, walkers, None, choices, thresholds, self._power.on(walkers.device), self._loops
            )
            n_accepted.append(counts[0, 0])
            n_made += int((thresholds <= 1).sum())
        return Advanced(walkers, torch.stack(n_accepted).sum(), n_made, logs)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"kind": "fermion", "n_particles": list(self.n_particles)}


@dataclass(frozen=True, eq=False)
class _Moves:
    """Flips a random set of modes where that keeps the numbers of particles. Each move is its own reverse."""

    modes: Tensor
    """The modes that each move flips, `(n_moves, width)`, padded with `n_modes`."""
    chances: Tensor
    n_species: int
    is_exclusive: bool = False

    @classmethod
    def of(cls, hamiltonian: Any, space: Fermions) -> "_Moves":
        n_modes, n_species = space.n_modes, len(space.totals)
        own, half, size = hamiltonian.connecting_modes(), n_modes // 2, n_modes // n_species
        hops = {each for each in own if len(each) == 2}
        exchanges = [(i, j, i + half, j + half) for i, j in sorted(hops) if j < half and (i + half, j + half) in hops]
        # These reach every state whatever the bonds, and carry a particle across the lattice at once.
        jumps = [(i, j) for i, j in combinations(range(n_modes), 2) if i // size == j // size]
        kinds: list[tuple[list[Any], float]] = [(own, 0.5), (exchanges, 0.35), (jumps or [()], 0.15)]
        moves = [(each, share / len(kind)) for kind, share in kinds for each in kind]
        modes = padded([each for each, _ in moves], n_modes)
        return cls(
            modes,
            torch.tensor([chance for _, chance in moves], dtype=torch.float64, device=CPU),
            n_species,
            space.is_exclusive,
        )

    def choose(self, n_walkers: int, generator: torch.Generator) -> Tensor:
        """Return a row of `modes` for each walker."""
        return torch.multinomial(self.chances, n_walkers, True, generator=generator)

    def __call__(self, walkers: Tensor, generator: torch.Generator) -> Tensor:
        chosen = self.modes[self.choose(len(walkers), generator)]
        flips = walkers.new_zeros(len(walkers), walkers.shape[1] + 1).scatter_(1, chosen, 1)[:, :-1]
        changes = flips * (1 - 2 * walkers)
        allowed: Tensor = (changes.unflatten(1, (self.n_species, -1)).sum(2) == 0).all(1)
        if self.is_exclusive:
            allowed &= torch.mul(*(walkers + changes).chunk(2, 1)).sum(1) == 0
        return walkers + changes * allowed[:, None]
