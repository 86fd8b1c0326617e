"""Offering a run of shifts to the walkers of a lattice, by the fastest way that the model has."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby, pairwise
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.precision import widest_float
from torch_prime_sr._devices.transfers import to_device
from torch_prime_sr._updates import loops
from torch_prime_sr._updates.base import TorchUpdates
from torch_prime_sr._updates.offers import Offer, spin_shortcuts_of
from torch_prime_sr.protocols import CompiledLoops, SpinShortcuts
from torch_prime_sr.samplers._chain import Proposal, metropolis
from torch_prime_sr.spaces import Space
from torch_prime_sr.spaces._shifts import Shifts

BURN_IN_SWEEPS = 30
# Updates are built anew after so many proposals. That bounds their drift, and the random numbers held at once.
MOVES_AT_ONCE = 256


class _Form(NamedTuple):
    """What all shifts of a kind have in common. A flip or an exchange of two levels takes few operations."""

    name: Literal["flip", "exchange", "shift"]
    width: int


class _Move(NamedTuple):
    """One shift for each walker."""

    kind: int
    modes: Tensor
    """The modes to change, `(n, width)`. `steps` has the same shape, and says by how many levels each is raised."""
    steps: Tensor

    def of_rows(self, rows: slice) -> "_Move":
        return _Move(self.kind, self.modes[rows], self.steps[rows])


Swept = tuple[Tensor, Tensor, Tensor | None]
"""The new walkers, how many accepted each proposal, `(n_proposals,)`, and log|ψ| up to a constant if it is known."""


@dataclass(frozen=True, eq=False)
class Sweeper:
    """A sampler's table of `shifts`, in runs of one kind that begin at `first_of_kinds`."""

    space: Space
    shifts: Shifts
    first_of_kinds: Sequence[int] = (0,)

    def sweep(
        self,
        model: nn.Module,
        walkers: Tensor,
        kinds: Tensor | None,
        choices: Tensor,
        thresholds: Tensor,
        power: float | Tensor,
        held: list[CompiledLoops],
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Run Metropolis proposals on |ψ|ᵖ by the model's fastest method. All give the same walkers, up to round-off.

        Args:
            model: The wavefunction.
            walkers: `(n, n_modes)`, on its device. The random numbers that follow are on the CPU.
            kinds: The kind of each proposal, `(n_proposals,)`, or None if there is only one.
            choices: Each walker's shift of that kind, `(n_proposals, n)`.
            thresholds: Uniform random numbers of that shape, or infinity where a walker leaves a proposal out.
            power: `p`.
            held: Gets the model's compiled loops, so that later sweeps at the same parameters reuse their tables.

        Returns:
            The new walkers, how many proposals of each kind were accepted and how many made, `(2, n_kinds)`, and
            log|ψ| up to a constant if it is known.
        """
        device, kinds = walkers.device, choices.new_zeros(len(choices)) if kinds is None else kinds
        order = kinds.tolist()
        kinds, choices, thresholds = to_device([kinds, choices, thresholds], widest_float(device), device)
        widths = sorted({form.width for form in self._forms})
        offer = None if held else Offer(model, walkers, self.space, self.shifts, widths, is_sweep=True)
        held += [offer.loops] if offer and offer.loops else []
        logs: Tensor | None
        if offer is None or offer.loops:
            walkers, accepted, logs = held[0].sweep(walkers, self.shifts, choices, thresholds ** (2 / power))
            n_accepted = accepted.sum(1)
        else:
            way: Callable[..., Swept] = self._by_forward_passes
            if offer.has_updates:
                way = partial(self._by_chunks, offer)
            elif (shortcuts := spin_shortcuts_of(model, self.space)) and getattr(shortcuts, "metropolis", None):
                way = partial(self._by_shortcuts, shortcuts)
            walkers, n_accepted, logs = way(model, walkers, self._moves(order, choices), thresholds, power)
        counts = torch.stack([n_accepted, (thresholds <= 1).sum(1)])
        return walkers, counts.new_zeros(2, len(self.first_of_kinds)).index_add_(1, kinds, counts), logs

    @cached_property
    def _forms(self) -> list[_Form]:
        space, shifts, forms = self.space, self.shifts, []
        for first, last in pairwise([*self.first_of_kinds, len(shifts)]):
            width = max(int(shifts.sizes[first:last].max()), 1)
            _, steps, _, charges = shifts.entries[shifts.starts[first] : shifts.starts[last]].T
            flips_all = len(space.values) == 2 and int(steps.sum()) == width * (last - first)
            if flips_all and not space.totals:
                forms.append(_Form("flip", width))
            elif flips_all and width == 2 and not space.is_exclusive and charges[::2].equal(charges[1::2]):
                forms.append(_Form("exchange", width))
            else:
                forms.append(_Form("shift", width))
        return forms

    def _moves(self, kinds: list[int], choices: Tensor) -> list[_Move]:
        """Look the shifts up, for all proposals of one width together."""
        moves: dict[int, _Move] = {}
        for width in {self._forms[kind].width for kind in kinds}:
            indices = [index for index, kind in enumerate(kinds) if self._forms[kind].width == width]
            modes, steps = self.shifts.padded(torch.stack([choices[index] for index in indices]), width)
            moves |= {index: _Move(kinds[index], modes[at], steps[at]) for at, index in enumerate(indices)}
        return [moves[index] for index in range(len(kinds))]

    def _rule(self, move: _Move) -> loops.Rule:
        """Return the function that gives a move's changes. They are zero where it would leave the space."""
        match self._forms[move.kind].name:
            case "flip":
                return partial(loops.flip, move.modes, self.space.values)
            case "exchange":
                return partial(loops.exchange, move.modes)
        return partial(self.space.allowed_changes, modes=move.modes, shifts=move.steps)

    def _by_forward_passes(
        self, model: nn.Module, walkers: Tensor, moves: list[_Move], thresholds: Tensor, power: float | Tensor
    ) -> Swept:
        def proposed(move: _Move, walkers: Tensor) -> tuple[Tensor, Tensor | None]:
            if (name := self._forms[move.kind].name) == "exchange":  # The usual move, in the fewest operations.
                values = walkers.gather(1, move.modes)
                return walkers.scatter(1, move.modes, values.flip(1)), values[:, 0] == values[:, 1]
            changes = self._rule(move)(walkers)
            return walkers.scatter_add(1, move.modes, changes), None if name == "flip" else ~changes.any(1)

        proposals = (
            Proposal(partial(proposed, move), [], bars) for move, bars in zip(moves, thresholds.log(), strict=True)
        )
        walkers, accepted, logs = metropolis(model, walkers, proposals, power)
        return walkers, accepted.sum(1), logs

    def _by_chunks(
        self,
        offer: Offer,
        model: nn.Module,
        walkers: Tensor,
        moves: list[_Move],
        thresholds: Tensor,
        power: float | Tensor,
    ) -> Swept:
        pieces: list[Swept] = []
        for rows, updates in offer.chunks():
            arguments = walkers[rows], [move.of_rows(rows) for move in moves], thresholds[:, rows], power
            swept = None if updates is None else self._by_updates(updates, *arguments)
            # The logarithms of the two ways may differ by a constant.
            pieces.append(swept or (*self._by_forward_passes(model, *arguments)[:2], None))
        moved, counts, logs = zip(*pieces, strict=True)
        is_known = all(each is not None for each in logs)
        return torch.cat(moved), torch.stack(counts).sum(0), torch.cat(logs) if is_known else None

    def _by_updates(
        self, updates: TorchUpdates, walkers: Tensor, moves: list[_Move], thresholds: Tensor, power: float | Tensor
    ) -> Swept | None:
        """Sweep with the model's fast updates, and return None if those have failed."""
        swept = loops.sweep(
            updates, walkers, [(move.modes, self._rule(move)) for move in moves], thresholds ** (1 / power)
        )
        return swept and (swept[0], swept[1].sum(1), updates.log_magnitudes())

    def _by_shortcuts(
        self,
        shortcuts: SpinShortcuts,
        model: nn.Module,
        walkers: Tensor,
        moves: list[_Move],
        thresholds: Tensor,
        power: float | Tensor,
    ) -> Swept:
        """Sweep with `SpinShortcuts` for flips and exchanges. A run's accepted count goes to its first proposal."""
        known = [form in (("flip", 1), ("exchange", 2)) for form in self._forms]
        counts, start = [], 0
        for kind, group in groupby(moves, lambda move: move.kind if known[move.kind] else None):
            run = list(group)
            bars, start = thresholds[start : start + len(run)], start + len(run)
            if kind is not None:
                sites = torch.stack([move.modes for move in run])
                walkers, accepted = shortcuts.metropolis(walkers, sites, bars ** (2 / power))
                counts.append(torch.nn.functional.pad(accepted.sum().long()[None], (0, len(run) - 1)))
            else:
                walkers, n_accepted, _ = self._by_forward_passes(model, walkers, run, bars, power)
                counts.append(n_accepted)
        return walkers, torch.cat(counts), None
