"""Metropolis sampling of lattice fermions."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._geometry import fermion_states
from torch_prime_sr._geometry.spin_states import CPU
from torch_prime_sr._runtime import checks
from torch_prime_sr.protocols import FermionSystem, unpenalised
from torch_prime_sr.samplers._metropolis import MetropolisSampler

_BURN_IN_SWEEPS = 30


class FermionSampler(MetropolisSampler):
    """Independent Metropolis chains over the states of lattice fermions.

    A proposal hops a particle along a bond, exchanges the spins at the ends of one, or hops a particle to any mode of
    its species. At half filling and strong repulsion, only the exchanges are accepted often.

    Args:
        hamiltonian: Gives the modes, the numbers of particles and the bonds.
        n_walkers: The number of chains, and so of samples in a batch, over all ranks.
        n_proposals: Proposals for each walker between batches. By default one sweep, `n_modes`.
        burn_in: Proposals for each walker before the first batch. By default 30 sweeps.
        seed: Seeds the sampler's own random stream. By default it is drawn from torch's generator.
        process_group: The `torch.distributed` group over which the walkers are split, or None.
    """

    def __init__(
        self,
        hamiltonian: FermionSystem,
        n_walkers: int = 1000,
        *,
        n_proposals: int | None = None,
        burn_in: int | None = None,
        seed: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        hamiltonian = unpenalised(hamiltonian)
        if not isinstance(hamiltonian, FermionSystem):
            raise TypeError(
                f"FermionSampler needs Hubbard or a FermionHamiltonian first, got {type(hamiltonian).__name__}. Spins "
                "take SpinSampler, and the electrons of a molecule ElectronSampler."
            )
        self.n_modes, self.n_particles = hamiltonian.n_modes, hamiltonian.n_particles
        super().__init__(
            torch.zeros(1, self.n_modes, dtype=torch.float64, device=CPU),
            _Moves.of(hamiltonian),
            n_proposals=self.n_modes if n_proposals is None else n_proposals,
            burn_in=_BURN_IN_SWEEPS * self.n_modes if burn_in is None else burn_in,
            seed=seed,
            process_group=process_group,
        )
        self.n_walkers = checks.integer("n_walkers", n_walkers)

    def sample(self, model: nn.Module) -> Tensor:
        """Advance the walkers and return them, `(n, n_modes)`, in the model's real dtype and on its device."""
        fermion_states.check_model(model, self.n_particles)
        return super().sample(model)

    def _initial_walkers(self) -> Tensor:
        if self._start.any():  # Adopted from another run.
            return super()._initial_walkers()
        return fermion_states.from_noise(self._uniform(self._n_local, self.n_modes), self.n_particles)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"kind": "fermion", "n_particles": list(self.n_particles)}


@dataclass(frozen=True, eq=False)
class _Moves:
    """Flips a random set of modes where that keeps the numbers of particles. Each move is its own reverse."""

    modes: Tensor
    """`(n_moves, width)`, padded with `n_modes`."""
    chances: Tensor
    n_species: int

    @classmethod
    def of(cls, hamiltonian: FermionSystem) -> "_Moves":
        n_modes, n_species = hamiltonian.n_modes, len(hamiltonian.n_particles)
        own, half, size = hamiltonian.connecting_modes(), n_modes // 2, n_modes // n_species
        hops = {each for each in own if len(each) == 2}
        exchanges = [(i, j, i + half, j + half) for i, j in sorted(hops) if j < half and (i + half, j + half) in hops]
        # These reach every state whatever the bonds, and carry a particle across the lattice at once.
        jumps = [(i, j) for i, j in combinations(range(n_modes), 2) if i // size == j // size]
        kinds: list[tuple[list[Any], float]] = [(own, 0.5), (exchanges, 0.35), (jumps or [()], 0.15)]
        moves = [(each, share / len(kind)) for kind, share in kinds for each in kind]
        width = max(1, *(len(each) for each, _ in moves))
        modes = torch.tensor([[*each, *[n_modes] * (width - len(each))] for each, _ in moves], device=CPU)
        return cls(modes, torch.tensor([chance for _, chance in moves], dtype=torch.float64, device=CPU), n_species)

    def __call__(self, walkers: Tensor, generator: torch.Generator) -> Tensor:
        chosen = self.modes[torch.multinomial(self.chances, len(walkers), True, generator=generator)]
        flips = walkers.new_zeros(len(walkers), walkers.shape[1] + 1).scatter_(1, chosen, 1)[:, :-1]
        changes = flips * (1 - 2 * walkers)
        return walkers + changes * (fermion_states.count(changes, self.n_species) == 0).all(1, keepdim=True)
