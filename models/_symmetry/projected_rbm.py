"""The compiled twin of the updates of an RBM that is summed over its images, and that sum's derivatives.

With `θ = Wx + b` and `u = exp(−2θ)`, an image's amplitude is `c Πₖ (1 + uₖ)`, where `c ∝ exp(Σₖ θₖ + a·x)`. Flipping a
spin multiplies each `u`, and `c`, by a tabulated number, so that a walker needs no exponential at all.
"""

import math

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import memory
from torch_prime_sr._devices.precision import like, widest_float
from torch_prime_sr._jacobian.blocks import Block, DenseBlock, LinearBlock, as_real, factors_pay
from torch_prime_sr._updates.jumps import Terms, Walkers
from torch_prime_sr.models._rbm.model import RBM, log_cosh
from torch_prime_sr.models._rbm.rungs import Rungs
from torch_prime_sr.models._rbm.updates import Weights
from torch_prime_sr.models._sums import signed_sum
from torch_prime_sr.models._symmetry.updates import Images
from torch_prime_sr.spaces._shifts import Shifts


class ProjectedRBM:
    """The `CompiledLoops` of `Σ_g factors[g] ψ_rbm(image g of x)`, at the present parameters."""

    def __init__(self, rbm: RBM, group: Images, factors: Tensor, rungs: Rungs) -> None:
        self._rungs, values, images = rungs, rungs.values, group.modes
        signs = (
            torch.ones(len(images), dtype=torch.float64, device=images.device) if group.signs is None else group.signs
        )
        self._is_complex = rbm.weight.is_complex() or factors.is_complex()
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

    @staticmethod
    def fits(rbm: RBM, group: Images, rungs: Rungs) -> bool:
        """Return whether the tables fit into the memory budget."""
        n_bytes = 32 * (rbm.n_sites * rungs.per_mode + 1) * (len(rbm.weight) + 1) * len(group.modes)
        return n_bytes <= memory.budget(rbm.weight.device)

    @staticmethod
    def stays_in_range(rbm: RBM, rungs: Rungs) -> bool:
        """Return whether no partial product of an amplitude can overflow."""
        weight, hidden, visible = (each.real for each in rbm.of_rungs(rungs.values))
        if not weight.isfinite().all():
            return False
        # Both bound Σₖ |Wₖ·x|. A partial product of an amplitude lies within the exponential of that.
        largest = min(weight.abs().sum(), math.sqrt(weight.numel()) * torch.linalg.matrix_norm(weight, 2))
        reach = 2 * (largest + hidden.abs().sum()) + visible.abs().sum() + len(hidden) * math.log(2)
        limit = 0.9 * math.log(torch.finfo(torch.float64).max)
        # The twin in torch must exist too. Its own bound is at most four times this one.
        return bool(4 * reach < limit or (reach < limit and Weights.if_in_range(weight, hidden, visible, 1)))

    def ratios(self, samples: Tensor, shifts: Shifts, wanted: Tensor) -> Tensor:
        from torch_prime_sr.models._symmetry import kernels

        ratios = kernels.ratios(self._rungs.down(samples), self._all_up, self._tables, shifts, wanted)
        return ratios if self._is_complex else ratios.real

    def sweep(
        self, walkers: Tensor, shifts: Shifts, choices: Tensor, thresholds: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        from torch_prime_sr.models._symmetry import kernels

        down = self._rungs.down(walkers)
        accepted, logs = kernels.sweep(down, self._all_up, self._tables, shifts, choices, thresholds)
        return self._rungs.configurations(down, walkers.dtype), accepted, logs

    def can_walk(self, shifts: Shifts) -> bool:
        return True

    def walk(self, terms: Terms, shifts: Shifts, walkers: Walkers) -> None:
        from torch_prime_sr._kernels.lanes import run_on_blocks
        from torch_prime_sr.models._symmetry import kernels

        shared = self._all_up.numpy(), self._tables.numpy(), terms
        run_on_blocks(kernels.walk, shared, self._rungs.down(walkers.configurations), *walkers)

    def shares(self, spins: Tensor) -> Tensor:
        """Return what `_shares` does."""
        from torch_prime_sr.models._symmetry import kernels

        return kernels.shares(self._rungs.down(spins), self._all_up, self._tables)


def projected_jacobian(
    rbm: RBM, group: Images, factors: Tensor, spins: Tensor, compiled: ProjectedRBM | None
) -> list[Block]:
    """The RBM's layer meets a sample once in each image, and its gradient there has that image's share of ψ."""

    def as_rows(parts: Tensor) -> Tensor:
        """Turn holomorphic derivatives, `(n, 2 parts, ...)`, into torch's gradients of each part of log ψ."""
        dtype = rbm.weight.dtype
        if not dtype.is_complex:
            return (parts.flatten(0, 1) if factors.is_complex() else parts[:, 0]).to(dtype)
        real, imaginary = parts.unbind(1)
        rows = torch.complex(real, -imaginary), torch.complex(imaginary, real)
        return torch.stack(rows, dim=1).flatten(0, 1).to(dtype)

    n_images, pieces = len(group.modes), list[tuple[Tensor, ...]]()
    keeps_factors = factors_pay(n_images, *rbm.weight.shape)
    n_bytes = n_images * (128 * (len(rbm.weight) + 1) + 24 * rbm.n_sites)
    for chunk in memory.chunks(len(spins), n_bytes, spins.device):
        inputs = rbm.inputs.of(group.of(spins[chunk].to(widest_float(spins.device))))
        shares = _shares(rbm, inputs, factors) if compiled is None else compiled.shares(spins[chunk])
        if keeps_factors:
            gradients = as_rows(shares[:, :, :-1].mT)
            inputs_by_row = inputs.to(gradients.dtype).repeat_interleave(len(gradients) // len(inputs), dim=0)
            pieces.append((as_rows(shares[:, :, -1] @ inputs), inputs_by_row, gradients))
        else:
            sums = (shares.flatten(1, 2) @ inputs).unflatten(1, (2, -1))
            columns = sums[:, :, -1], sums[:, :, :-1].flatten(2), shares[:, :, :-1].sum(3)
            pieces.append((as_rows(torch.cat(columns, dim=2)),))
    dense, *layer_factors = (torch.cat(each) for each in zip(*pieces, strict=True))
    layer = rbm.weight, rbm.hidden_bias
    if layer_factors:
        return [
            DenseBlock((rbm.visible_bias,), as_real(dense).flatten(1)),
            LinearBlock(layer, layer_factors[0], layer_factors[1]),
        ]
    return [DenseBlock((rbm.visible_bias, *layer), as_real(dense).flatten(1))]


def _shares(rbm: RBM, inputs: Tensor, factors: Tensor) -> Tensor:
    """Return each image's share of ψ times tanh θ, and last the share alone, `(n, 2 parts, n_hidden + 1, n_images)`."""
    weight, hidden, visible = (
        like(each.detach(), inputs.dtype) for each in (rbm.weight, rbm.hidden_bias, rbm.visible_bias)
    )
    inputs = inputs.to(weight.dtype)
    angles = nn.functional.linear(inputs, weight, hidden)
    logs = inputs @ visible + log_cosh(angles).sum(2)
    sign, log_sum = signed_sum(factors, logs)
    # Where ψ vanishes, so do all shares.
    shares = factors * (logs - log_sum.nan_to_num(neginf=math.inf)[:, None]).exp() / sign[:, None]
    shares = nn.functional.pad(angles.tanh(), (0, 1), value=1) * shares[..., None]
    return torch.view_as_real(shares.to(inputs.dtype.to_complex())).permute(0, 3, 2, 1)
