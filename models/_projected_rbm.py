"""The amplitude ratios and derivatives of an RBM that is summed over its images, on the CPU.

With `θ = Wx + b` and `u = exp(−2θ)`, an image's amplitude is `c Πₖ (1 + uₖ)`, where `c ∝ exp(Σₖ θₖ + a·x)`. Flipping a
spin multiplies each `u`, and `c`, by a tabulated number, so that a walker needs no exponential at all.
"""

import math

import torch
from torch import Tensor

from torch_prime_sr._devices import memory
from torch_prime_sr._jacobian.blocks import Block, DenseBlock, LinearBlock, as_real, factors_pay
from torch_prime_sr.models import _rbm_ratios
from torch_prime_sr.models._rbm import RBM
from torch_prime_sr.models._rungs import OnRungs
from torch_prime_sr.spaces._shifts import Shifts


class ProjectedRBM(OnRungs):
    """The shortcuts of `Σ_g factors[g] ψ_rbm(signs[g] · x[images[g]])`, at the present parameters."""

    def __init__(self, rbm: RBM, images: Tensor, signs: Tensor, factors: Tensor, values: range) -> None:
        super().__init__(values)
        self._rbm, self._images, self._signs = rbm, images, signs
        self._is_complex = rbm.weight.is_complex() or bool((factors != 1).any())
        weight, hidden, visible = (each.to(torch.complex128) for each in rbm.of_rungs(values))
        # Turning a spin over also reverses the order of its rungs.
        order = torch.arange(len(values) - 1, device=images.device)
        images = (
            images[:, :, None] * len(order) + torch.where(signs[:, None, None] > 0, order, order.flip(0))
        ).flatten(1)
        # The logarithms of all `u`, and last of `c`, are `slopes @ x + offsets`.
        slopes = torch.cat([-2 * weight, (weight.sum(0) + visible)[None]])
        offsets = torch.cat([-2 * hidden, hidden.sum()[None] - len(hidden) * math.log(2)])
        all_up = (offsets[:, None] + slopes.sum(1, keepdim=True) * signs).exp()
        all_up[-1] *= factors
        # Entry [0] is what flipping a spin of +1 does, and [1] a spin of -1. A last site of ones serves the padding.
        changes = torch.nn.functional.pad(torch.stack([-2 * slopes, 2 * slopes]), (0, 1)).exp()
        by_site = torch.view_as_real(changes).permute(3, 1, 0, 2).flatten(2)
        sites = torch.nn.functional.pad(images.argsort(1), (0, 1), value=images.shape[1]).T
        # Images run along the last axis, with real and imaginary parts apart, so that the kernels' loops vectorise.
        self._tables = by_site.new_empty(2, len(sites), 2, len(slopes), len(images))
        for side, site in ((side, site) for side in (0, 1) for site in range(len(sites))):
            columns = ((signs < 0) ^ side) * len(sites) + sites[site]
            torch.index_select(by_site, 2, columns, out=self._tables[side, site])
        self._all_up = torch.stack([all_up.real, all_up.imag])

    @classmethod
    def if_safe(
        cls, rbm: RBM, images: Tensor, spin_inversion: bool, factors: Tensor, values: range
    ) -> "ProjectedRBM | None":
        """Return the shortcuts, unless the tables do not fit, or a product could leave the floating-point range."""
        device, n_sites = rbm.weight.device, images.shape[1]
        n_bytes = 32 * (n_sites * (len(values) - 1) + 1) * (len(rbm.weight) + 1) * len(factors)
        if not _rbm_ratios.use_kernels(device) or n_bytes > memory.budget(device) or rbm.n_sites != n_sites:
            return None
        weight, hidden, visible = (each.real for each in rbm.of_rungs(values))
        if not weight.isfinite().all():
            return None
        # Both bound Σₖ |Wₖ·x|. A partial product of an amplitude lies within the exponential of that.
        largest = min(weight.abs().sum(), math.sqrt(weight.numel()) * torch.linalg.matrix_norm(weight, 2))
        reach = 2 * (largest + hidden.abs().sum()) + visible.abs().sum() + len(hidden) * math.log(2)
        if not reach < 0.9 * math.log(torch.finfo(torch.float64).max):
            return None
        signs = torch.ones(len(factors), dtype=torch.float64, device=device)
        signs[len(images) :] = -1
        return cls(rbm, images.repeat(1 + spin_inversion, 1), signs, factors, values)

    def ratios(self, samples: Tensor, shifts: Shifts, wanted: Tensor) -> Tensor:
        from torch_prime_sr.models import _projected_kernels

        ratios = _projected_kernels.ratios(self._down(samples), self._all_up, self._tables, shifts, wanted)
        return ratios if self._is_complex else ratios.real

    def sweep(
        self, walkers: Tensor, shifts: Shifts, choices: Tensor, thresholds: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        from torch_prime_sr.models import _projected_kernels

        down = self._down(walkers)
        accepted, logs = _projected_kernels.sweep(down, self._all_up, self._tables, shifts, choices, thresholds)
        return self._configurations(down, walkers.dtype), accepted, logs

    def jacobian_blocks(self, spins: Tensor) -> list[Block]:
        """The RBM's layer meets a sample once in each image, and its gradient there has that image's share of ψ."""
        from torch_prime_sr.models import _projected_kernels

        rbm, n_images = self._rbm, len(self._images)
        keeps_factors = factors_pay(n_images, *rbm.weight.shape)
        pieces: list[tuple[Tensor, ...]] = []
        for chunk in memory.chunks(len(spins), 8 * self._all_up.nbytes + 24 * self._images.numel(), spins.device):
            # `(n, 2 parts, n_hidden + 1, n_images)`: each share times tanh θ, and last the share alone.
            shares = _projected_kernels.shares(self._down(spins[chunk]), self._all_up, self._tables)
            inputs = rbm.inputs.of(spins[chunk].double()[:, self._images] * self._signs[:, None])
            if keeps_factors:
                gradients = self._as_rows(shares[:, :, :-1].mT)
                inputs_by_row = inputs.to(gradients.dtype).repeat_interleave(len(gradients) // len(inputs), dim=0)
                pieces.append((self._as_rows(shares[:, :, -1] @ inputs), inputs_by_row, gradients))
            else:
                sums = (shares.flatten(1, 2) @ inputs).unflatten(1, (2, -1))
                columns = sums[:, :, -1], sums[:, :, :-1].flatten(2), shares[:, :, :-1].sum(3)
                pieces.append((self._as_rows(torch.cat(columns, dim=2)),))
        dense, *factors = (torch.cat(each) for each in zip(*pieces, strict=True))
        layer = rbm.weight, rbm.hidden_bias
        if factors:
            return [
                DenseBlock((rbm.visible_bias,), as_real(dense).flatten(1)),
                LinearBlock(layer, factors[0], factors[1]),
            ]
        return [DenseBlock((rbm.visible_bias, *layer), as_real(dense).flatten(1))]

    def _as_rows(self, parts: Tensor) -> Tensor:
        """Turn holomorphic derivatives, `(n, 2 parts, ...)`, into torch's gradients of each part of log ψ."""
        dtype = self._rbm.weight.dtype
        if not dtype.is_complex:
            return (parts.flatten(0, 1) if self._is_complex else parts[:, 0]).to(dtype)
        real, imaginary = parts.unbind(1)
        rows = torch.complex(real, -imaginary), torch.complex(imaginary, real)
        return torch.stack(rows, dim=1).flatten(0, 1).to(dtype)
