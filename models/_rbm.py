"""Restricted Boltzmann machines, plain and symmetric."""

import math

import torch
from torch import Tensor, nn

from torch_prime_sr._geometry.groups import checked_group
from torch_prime_sr._geometry.lattice import Lattice, checked_lattice
from torch_prime_sr._jacobian.blocks import Block, DenseBlock, LinearBlock, as_real
from torch_prime_sr._runtime import checks
from torch_prime_sr.models._rbm_ratios import RBMShortcuts

_INITIAL_SCALE = 0.01


def log_cosh(values: Tensor) -> Tensor:
    """Return log cosh without overflow. Reflecting, where others take `abs`, keeps it right for complex values."""
    reflected = torch.where(values.real < 0, -values, values)
    return reflected + torch.log1p(torch.exp(-2 * reflected)) - math.log(2)


class RBM(nn.Module):
    """`log ψ(x) = a·x + Σₖ log cosh(bₖ + Wₖ·x)`, after Carleo and Troyer (2017).

    Args:
        n_sites: The number of spins.
        alpha: Hidden units for each spin.
        dtype: The parameters' dtype, real or complex.
        node: Whether ψ starts with a change of sign, as an excited state should. It needs a complex dtype.

    Example:
        >>> RBM(4, alpha=2)(torch.ones(3, 4, dtype=torch.float64)).shape
        torch.Size([3])
    """

    def __init__(
        self, n_sites: int, alpha: float = 5, dtype: torch.dtype = torch.float64, *, node: bool = False
    ) -> None:
        super().__init__()
        self.n_sites = checks.integer("n_sites", n_sites)
        n_hidden = max(round(checks.positive("alpha", alpha) * n_sites), 1)
        self.weight = _initial(dtype, n_hidden, n_sites)
        self.hidden_bias = _initial(dtype, n_hidden)
        self.visible_bias = _initial(dtype, n_sites)
        if checks.flag("node", node):
            _give_node(self.weight, self.hidden_bias)

    def forward(self, spins: Tensor) -> Tensor:
        """Return log ψ, `(n,)`, for spins `(n, n_sites)`."""
        return _log_psi(spins, self.weight, self.hidden_bias, self.visible_bias)

    def spin_shortcuts(self) -> RBMShortcuts | None:
        """Return cheap amplitude ratios for the present parameters, or None if those could overflow."""
        return RBMShortcuts.if_safe(self.weight, self.hidden_bias, self.visible_bias)

    def site_permutations(self) -> Tensor:
        return torch.empty(0, self.n_sites, dtype=torch.long, device="cpu")

    def jacobian_blocks(self, spins: Tensor) -> list[Block]:
        spins = spins.to(self.weight.dtype, copy=True)
        gradients = _as_rows(nn.functional.linear(spins, self.weight, self.hidden_bias).tanh_())
        inputs = spins.repeat_interleave(2, dim=0) if spins.is_complex() else spins
        return [
            LinearBlock((self.weight, self.hidden_bias), inputs[:, None], gradients[:, None]),
            DenseBlock((self.visible_bias,), as_real(_as_rows(spins)).flatten(1)),
        ]


