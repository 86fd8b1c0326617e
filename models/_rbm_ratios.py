"""Amplitude ratios of an RBM from products of tabulated numbers.

With `θ = Wx + b` and `t = tanh θ`, flipping spins takes `θ` to `θ − d` and multiplies `cosh θ` by
`cosh d − t sinh d = p e⁻ᵈ + q eᵈ`, where `p = (1 + t) / 2` and `q = (1 − t) / 2`. The second form is used, with `p` and
`q` kept apart: it has no subtraction, so it stays exact where `t` would round to ±1. After a move, `p` and `q` are the
two terms divided by their sum.
"""

import math

import torch
from torch import Tensor

from torch_prime_sr._runtime import memory
from torch_prime_sr._runtime.precision import like, widest_float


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
        tables = torch.stack([-exponents, exponents]).exp_()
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
        return cls(weight, hidden_bias, visible_bias) if safe else None

    def flip_sum(self, samples: Tensor, flips: Tensor, elements: Tensor) -> Tensor:
        """See `SpinShortcuts`."""
        fused = use_kernels(samples.device) and flips.shape[1] <= 2
        row_bytes = 4 * self._hidden[0, 0].nbytes * (1 if fused else 2 * len(flips))
        sums = []
        for chunk in memory.chunks(len(samples), row_bytes, samples.device):
            down, p, q = self._state(samples[chunk])
            if fused:
                from torch_prime_sr.models import _rbm_kernels

                ratios = _rbm_kernels.flip_ratios(down, p, q, self._hidden, self._visible, flips, elements[chunk] != 0)
            else:
                ratios = self._flip(down, p[:, None], q[:, None], flips.expand(len(down), -1, -1))[0]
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
                accepted = self._metropolis(down, p, q, *moves)
            results.append((1 - 2 * down[:, :-1].to(walkers.dtype), accepted))
        moved, counts = zip(*results, strict=True)
        return torch.cat(moved), torch.cat(counts)

    def _state(self, spins: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return 1 where a spin is -1, `(n, n_sites + 1)` with a column for the padding, then `p` and `q`."""
        angles = torch.addmm(self._hidden_bias, spins.to(self._weight.dtype), self._weight.T, beta=2, alpha=2)
        return torch.nn.functional.pad((spins < 0).long(), (0, 1)), angles.sigmoid(), angles.neg_().sigmoid_()

    def _flip(self, down: Tensor, p: Tensor, q: Tensor, flips: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the ratios for `flips`, `(n, n_terms, width)`, and the `p` and `q` that follow each."""
        ratios = torch.ones_like(p[:, :, 0])
        for sites in (flips % down.shape[1]).unbind(2):
            side = down.gather(1, sites)
            p, q = p * self._hidden[side, sites], q * self._hidden[1 - side, sites]
            total = p + q
            p, q = p / total, q / total
            ratios = ratios * (total.prod(2) * self._visible[side, sites])
        return ratios, p, q

    def _metropolis(self, down: Tensor, p: Tensor, q: Tensor, sites: Tensor, thresholds: Tensor) -> Tensor:
        """The kernel's twin in torch. It changes `down` in place, and returns the numbers of accepted moves."""
        accepted = torch.zeros_like(down[:, 0])
        p, q = p[:, None], q[:, None]
        for move, threshold in zip(sites, thresholds, strict=True):
            ratios, new_p, new_q = self._flip(down, p, q, move[:, None])
            before = down.gather(1, move)
            accept = ratios[:, 0].abs().square() > threshold
            if move.shape[1] == 2:
                accept &= before[:, 0] != before[:, 1]
            down.scatter_(1, move, before ^ accept[:, None])
            p, q = torch.where(accept[:, None, None], new_p, p), torch.where(accept[:, None, None], new_q, q)
            accepted += accept
        return accepted
