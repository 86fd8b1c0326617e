"""Amplitude ratios of an RBM from products of tabulated numbers.

With `θ = Wx + b` and `t = tanh θ`, flipping spins takes `θ` to `θ − d` and multiplies `cosh θ` by
`cosh d − t sinh d = p e⁻ᵈ + q eᵈ`, where `p = (1 + t) / 2` and `q = (1 − t) / 2`. The second form is used, with `p` and
`q` kept apart: it has no subtraction, so it stays exact where `t` would round to ±1. After a move, `p` and `q` are the
two terms divided by their sum.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torch_prime_sr._runtime import memory
from torch_prime_sr._runtime.precision import like, widest_float
from torch_prime_sr._runtime.transfers import read


def use_kernels(device: torch.device) -> bool:
    """Return whether the fused Numba loops serve this device."""
    return device.type == "cpu"


class RBMShortcuts:
    """`SpinShortcuts` for `weight`, `(n_hidden, n_sites)`, and the two biases."""

    def __init__(self, weight: Tensor, hidden_bias: Tensor, visible_bias: Tensor) -> None:
        self._weight, self._hidden_bias = weight, hidden_bias
        # Entry [0] is what flipping a spin of +1 does to p, and [1] what it does to q; for a spin of -1 they swap.
        # A last row of ones serves the padding, -1.
        exponents = torch.nn.functional.pad(2 * torch.cat([weight, visible_bias[None]]).T, (0, 0, 0, 1))
        self._tables = tables = torch.stack([-exponents, exponents]).exp_()
        self._hidden = tables[:, :, :-1].contiguous()
        self._visible = tables[:, :, -1].contiguous()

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
        fused = use_kernels(samples.device) and flips.shape[1] <= 2
        row_bytes = 4 * self._hidden[0, 0].nbytes * (1 if fused else 3 * len(flips))
        sums = []
        for chunk in memory.chunks(len(samples), row_bytes, samples.device):
            down, p, q = self._state(samples[chunk])
            if fused:
                from torch_prime_sr.models import _rbm_kernels

                ratios = _rbm_kernels.flip_ratios(down, p, q, self._hidden, self._visible, flips, elements[chunk] != 0)
            else:
                ratios = self._ratios(down, _joined(p, q), flips % down.shape[1])
            sums.append((elements[chunk] * ratios).sum(1))
        return like(torch.cat(sums), samples.dtype)

    def metropolis(self, walkers: Tensor, sites: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        """See `SpinShortcuts`."""
        results = []
        for chunk in memory.chunks(len(walkers), 4 * self._hidden[0, 0].nbytes, walkers.device):
            down, p, q = self._state(walkers[chunk])
            moves = sites[:, chunk], thresholds[:, chunk]
            if use_kernels(walkers.device):
                from torch_prime_sr.models import _rbm_kernels

                accepted = _rbm_kernels.metropolis(down, p, q, self._hidden, self._visible, *moves)
            else:
                accepted = self._metropolis(down, _joined(p, q), *moves)
            results.append((1 - 2 * down[:, :-1].to(walkers.dtype), accepted))
        moved, counts = zip(*results, strict=True)
        return torch.cat(moved), torch.cat(counts)

    def _state(self, spins: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return 1 where a spin is -1, `(n, n_sites + 1)` with a column for the padding, then `p` and `q`."""
        angles = torch.addmm(self._hidden_bias, spins.to(self._weight.dtype), self._weight.T, beta=2, alpha=2)
        return torch.nn.functional.pad((spins < 0).long(), (0, 1)), angles.sigmoid(), angles.neg_().sigmoid_()

    @cached_property
    def _factors(self) -> Tensor:
        """What a flip does to `p` and to `q`, `(side, site, 2, n_hidden + 1)`."""
        return torch.stack([self._tables, self._tables.flip(0)], dim=2)

    def _ratios(self, down: Tensor, shares: Tensor, flips: Tensor) -> Tensor:
        """The twin of the kernel `flip_ratios`, for sets of any size. Two flips at a time cannot overflow."""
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


def _joined(p: Tensor, q: Tensor) -> Tensor:
    """Return `(n, 2, n_hidden + 1)`. The visible bias acts as one more unit, with `p = 1` and `q = 0`."""
    pad = torch.nn.functional.pad
    return torch.stack([pad(p, (0, 1), value=1), pad(q, (0, 1))], dim=1)