class SymmetricRBM(nn.Module):
    """An `RBM` whose hidden units are a few filters, each in all its images under a group, so that ψ is invariant.

    Args:
        lattice: The sites.
        alpha: Hidden units for each spin, rounded to a whole number of filters.
        dtype: The parameters' dtype, real or complex.
        symmetries: A group of permutations, `(n_symmetries, n_sites)`. By default the lattice's translations, or its
            point group if it is open.

    Example:
        >>> SymmetricRBM(Lattice.square(4), alpha=2).filters.shape
        torch.Size([2, 16])
    """

    _images: Tensor
    _orbits: Tensor

    def __init__(
        self,
        lattice: Lattice,
        alpha: float = 5,
        dtype: torch.dtype = torch.float64,
        *,
        symmetries: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.n_sites = checked_lattice(lattice).n_sites
        if symmetries is None:
            symmetries = lattice.translations()
            symmetries = symmetries if len(symmetries) > 1 else lattice.point_group()
        images = checked_group(symmetries, self.n_sites)
        orbits = images.amin(0).unique(return_inverse=True)[1]
        n_filters = max(round(checks.positive("alpha", alpha) * self.n_sites / len(images)), 1)
        self.filters = _initial(dtype, n_filters, self.n_sites)
        self.hidden_bias = _initial(dtype, n_filters)
        self.visible_bias = _initial(dtype, int(orbits.max()) + 1)
        self.register_buffer("_images", images.to(self.filters.device), persistent=False)
        self.register_buffer("_orbits", orbits.to(self.filters.device), persistent=False)

    def forward(self, spins: Tensor) -> Tensor:
        """Return log ψ, `(n,)`, for spins `(n, n_sites)`."""
        return _log_psi(spins, *self._expanded())

    def spin_shortcuts(self) -> RBMShortcuts | None:
        """Return cheap amplitude ratios for the present parameters, or None if those could overflow."""
        return RBMShortcuts.if_safe(*self._expanded())

    def site_permutations(self) -> Tensor:
        return self._images

    def _expanded(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the plain RBM's parameters, with each filter's images side by side."""
        weight = self.filters[:, self._images].flatten(0, 1)
        return weight, self.hidden_bias.repeat_interleave(len(self._images)), self.visible_bias[self._orbits]

    def jacobian_blocks(self, spins: Tensor) -> list[Block]:
        weight, hidden_bias, _ = self._expanded()
        # Samples run along the last axis here, so that permuting sites moves whole rows.
        spins = spins.to(weight.dtype).T.contiguous()
        activations = torch.addmm(hidden_bias[:, None], weight, spins).tanh_().unflatten(0, (len(self.filters), -1))
        for_filters = spins.new_zeros(len(self.filters), *spins.shape)
        for image, sources in enumerate(self._images.argsort(1)):
            for_filters.addcmul_(activations[:, image, None], spins.index_select(0, sources))
        for_visible = spins.new_zeros(len(self.visible_bias), spins.shape[1]).index_add_(0, self._orbits, spins)
        rows = _as_rows(torch.cat([for_filters.flatten(0, 1), activations.sum(1), for_visible]).T.contiguous())
        return [DenseBlock((self.filters, self.hidden_bias, self.visible_bias), as_real(rows).flatten(1))]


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
    spread = 0.8 * min(128 / rbm.weight.numel(), 1) ** 0.25 / math.sqrt(rbm.n_sites)
    if spread > _INITIAL_SCALE and all(each.abs().max() < 5 * _INITIAL_SCALE for each in rbm.parameters()):
        for parameter in rbm.parameters():
            parameter.mul_(spread / _INITIAL_SCALE)


def _initial(dtype: torch.dtype, *shape: int) -> nn.Parameter:
    if dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        raise ValueError(f"dtype must be torch.float32, float64, complex64 or complex128, got {dtype!r}.")
    return nn.Parameter(_INITIAL_SCALE * torch.randn(shape, dtype=dtype))


def _log_psi(spins: Tensor, weight: Tensor, hidden_bias: Tensor, visible_bias: Tensor) -> Tensor:
    if spins.shape[-1] != len(visible_bias):
        raise ValueError(f"This RBM has {len(visible_bias)} sites, but the samples have shape {tuple(spins.shape)}.")
    spins = spins.to(weight.dtype)
    return spins @ visible_bias + log_cosh(nn.functional.linear(spins, weight, hidden_bias)).sum(-1)


def _as_rows(derivatives: Tensor) -> Tensor:
    """Turn holomorphic derivatives, `(n, d)`, into torch's gradients of the real and imaginary part, `(2n, d)`."""
    if not derivatives.is_complex():
        return derivatives
    return torch.stack([derivatives.conj(), 1j * derivatives.conj()], dim=1).flatten(0, 1)
