"""Metropolis sampling of electrons."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._estimates import caveats
from torch_prime_sr._estimates.antisymmetry import lack_of_antisymmetry
from torch_prime_sr._geometry.distances import is_connected
from torch_prime_sr._geometry.molecule import Molecule
from torch_prime_sr._geometry.spin_states import CPU
from torch_prime_sr._molecules.electron_start import first_walkers, innermost_exponents
from torch_prime_sr._runtime import checks, memory, wavefunction
from torch_prime_sr._runtime.precision import full_precision
from torch_prime_sr._runtime.transfers import to_device
from torch_prime_sr.protocols import ElectronShortcuts, Hamiltonian, HasMolecule, unpenalised
from torch_prime_sr.samplers._base import RandomSampler
from torch_prime_sr.samplers._electron_moves import ElectronMoves

_TARGET_ACCEPTANCE = 0.5
_PROPOSALS_PER_ADJUSTMENT = 10
# Small steps never cross the empty space between distant atoms, where a jump or an exchange does.
_CYCLE = (*["step"] * 4, "jump", *["step"] * 3, "exchange", "jump")


class ElectronSampler(RandomSampler):
    """Independent Metropolis chains of electrons.

    In seven of ten proposals all electrons take a Gaussian step, whose width adapts towards 50% acceptance except
    inside `frozen()`. In two, one electron jumps to any nucleus, and in one, two of opposite spins change places.

    A model that can move one electron cheaply, as `OrbitalNet` can on the CPU, takes a sweep for every ten proposals:
    each electron steps in turn, but for one that jumps, and an exchange follows.

    Args:
        hamiltonian: Gives the molecule.
        n_walkers: The number of chains, and so of samples in a batch, over all ranks.
        n_proposals: Proposals for each walker between batches.
        burn_in: Proposals for each walker before the first batch.
        seed: Seeds the sampler's own random stream. By default it is drawn from torch's generator.
        process_group: The `torch.distributed` group over which the walkers are split, or None.
    """

    # The place in the cycle of proposals. As a class attribute it also serves samplers that were pickled without one.
    _turn = 0
    # How much longer than `width` the step of a single electron is.
    _stride = 2.0

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        n_walkers: int = 1000,
        *,
        n_proposals: int = 10,
        burn_in: int = 1000,
        seed: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        hamiltonian = unpenalised(hamiltonian)
        molecule = hamiltonian.molecule if isinstance(hamiltonian, HasMolecule) else None
        if not isinstance(molecule, Molecule):
            raise TypeError(
                f"ElectronSampler needs an ElectronicHamiltonian as its first argument, got "
                f"{type(hamiltonian).__name__}. Spins take SpinSampler."
            )
        self.molecule = molecule
        self.n_proposals = checks.integer("n_proposals", n_proposals)
        self.burn_in = checks.integer("burn_in", burn_in, 0)
        self.width = 0.3 / float(innermost_exponents(molecule).max())
        """The standard deviation of a step at the heaviest nucleus, in Bohr. Outer electrons go further."""
        self.acceptance = math.nan
        """The share of the last batch's Gaussian steps that were accepted."""
        self._frozen = False
        super().__init__(n_walkers, seed, process_group)

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Keep the width fixed once burn-in is over, so that the chains are exactly Markovian."""
        before, self._frozen = self._frozen, True
        try:
            yield
        finally:
            self._frozen = before

    def sample(self, model: nn.Module) -> Tensor:
        """Advance the walkers and return them, `(n, n_electrons, 3)`, in Bohr and spin-up first."""
        dtype, device = wavefunction.placement(model)
        with full_precision(device):
            walkers = self._current_walkers()
            if walkers is None:
                walkers = self._initial_walkers().to(dtype).to(device)
                for run in memory.split(self.burn_in, _PROPOSALS_PER_ADJUSTMENT):
                    walkers = self._advance(model, walkers, run.stop - run.start, adapt=True)
            self._walkers = self._advance(model, walkers.to(device, dtype), self.n_proposals, adapt=not self._frozen)
            return self._walkers.clone()

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the walkers, width and random state. With several ranks, all must call it."""
        own = {"width": self.width, "stride": self._stride, "turn": self._turn, "nuclei": self.molecule.positions}
        return super().state_dict() | own

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue from `state_dict()`."""
        super().load_state_dict(state)
        self.width, self._turn = state["width"], state.get("turn", 0)
        self._stride = state.get("stride", ElectronSampler._stride)

    def adopt_walkers(self, state: Mapping[str, Any]) -> bool:
        """Begin at another sampler's walkers if they fit. Where the nuclei have moved, electrons follow the nearest."""
        before, now = state.get("nuclei"), self.molecule.positions
        if state.get("walkers") is not None and before is not None and before.shape == now.shape:
            nearest = (state["walkers"][:, :, None] - before).norm(dim=-1).argmin(-1)
            state = {**state, "walkers": state["walkers"] + (now - before)[nearest]}
        return super().adopt_walkers(state)

    def find_caveat(self, model: nn.Module, warn: bool = False) -> str | None:
        return caveats.find(self.molecule, model, lack_of_antisymmetry, warn)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"kind": "electron", "n_up": self.molecule.n_up, "n_down": self.molecule.n_down}

    def _initial_walkers(self) -> Tensor:
        if self._start is not None:
            return self._share_of(self._start)
        return first_walkers(self.molecule, self._n_local, self._generator)

    def _advance(self, model: nn.Module, walkers: Tensor, n_proposals: int, adapt: bool) -> Tensor:
        moves = ElectronMoves(self.molecule, walkers, self._generator)
        if shortcuts := wavefunction.electron_shortcuts(model):
            return self._sweep(shortcuts, moves, walkers, math.ceil(n_proposals / len(_CYCLE)), adapt)
        # Between separate fragments the first moves gave wrong energies, so there they are not kept.
        plain = self._first_moves and is_connected(self.molecule.symbols, self.molecule.positions.tolist())
        kinds = ["step" if plain else _CYCLE[(self._turn + each) % len(_CYCLE)] for each in range(n_proposals)]
        kinds = [kind if self.molecule.n_down else kind.replace("exchange", "jump") for kind in kinds]
        self._turn = (self._turn + n_proposals) % len(_CYCLE)
        step = moves.plain_step if plain else moves.step
        propose: dict[str, Callable[..., tuple[Tensor, Tensor]]] = {
            "step": lambda walkers, noise: step(walkers, self.width, noise),
            "jump": moves.jump,
            "exchange": moves.exchange,
        }
        log_amplitudes, steps = wavefunction.log_amplitudes(model, walkers), []
        for kind, (*numbers, thresholds) in zip(kinds, self._draws(moves, kinds, walkers), strict=True):
            proposed, correction = propose[kind](walkers, *numbers)
            new = wavefunction.log_amplitudes(model, proposed)
            accept = correction.add(new - log_amplitudes, alpha=2) > thresholds
            walkers = torch.where(accept[:, None, None], proposed, walkers)
            log_amplitudes = torch.where(accept, new, log_amplitudes)
            if kind == "step":
                steps.append(accept)
        if steps:
            self.acceptance = int(self._ranks.sum(torch.cat(steps).sum()[None])) / (len(steps) * self.n_walkers)
            if adapt:
                self.width *= math.exp(self.acceptance - _TARGET_ACCEPTANCE)
        return walkers

    def _sweep(
        self, shortcuts: ElectronShortcuts, moves: ElectronMoves, walkers: Tensor, n_sweeps: int, adapt: bool
    ) -> Tensor:
        counts = torch.zeros(2, dtype=torch.int64, device=CPU)
        for _ in range(n_sweeps):
            proposed, corrections, steps = moves.sweep(
                walkers, self._stride * self.width, *moves.draw("sweep", len(walkers))
            )
            _, logs, accepted = shortcuts.sweep(walkers, proposed, self._uniform(*steps.shape).log() - corrections)
            walkers = torch.where(accepted[..., None], proposed, walkers)
            counts += torch.stack([accepted & steps, steps]).sum((1, 2))
            if self.molecule.n_down:
                proposed, _ = moves.exchange(walkers, *moves.draw("exchange", len(walkers)))
                accept = 2 * (shortcuts.signed(proposed)[1] - logs) > self._uniform(len(walkers)).log()
                walkers = torch.where(accept[:, None, None], proposed, walkers)
        n_accepted, n_steps = self._ranks.sum(counts).tolist()
        # A lone electron only jumps.
        self.acceptance = n_accepted / n_steps if n_steps else _TARGET_ACCEPTANCE
        if adapt:
            self._stride *= math.exp(self.acceptance - _TARGET_ACCEPTANCE)
        return walkers

    def _draws(self, moves: ElectronMoves, kinds: list[str], walkers: Tensor) -> Iterator[list[Tensor]]:
        """Yield each move's random numbers and the logs of its thresholds. Many moves share one transfer."""
        for run in memory.chunks(len(kinds), 4 * walkers.nbytes, CPU):
            draws = [[*moves.draw(kind, len(walkers)), self._uniform(len(walkers)).log()] for kind in kinds[run]]
            sent = iter(to_device([each for group in draws for each in group], walkers.dtype, walkers.device))
            yield from (list(islice(sent, len(group))) for group in draws)
