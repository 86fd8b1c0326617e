"""An RBM's updates, from products of tabulated numbers.

With `θ = Wx + b` and `t = tanh θ`, a move takes `θ` to `θ + δ` and multiplies `cosh θ` by
`cosh δ + t sinh δ = p eᵟ + q e⁻ᵟ`, where `p = (1 + t) / 2` and `q = (1 − t) / 2`. The second form is used, with `p` and
`q` kept apart: it has no subtraction, so it stays exact where `t` would round to ±1. After a move, `p` and `q` are the
two terms divided by their sum.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import memory
from torch_prime_sr._devices.precision import like, widest_float
from torch_prime_sr._devices.transfers import read
from torch_prime_sr._updates.base import TorchUpdates
from torch_prime_sr._updates.jumps import Terms, Walkers
from torch_prime_sr.models._rbm.rungs import Rungs
from torch_prime_sr.spaces._shifts import Shifts


@dataclass(frozen=True, eq=False)
class Weights:
    """Those of a plain RBM, in the device's widest precision. `weight` is `(n_hidden, n_inputs)`."""

    weight: Tensor
    hidden_bias: Tensor
    visible_bias: Tensor
    n_safe_moves: int
    """For how many moves of two rungs a product over the units stays in range with each `eᵟ` taken out of it."""

    @classmethod
    def if_in_range(
        cls, weight: Tensor, hidden_bias: Tensor, visible_bias: Tensor, reach: Tensor | float
    ) -> "Weights | None":
        """Return them, unless `p`, `q` or the ratio of two flips could overflow, for inputs up to `reach` in size."""
        dtype = widest_float(weight.device)
        weight, hidden_bias, visible_bias = (like(each, dtype) for each in (weight, hidden_bias, visible_bias))
        sizes, limit = weight.real.abs().mul_(reach), 0.9 * math.log(torch.finfo(dtype).max)
        two_flips, saturation = read(
            4 * (sizes.sum(0) + visible_bias.real.abs()).max(), 2 * (sizes.sum(1) + hidden_bias.real.abs()).max()
        )
        if not two_flips + saturation < limit:
            return None
        return cls(weight, hidden_bias, visible_bias, int((limit - saturation) / (3 * two_flips + 1)))

    def shares(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return `p` and `q`, each `(n, n_hidden)`."""
        angles = torch.addmm(self.hidden_bias, inputs.to(self.weight.dtype), self.weight.T, beta=2, alpha=2)
        return angles.sigmoid(), angles.neg_().sigmoid_()


class RBMUpdates(TorchUpdates):
    """The updates of an RBM of the `rungs`, or without those of an RBM of the configurations themselves.

    Beside the hidden units there is one with `p = 0` and `q = 1`, which carries the exponential of a linear function.
    """

    can_vanish = can_fail = False

    def __init__(self, model: nn.Module, start: Tensor, weights: Weights, rungs: Rungs | None) -> None:
        super().__init__(model, start)
        self._weights, self._rungs = weights, rungs
        p, q = weights.shares(start if rungs is None else rungs.of(start))
        self._p, self._q = nn.functional.pad(p, (0, 1))[:, None], nn.functional.pad(q, (0, 1), value=1)[:, None]
        # Dividing by `p + q` is put off for as long as is safe. Until then, this is the product of those sums.
        self._product, self._n_undivided = torch.ones_like(self._q[:, :, 0]), 0
        # Which rungs a change flips depends on the mode's level, unless there is only one.
        self._x = start if rungs is not None and rungs.per_mode > 1 else None

    def ratios(self, modes: Tensor, changes: Tensor) -> Tensor:
        return self._after(modes, changes)[0] / self._product

    def propose(self, modes: Tensor, changes: Tensor) -> Tensor:
        self._proposed, self._move = self._after(modes[:, None], changes[:, None]), (modes, changes)
        return (self._proposed[0] / self._product)[:, 0]

    def accept(self, accepted: Tensor) -> None:
        (product, p, q), accepted = self._proposed, accepted[:, None]
        self._product, self._q = product.where(accepted, self._product), q.where(accepted[..., None], self._q)
        self._n_undivided += 1
        if p is not self._p:
            self._p = p.where(accepted[..., None], self._p)
            self._divide()
        if self._x is not None:
            self._x = self._x.scatter_add(1, self._move[0], self._move[1] * accepted)

    def _after(self, modes: Tensor, changes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the product over the units, `(n, k)`, and each unit's two terms, `(n, k, n_hidden + 1)`."""
        table = self._table if modes.shape[2] <= 2 else None
        if self._n_undivided >= (1 if table is None else self._weights.n_safe_moves):
            self._divide()
        p, q = self._p, self._q
        if table is not None:
            # Taking eᵟ out of each unit leaves `p + q e⁻²ᵟ`, and so half of the work.
            for factors in _looked_up(table, modes, changes.long()):
                q = factors.mul_(q)
            return (p + q).prod(2), p, q
        angles = self._angle_changes(modes, changes)
        factors = nn.functional.pad(angles[..., :-1], (0, 1)).exp()
        p, q = p * factors, q / factors
        return ((p + q).log().sum(2) + angles[..., -1]).exp(), p, q

    def _divide(self) -> None:
        inverses = (self._p + self._q).reciprocal_()
        self._p, self._q = self._p * inverses, self._q * inverses
        self._product, self._n_undivided = torch.ones_like(self._product), 0

    def _angle_changes(self, modes: Tensor, changes: Tensor) -> Tensor:
        """Return each `δ`, and last the change of `a·x`, `(n, k, n_hidden + 1)`."""
        if self._rungs is not None:
            if self._x is None:
                changes = changes * (-2 / self._rungs.values.step)
            else:
                before = self._x.gather(1, modes.flatten(1)).view(modes.shape)
                modes, changes = self._rungs.of_modes(modes), self._rungs.of(before + changes) - self._rungs.of(before)
        slopes = torch.view_as_real(self._slopes).flatten(1) if self._slopes.is_complex() else self._slopes
        # A sum of weighted rows that does not form them first, which a move of all modes could not afford.
        sums = nn.functional.embedding_bag(
            modes.flatten(0, 1), slopes, per_sample_weights=changes.flatten(0, 1).to(slopes.dtype), mode="sum"
        )
        return sums.view(self._slopes.dtype).view(*modes.shape[:2], -1)

    @cached_property
    def _slopes(self) -> Tensor:
        """What each input adds to each `θ`, and last to `a·x`, `(n_inputs, n_hidden + 1)`."""
        return torch.cat([self._weights.weight.T, self._weights.visible_bias[:, None]], dim=1)

    @cached_property
    def _table(self) -> Tensor | None:
        """For modes of two levels, each `e⁻²ᵟ` and last the linear factor, by mode and by signed change."""
        if self._rungs is None or self._rungs.per_mode > 1 or not self._weights.n_safe_moves:
            return None
        exponents = torch.cat([-2 * self._slopes[:, :-1], self._slopes.sum(1, keepdim=True)], dim=1)
        step = self._rungs.values.step
        changes = torch.arange(-abs(step), abs(step) + 1, device=exponents.device).roll(-abs(step))
        return (exponents[:, None] * (changes[:, None] * (-2 / step))).exp()


def _looked_up(table: Tensor, modes: Tensor, changes: Tensor) -> Sequence[Tensor]:
    """Return `table[modes, changes]` for each place along the width."""
    if not table.is_cpu:
        return table[modes, changes].unbind(2)
    # On the CPU that copies number by number, and takes ten times as long as copying whole rows.
    rows = (modes * table.shape[1] + changes % table.shape[1]).flatten(0, 1)
    return [table.flatten(0, 1).index_select(0, column).unflatten(0, modes.shape[:2]) for column in rows.T]


class CompiledRBM:
    """The `CompiledLoops` of an RBM of the rungs."""

    def __init__(self, weights: Weights, rungs: Rungs) -> None:
        self._weights, self._rungs = weights, rungs

    def ratios(self, samples: Tensor, shifts: Shifts, wanted: Tensor) -> Tensor:
        from torch_prime_sr.models._rbm import kernels

        states = self._states(self._rungs.down(samples))
        return torch.cat([kernels.ratios(state, shifts, wanted[rows]) for rows, state in states])

    def sweep(
        self, walkers: Tensor, shifts: Shifts, choices: Tensor, thresholds: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        from torch_prime_sr.models._rbm import kernels

        down = self._rungs.down(walkers)
        parts = (
            kernels.sweep(state, shifts, choices[:, rows], thresholds[:, rows]) for rows, state in self._states(down)
        )
        accepted, logs = (torch.cat(each, dim=-1) for each in zip(*parts, strict=True))
        logs = logs - 2 * down[:, :-1].double() @ self._weights.visible_bias.real
        return self._rungs.configurations(down, walkers.dtype), accepted, logs

    def can_walk(self, shifts: Shifts) -> bool:
        return self._weights.n_safe_moves > 0

    def walk(self, terms: Terms, shifts: Shifts, walkers: Walkers) -> None:
        from torch_prime_sr._kernels.lanes import run_on_blocks
        from torch_prime_sr.models._rbm import walk_kernels

        down, shared = self._rungs.down(walkers.configurations), (self._walk_tables, terms)
        for rows in memory.chunks(len(down), 8 * self._weights.hidden_bias.nbytes, down.device):
            shares = walk_kernels.in_lanes(torch.stack(self._weights.shares(1 - 2 * down[rows, :-1]), dim=1), 0.5)
            run_on_blocks(walk_kernels.walk, shared, down[rows], shares, *(part[rows] for part in walkers))

    def _states(self, down: Tensor) -> Iterator[tuple[slice, tuple[Tensor, ...]]]:
        weights = self._weights
        for rows in memory.chunks(len(down), 4 * weights.hidden_bias.nbytes, down.device):
            yield rows, (down[rows], *weights.shares(1 - 2 * down[rows, :-1]), *self._tables)

    @cached_property
    def _tables(self) -> tuple[Tensor, Tensor]:
        """For the hidden units and for the visible bias, by the value of a rung and by the rung.

        Entry [0] is what flipping a rung of +1 does to p, and [1] what it does to q. For a rung of -1 they swap. A last
        row of ones serves the padding, -1.
        """
        return _flip_factors(self._weights.weight.T), _flip_factors(self._weights.visible_bias)

    @cached_property
    def _walk_tables(self) -> Any:
        from torch_prime_sr.models._rbm.walk_kernels import FlipTables, in_lanes

        weight, visible = self._weights.weight, self._weights.visible_bias
        return FlipTables(
            in_lanes(_flip_factors(2 * weight.T), 1).numpy(), _flip_factors(visible - weight.sum(0)).numpy()
        )


def _flip_factors(slopes: Tensor) -> Tensor:
    """Return `exp(∓2 slopes)` with a last row of ones, `(2, n_rungs + 1, ...)`, without a copy on the way."""
    table = slopes.new_zeros(2, len(slopes) + 1, *slopes.shape[1:])
    table[1, :-1].copy_(slopes).mul_(2)
    torch.neg(table[1], out=table[0])
    return table.exp_()
