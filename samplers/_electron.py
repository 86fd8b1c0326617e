"""Metropolis sampling of electrons."""

import math
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._devices.transfers import to_device
from torch_prime_sr._molecules.antisymmetry import lack_of_antisymmetry
from torch_prime_sr._molecules.distances import is_connected
from torch_prime_sr._molecules.electron_start import first_walkers, innermost_exponents
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.caveats import Caveats
from torch_prime_sr.protocols import ElectronShortcuts, Hamiltonian
from torch_prime_sr.samplers._chain import Advanced, ChainSampler, Proposal, metropolis
from torch_prime_sr.samplers._electron_moves import ElectronMoves
from torch_prime_sr.samplers._power import Setting

_TARGET_ACCEPTANCE = 0.5
_PROPOSALS_PER_ADJUSTMENT = 10
# Small steps never cross the empty space between distant atoms, where a jump or an exchange does.
_CYCLE = (*["step"] * 4, "jump", *["step"] * 3, "exchange", "jump")


class ElectronSampler(ChainSampler, Caveats):
    """A Metropolis sampler of the positions of a molecule's electrons, with an independent chain for each walker.

    In seven of ten proposals all electrons take a Gaussian step, whose width adapts towards an `acceptance` of 50%
    except inside `frozen()`. In two, one electron jumps near any nucleus. In one, two electrons of opposite spin swap.

    If the model can move one electron cheaply, as `OrbitalNet` can, one sweep replaces every ten proposals. In a sweep,
    one electron jumps and each of the others steps in turn, and then two electrons of opposite spin swap.

    Args:
        hamiltonian: Gives the molecule.
        n_walkers: The number of chains, and so of samples in a batch, over all ranks.
        n_proposals: Proposals for each walker between batches.
        burn_in: Proposals for each walker before the first batch.
        power: The exponent `p` of the sampled |ψ|ᵖ, or `"auto"`. Below 2, samples have weights; see `LatticeSampler`.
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
        power: Setting = 2,
        seed: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        if not isinstance(molecule := getattr(hamiltonian, "molecule", None), Molecule):
            raise TypeError(
                f"ElectronSampler needs an ElectronicHamiltonian as its first argument, got "
                f"{type(hamiltonian).__name__}. Spins take SpinSampler."
            )
        self.molecule = molecule
        self.width = 0.3 / float(innermost_exponents(molecule).max())
        """The standard deviation of a step at the heaviest nucleus, in Bohr. Outer electrons go further."""
        super().__init__(n_walkers, n_proposals, burn_in, seed, process_group, power)

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the walkers, the step width and the random state. All ranks must call it together."""
        own = {"width": self.width, "stride": self._stride, "turn": self._turn, "nuclei": self.molecule.positions}
        return super().state_dict() | own

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Restore the walkers, the step width and the random state from the result of `state_dict()`."""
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

    def _doubts_of_symmetry(self, model: nn.Module, generator: torch.Generator) -> str | None:
        return lack_of_antisymmetry(self.molecule, model, generator)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"kind": "electron", "n_up": self.molecule.n_up, "n_down": self.molecule.n_down}

    def _new_walkers(self) -> Tensor:
        return first_walkers(self.molecule, self._n_local, self._generator)

    def _stretches(self) -> list[int]:
        return [
            *(run.stop - run.start for run in memory.split(self.burn_in, _PROPOSALS_PER_ADJUSTMENT)),
            self.n_proposals,
        ]

    def _shortcuts(self, model: nn.Module) -> ElectronShortcuts | None:
        """Return the model's one-electron moves, if any. A lone electron gets none, as its sweeps would only jump."""
        return wavefunction.electron_shortcuts(model) if self.molecule.n_electrons > 1 else None

    def _tune(self, model: nn.Module) -> None:
        factor = math.exp(self.acceptance - _TARGET_ACCEPTANCE)
        if self._shortcuts(model):
            self._stride *= factor
        else:
            self.width *= factor

    def _advance(self, model: nn.Module, walkers: Tensor, n_proposals: int, is_burn_in: bool) -> Advanced:
        moves = ElectronMoves(self.molecule, walkers, self._generator, self.width)
        if shortcuts := self._shortcuts(model):
            return self._sweep(model, shortcuts, moves, walkers, math.ceil(n_proposals / len(_CYCLE)))
        # Between separate fragments the first moves gave wrong energies, so there they are not kept.
        plain = self._first_moves and is_connected(self.molecule.symbols, self.molecule.positions.tolist())
        kinds = ["plain_step" if plain else _CYCLE[(self._turn + each) % len(_CYCLE)] for each in range(n_proposals)]
        kinds = [kind if self.molecule.n_down else kind.replace("exchange", "jump") for kind in kinds]
        self._turn = (self._turn + n_proposals) % len(_CYCLE)
        walkers, accepted, logs = metropolis(
            model, walkers, self._proposals(moves, kinds, walkers), self._power.on(walkers.device)
        )
        steps = [each for kind, each in zip(kinds, accepted, strict=True) if kind.endswith("step")]
        return Advanced(walkers, torch.cat(steps or [accepted[0]]).sum(), len(steps) * len(walkers), logs)

    def _proposals(self, moves: ElectronMoves, kinds: list[str], walkers: Tensor) -> Iterator[Proposal]:
        """Yield one of each of these kinds. The random numbers of many share one transfer."""
        for run in memory.chunks(len(kinds), 4 * walkers.nbytes, CPU):
            draws = [[*moves.draw(kind, len(walkers)), self._uniform(len(walkers)).log()] for kind in kinds[run]]
            sent = iter(to_device([each for group in draws for each in group], walkers.dtype, walkers.device))
            for kind, group in zip(kinds[run], draws, strict=True):
                yield Proposal(getattr(moves, kind), list(islice(sent, len(group) - 1)), next(sent))

    def _sweep(
        self, model: nn.Module, shortcuts: ElectronShortcuts, moves: ElectronMoves, walkers: Tensor, n_sweeps: int
    ) -> Advanced:
        power, device, n_accepted = self._power.on(walkers.device), walkers.device, []
        for _ in range(n_sweeps):
            draws = [*moves.draw("sweep", len(walkers)), self._uniform(*walkers.shape[:2]).log()]
            n_own = len(draws)
            if self.molecule.n_down:  # The exchange's numbers share the transfer.
                draws += [*moves.draw("exchange", len(walkers)), self._uniform(len(walkers)).log()]
            sent = to_device(draws, walkers.dtype, device)
            proposed, corrections, steps = moves.sweep(walkers, self._stride, *sent[: n_own - 1])
            _, logs, accepted = shortcuts.sweep(walkers, proposed, (sent[n_own - 1] - corrections) * (2 / power))
            walkers = torch.where(accepted[..., None], proposed, walkers)
            n_accepted.append((accepted & steps).sum())
            if exchange := sent[n_own:]:
                proposal = Proposal(moves.exchange, exchange[:-1], exchange[-1])
                walkers, _, logs = metropolis(model, walkers, [proposal], power, logs)
        # All electrons but the one that jumps take a step.
        return Advanced(walkers, torch.stack(n_accepted).sum(), n_sweeps * len(walkers) * (walkers.shape[1] - 1), logs)
