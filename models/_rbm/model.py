"""Restricted Boltzmann machines, plain and symmetric."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import memory
from torch_prime_sr._devices.constants import placed
from torch_prime_sr._input import checks
from torch_prime_sr._jacobian.blocks import Block, DenseBlock, LinearBlock, as_real
from torch_prime_sr._kernels.switch import use_kernels
from torch_prime_sr._lattices.groups import checked_group
from torch_prime_sr._lattices.lattice import Lattice, checked_lattice
from torch_prime_sr._updates.base import CompiledUpdates
from torch_prime_sr._updates.spin_shortcuts import ShortcutsOfUpdates
from torch_prime_sr._wavefunctions import fast_paths
from torch_prime_sr.models._inputs import Inputs
from torch_prime_sr.models._rbm.rungs import Rungs
from torch_prime_sr.models._rbm.updates import CompiledRBM, RBMUpdates, Weights
from torch_prime_sr.protocols import SpinShortcuts, Updates
from torch_prime_sr.spaces import Space
from torch_prime_sr.spaces._base import SPIN_HALF

_INITIAL_SCALE = 0.01


def log_cosh(values: Tensor) -> Tensor:
    """Return log cosh without overflow. Reflecting, where others take `abs`, keeps it right for complex values."""
    reflected = torch.where(values.real < 0, -values, values)
    return reflected + torch.log1p(torch.exp(-2 * reflected)) - math.log(2)


class _Boltzmann(nn.Module):
    """The base of `RBM` and `SymmetricRBM`: everything that can be computed from the weights of a plain RBM."""

    n_sites: int
    inputs = Inputs()
    # Only declared, since a subclass that replaces a method of this class loses its fast paths.
    _expanded: Callable[[], tuple[Tensor, Tensor, Tensor]]

    def forward(self, spins: Tensor) -> Tensor:
        """Return log ψ, `(n,)`, for configurations `(n, n_sites)`."""
        self._check_shape(spins)
        weight, hidden_bias, visible_bias = self._expanded()
        inputs = self.inputs.of(spins).to(weight.dtype)
        return inputs @ visible_bias + log_cosh(nn.functional.linear(inputs, weight, hidden_bias)).sum(-1)

    def updates(self, x: Tensor, space: Space | None = None) -> Updates | None:
        """Return the fast `protocols.Updates` at the configurations `x`, or None if the weights could overflow them."""
        return self._updates(x, space)

    def spin_shortcuts(self) -> SpinShortcuts | None:
        """Return this model's fast updates for spins ½ in the form of `protocols.SpinShortcuts`, or None."""
        return ShortcutsOfUpdates.of(self, self._updates, self.n_sites)

    def _updates(self, x: Tensor, space: Space | None) -> RBMUpdates | CompiledUpdates | None:
        space = space or self.inputs.space
        self._check_shape(x)
        if space is None:
            rungs, reach = None, x.abs().max().clamp(min=1)
            weights = Weights.if_in_range(*self.of_rungs(SPIN_HALF), reach)
        else:
            rungs, weights = Rungs(space.values), Weights.if_in_range(*self.of_rungs(space.values), 1)
        if weights is None:
            say_weights_are_large(self)
            return None
        plain = partial(RBMUpdates, self, x, weights, rungs)
        return CompiledUpdates(CompiledRBM(weights, rungs), plain) if rungs and use_kernels(x.device) else plain()

    def _check_shape(self, spins: Tensor) -> None:
        if spins.shape[-1] != self.n_sites:
            raise ValueError(f"This RBM has {self.n_sites} sites, but the samples have shape {tuple(spins.shape)}.")

    def allow_phases(self) -> None:
        for name, each in list(self.named_parameters(recurse=False)):
            setattr(self, name, nn.Parameter(each.detach().to(each.dtype.to_complex()), each.requires_grad))

    def of_rungs(self, values: range) -> tuple[Tensor, Tensor, Tensor]:
        """Return the weights, hidden biases and visible biases of this ψ, up to a factor, as an RBM of ±1 inputs.

        Each mode has one such input, or rung, for each step between two neighbouring `values`.
        """
        weight, hidden_bias, visible_bias = (each.detach() for each in self._expanded())
        own = self.inputs.space
        if values == SPIN_HALF or (own and own.values == values and self.inputs.n_features == len(values) - 1):
            return weight, hidden_bias, visible_bias
        table = self.inputs.of(placed(list, weight.real, values)[:, None]).to(weight.dtype)
        by_level = torch.cat([weight, visible_bias[None]]).unflatten(1, (self.n_sites, -1)) @ table.T
        halves = by_level.diff(dim=2).flatten(1) / -2
        return halves[:-1], hidden_bias + (by_level[:-1, :, 0] + by_level[:-1, :, -1]).sum(1) / 2, halves[-1]


