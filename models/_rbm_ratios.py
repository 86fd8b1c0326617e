"""Amplitude ratios of an RBM from products of tabulated numbers.

With `θ = Wx + b` and `t = tanh θ`, flipping spins takes `θ` to `θ − d` and multiplies `cosh θ` by
`cosh d − t sinh d = p e⁻ᵈ + q eᵈ`, where `p = (1 + t) / 2` and `q = (1 − t) / 2`. The second form is used, with `p` and
`q` kept apart: it has no subtraction, so it stays exact where `t` would round to ±1. After a move, `p` and `q` are the
two terms divided by their sum.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torch_prime_sr._devices import memory
from torch_prime_sr._devices.precision import like, widest_float
from torch_prime_sr._devices.transfers import read
from torch_prime_sr.models._rungs import OnRungs
from torch_prime_sr.spaces._shifts import Shifts


def use_kernels(device: torch.device) -> bool:
    """Return whether the fused Numba loops serve this device."""
    return device.type == "cpu"


class RBMShortcuts:
    """`SpinShortcuts` on any device for `weight`, `(n_hidden, n_sites)`, and the two biases."""

    def __init__(self, weight: Tensor, hidden_bias: Tensor, visible_bias: Tensor) -> None:
        self._weight, self._hidden_bias, self._visible_bias = weight, hidden_bias, visible_bias
        # Entry [0] is what flipping a spin of +1 does to p, and [1] what it does to q; for a spin of -1 they swap.
        # A last row of ones serves the padding, -1.
        exponents = torch.nn.functional.pad(2 * torch.cat([weight, visible_bias[None]]).T, (0, 0, 0, 1))
        self._tables = torch.stack([-exponents, exponents]).exp_()

    @classmethod
    def if_safe(cls, weight: Tensor, hidden_bias: Tensor, visible_bias: Tensor) -> "RBMShortcuts | None":
        """Return the shortcuts, unless a product over hidden units, `p` or `q` could leave the floating-point range."""
        dtype = widest_float(weight.device)
        weight, hidden_bias, visible_bias = (like(each.detach(), dtype) for each in (weight, hidden_bias, visible_bias))
        sizes = weight.real.abs()
        two_flips = 4 * (sizes.sum(0) + visible_bias.real.abs()).max()
        saturation = 2 * (sizes.sum(1) + hidden_bias.real.abs()).max()
        safe = two_flips + saturation < 0.9 * math.log(torch.finfo(dtype).max)
        return cls(weight, hidden_bias, visible_bias) if read(safe)[0] else None

    def flip_sum(self, samples: Tensor, flips: Tensor, elements: Tensor) -> Tensor:
        """See `SpinShortcuts`."""
        sums = []
        for chunk in memory.chunks(len(samples), 12 * self._hidden_bias.nbytes * len(flips), samples.device):
            down = torch.nn.functional.pad((samples[chunk] < 0).long(), (0, 1))
            ratios = self._ratios(down, _joined(*self._shares(samples[chunk])), flips % down.shape[1])
            sums.append((elements[chunk] * ratios).sum(1))
        return like(torch.cat(sums), samples.dtype)

    def metropolis(self, walkers: Tensor, sites: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        """See `SpinShortcuts`."""
        down, counts = (walkers < 0).long(), []
        for chunk in memory.chunks(len(walkers), 4 * self._hidden_bias.nbytes, walkers.device):
            shares = _joined(*self._shares(walkers[chunk]))
            counts.append(self._metropolis(down[chunk], shares, sites[:, chunk], thresholds[:, chunk]))
        return 1 - 2 * down.to(walkers.dtype), torch.cat(counts)

    def _shares(self, spins: Tensor) -> tuple[Tensor, Tensor]:
        """Return `p` and `q`."""
        angles = torch.addmm(self._hidden_bias, spins.to(self._weight.dtype), self._weight.T, beta=2, alpha=2)
        return angles.sigmoid(), angles.neg_().sigmoid_()

    @cached_property
    def _factors(self) -> Tensor:
        """What a flip does to `p` and to `q`, `(side, site, 2, n_hidden + 1)`."""
        return torch.stack([self._tables, self._tables.flip(0)], dim=2)

    def _ratios(self, down: Tensor, shares: Tensor, flips: Tensor) -> Tensor:
        """The twin of the kernel `ratios`. Two flips at a time cannot overflow."""
        ratios, shares = [], shares[:, None]
        for pair in flips.split(2, dim=1):
            for sites in pair.unbind(1):
                shares = self._factors[down[:, sites], sites].mul_(shares)
            totals = shares.sum(2, keepdim=True)
            ratios.append(totals.prod(3))
            shares = shares / totals if flips.shape[1] > 2 else shares
        return torch.cat(ratios, dim=2).prod(2)

    def _metropolis(self, down: Tensor, shares: Tensor, sites: Tensor, thresholds: Tensor) -> Tensor:
        """The kernel's twin, in few operations. It changes `down` in place, and counts each walker's moves."""
        accepted = []
        for move, threshold in zip(sites, thresholds.sqrt()[:, :, None], strict=True):
            sides = down.gather(1, move)
            new = self._factors[sides, move].prod(1).mul_(shares)
            totals = new.sum(1, keepdim=True)
            accept = totals.prod(2).abs() > threshold
            if move.shape[1] == 2:
                accept &= sides[:, :1] != sides[:, 1:]
            down.scatter_(1, move, sides ^ accept)
            shares = torch.where(accept[:, :, None], new / totals, shares)
            accepted.append(accept)
        return torch.cat(accepted, dim=1).sum(1)


class CompiledRBM(OnRungs):
    """The same formulas in fused loops, for the RBM of a space's rungs."""

    def __init__(self, plain: RBMShortcuts, values: range) -> None:
        super().__init__(values)
        self._plain, self._tables = plain, (plain._tables[:, :, :-1].contiguous(), plain._tables[:, :, -1].contiguous())

    def ratios(self, samples: Tensor, shifts: Shifts, wanted: Tensor) -> Tensor:
        from torch_prime_sr.models import _rbm_kernels

        return torch.cat(
            [_rbm_kernels.ratios(state, shifts, wanted[rows]) for rows, state in self._states(self._down(samples))]
        )

    def sweep(
        self, walkers: Tensor, shifts: Shifts, choices: Tensor, thresholds: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        from torch_prime_sr.models import _rbm_kernels

        down = self._down(walkers)
        parts = (
            _rbm_kernels.sweep(state, shifts, choices[:, rows], thresholds[:, rows])
            for rows, state in self._states(down)
        )
        accepted, logs = (torch.cat(each, dim=-1) for each in zip(*parts, strict=True))
        return (
            self._configurations(down, walkers.dtype),
            accepted,
            logs - 2 * down[:, :-1].double() @ self._plain._visible_bias.real,
        )

    def _states(self, down: Tensor) -> Iterator[tuple[slice, tuple[Tensor, ...]]]:
        for rows in memory.chunks(len(down), 4 * self._plain._hidden_bias.nbytes, down.device):
            yield rows, (down[rows], *self._plain._shares(1 - 2 * down[rows, :-1]), *self._tables)


def _joined(p: Tensor, q: Tensor) -> Tensor:
    """Return `(n, 2, n_hidden + 1)`. The visible bias acts as one more unit, with `p = 1` and `q = 0`."""
    pad = torch.nn.functional.pad
    return torch.stack([pad(p, (0, 1), value=1), pad(q, (0, 1))], dim=1)