class RBM(_Boltzmann):
    """A restricted Boltzmann machine, `log ψ(x) = a·x + Σₖ log cosh(bₖ + Wₖ·x)`, after Carleo and Troyer (2017).

    Args:
        n_sites: The number of spins, or any `Space`. A space gives each mode an input per step between levels, up to 4.
        alpha: The hidden-unit density, which is the number of hidden units per mode.
        dtype: The parameters' dtype, real or complex.
        node: Whether ψ starts with a change of sign, as an excited state should. It needs a complex dtype.

    Example:
        >>> RBM(4, alpha=2)(torch.ones(3, 4, dtype=torch.float64)).shape
        torch.Size([3])
    """

    def __init__(
        self, n_sites: int | Space, alpha: float = 5, dtype: torch.dtype = torch.float64, *, node: bool = False
    ) -> None:
        super().__init__()
        self.inputs = Inputs(n_sites if isinstance(n_sites, Space) else None)
        self.n_sites = n_sites = n_sites.n_modes if isinstance(n_sites, Space) else checks.n_sites("n_sites", n_sites)
        n_hidden = max(round(checks.positive("alpha", alpha) * n_sites), 1)
        self.weight = _initial(dtype, n_hidden, n_sites * self.inputs.n_features)
        self.hidden_bias = _initial(dtype, n_hidden)
        self.visible_bias = _initial(dtype, self.weight.shape[1])
        if checks.flag("node", node):
            _give_node(self.weight, self.hidden_bias)

    def _expanded(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.weight, self.hidden_bias, self.visible_bias

    def site_permutations(self) -> Tensor:
        return torch.empty(0, self.n_sites, dtype=torch.long, device="cpu")

    def jacobian_blocks(self, spins: Tensor) -> list[Block]:
        spins = self.inputs.of(spins).to(self.weight.dtype, copy=True)
        gradients = _as_rows(nn.functional.linear(spins, self.weight, self.hidden_bias).tanh_())
        inputs = spins.repeat_interleave(2, dim=0) if spins.is_complex() else spins
        return [
            LinearBlock((self.weight, self.hidden_bias), inputs[:, None], gradients[:, None]),
            DenseBlock((self.visible_bias,), as_real(_as_rows(spins)).flatten(1)),
        ]


class SymmetricRBM(_Boltzmann):
    """An RBM that is invariant under a symmetry group. Its hidden units are all the group's images of a few filters.

    Args:
        lattice: The lattice, which gives the sites and the default symmetries.
        alpha: The number of hidden units per spin, rounded so that the number of filters is whole.
        dtype: The parameters' dtype, real or complex.
        symmetries: A group of permutations of the sites, `(n_symmetries, n_sites)`. By default the lattice's
            translations, or its point group if it has open boundaries.
        space: The Hilbert space, to give each mode several inputs as in `RBM`. By default one input for each site.

    Example:
        >>> SymmetricRBM(Lattice.square(4), alpha=2).filters.shape
        torch.Size([2, 16])
    """

    _images: Tensor
    _orbits: Tensor
    _sites: Tensor | None = None

    def __init__(
        self,
        lattice: Lattice,
        alpha: float = 5,
        dtype: torch.dtype = torch.float64,
        *,
        symmetries: Tensor | None = None,
        space: Space | None = None,
    ) -> None:
        super().__init__()
        self.inputs = Inputs.on(checked_lattice(lattice), space)
        self.n_sites = lattice.n_sites if space is None else space.n_modes
        if symmetries is None:
            symmetries = lattice.translations()
            symmetries = symmetries if len(symmetries) > 1 else lattice.point_group()
        self._sites = checked_group(symmetries, lattice.n_sites)
        images = self.inputs.columns(self._sites)
        orbits = images.amin(0).unique(return_inverse=True)[1]
        n_filters = max(round(checks.positive("alpha", alpha) * self.n_sites / len(images)), 1)
        self.filters = _initial(dtype, n_filters, images.shape[1])
        self.hidden_bias = _initial(dtype, n_filters)
        self.visible_bias = _initial(dtype, int(orbits.max()) + 1)
        self.register_buffer("_images", images.to(self.filters.device), persistent=False)
        self.register_buffer("_orbits", orbits.to(self.filters.device), persistent=False)

    def site_permutations(self) -> Tensor:
        return self._images if self._sites is None else self._sites

    def _expanded(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the plain RBM's parameters, with each filter's images side by side."""
        weight = self.filters.index_select(1, self._images.flatten()).view(-1, self.filters.shape[1])
        return weight, self.hidden_bias.repeat_interleave(len(self._images)), self.visible_bias[self._orbits]

    def jacobian_blocks(self, spins: Tensor) -> list[Block]:
        weight, hidden_bias, _ = self._expanded()
        # Samples run along the last axis here, so that permuting sites moves whole rows.
        spins = self.inputs.of(spins).to(weight.dtype).T.contiguous()
        activations = torch.addmm(hidden_bias[:, None], weight, spins).tanh_().unflatten(0, (len(self.filters), -1))
        for_filters, sources = spins.new_zeros(len(self.filters), *spins.shape), self._images.argsort(1)
        if spins.is_cpu:  # One image at a time stays in the cache. A GPU is better served by a few large operations.
            for image, rows in enumerate(sources):
                for_filters.addcmul_(activations[:, image, None], spins.index_select(0, rows))
        else:
            for run in memory.chunks(len(sources), 2 * spins.nbytes, spins.device):
                for_filters += torch.einsum("fgn,gin->fin", activations[:, run], spins[sources[run]])
        for_visible = spins.new_zeros(len(self.visible_bias), spins.shape[1]).index_add_(0, self._orbits, spins)
        rows = _as_rows(torch.cat([for_filters.flatten(0, 1), activations.sum(1), for_visible]).T.contiguous())
        return [DenseBlock((self.filters, self.hidden_bias, self.visible_bias), as_real(rows).flatten(1))]


def say_weights_are_large(model: nn.Module) -> None:
    """Warn once that an RBM's products could overflow. Weights that are not finite are reported where they arose."""
    if all(parameter.isfinite().all() for parameter in model.parameters()):
        fast_paths.say_lost(
            model,
            "its weights are so large that a product over the hidden units could overflow",
            "If training made them so, check that it is stable, or use fewer hidden units",
        )


@torch.no_grad()
def _give_node(weight: Tensor, hidden_bias: Tensor) -> None:
    """Turn the first hidden unit into a sinh, whose phase goes all the way round.

    A nearly real ψ can only change a sign through zero, where that state stops being sampled, and may never return.
    """
    if not weight.is_complex():
        raise ValueError("A node needs complex parameters. Pass dtype=torch.complex128.")
    weight[0] /= weight[0].norm()
    hidden_bias[0] += 0.5j * math.pi


@torch.no_grad()
def widen_if_untrained(rbm: RBM) -> None:
    """Scale an RBM's first weights up, so that its images under a group differ, and do not cancel in a projection.

    The spread of an angle is 0.8 for 128 weights. It falls from there, so that log ψ stays as smooth on more sites.
    """
    spread = 0.8 * min(128 / rbm.weight.numel(), 1) ** 0.25 / math.sqrt(rbm.weight.shape[1])
    if spread > _INITIAL_SCALE and all(each.abs().max() < 5 * _INITIAL_SCALE for each in rbm.parameters()):
        for parameter in rbm.parameters():
            parameter.mul_(spread / _INITIAL_SCALE)


def _initial(dtype: torch.dtype, *shape: int) -> nn.Parameter:
    if dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        raise ValueError(f"dtype must be torch.float32, float64, complex64 or complex128, got {dtype!r}.")
    return nn.Parameter(_INITIAL_SCALE * torch.randn(shape, dtype=dtype))


def _as_rows(derivatives: Tensor) -> Tensor:
    """Turn holomorphic derivatives, `(n, d)`, into torch's gradients of the real and imaginary part, `(2n, d)`."""
    if not derivatives.is_complex():
        return derivatives
    return torch.stack([derivatives.conj(), 1j * derivatives.conj()], dim=1).flatten(0, 1)
