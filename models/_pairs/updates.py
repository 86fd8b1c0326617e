"""A pair product's updates and derivatives in plain torch, for any device.

With the down spins taken as holes, `det T[ups, downs]` is a determinant of fixed orbitals: those of the matrix that has
`T` above the identity. So each image has the updates of an ordinary determinant.
"""

import math

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.precision import like
from torch_prime_sr._updates.base import TorchUpdates
from torch_prime_sr.models._backflow.updates import DeterminantUpdates
from torch_prime_sr.models._pairs.factor import SiteFactor
from torch_prime_sr.models._pairs.layout import Layout
from torch_prime_sr.models._sums import NO_MOVE, scaled_terms

# Among hundreds of images, one is nearly always close to a node. Its term is then small, and needs few digits.
_LOST_DIGITS = 0.6
# A move of more modes, as when all spins are turned over, can make such a term the largest. It gets fresh tables.
_WIDEST_UPDATE = 4


class PairUpdates(TorchUpdates):
    """The updates of `F(x) Σ_g coefficients[g] det tables[g][ups, downs]`, where `F` is the `factor`."""

    _x: Tensor
    _terms: Tensor
    _log_factor: Tensor

    def __init__(
        self, model: nn.Module, start: Tensor, layout: Layout, tables: Tensor, coefficients: Tensor, factor: SiteFactor
    ) -> None:
        super().__init__(model, start)
        self._layout, self._factor, self._coefficients = layout, factor, coefficients
        self._n_images, self._size = tables.shape[:2]
        # The alternating signs make up for the order of the holes among the columns.
        identity = torch.diag(1 - 2 * (torch.arange(self._size, device=start.device) % 2)).to(tables.dtype)
        self._orbitals = torch.cat([tables / tables.abs().max(), identity.expand_as(tables)], dim=1)
        self._build(start)

    def ratios(self, modes: Tensor, changes: Tensor) -> Tensor:
        of_images = self._images.ratios(*self._as_hops(modes, changes)).unflatten(0, (-1, self._n_images))
        sums = (self._terms[..., None] * of_images).sum(1) / self._terms.sum(1, keepdim=True)
        moved = self._x[:, None].expand(-1, modes.shape[1], -1).scatter_add(2, modes, changes)
        logs = self._log_factor_at(moved.flatten(0, 1)).view(modes.shape[:2])
        return like(sums * (logs - self._log_factor[:, None]).exp(), self._x.dtype)

    def propose(self, modes: Tensor, changes: Tensor) -> Tensor:
        self._is_wide = modes.shape[1] > _WIDEST_UPDATE
        if self._is_wide:
            self._build(self._x)
        terms = self._terms * self._images.propose(*self._as_hops(modes, changes)).view_as(self._terms)
        moved = self._x.scatter_add(1, modes, changes)
        self._proposed = moved, terms, self._log_factor_at(moved)
        ratios = terms.sum(1) / self._terms.sum(1) * (self._proposed[2] - self._log_factor).exp()
        # A walker on a node has no ratios, and one that is not must not move to a node.
        ratios = torch.where(_cancels(self._terms), math.nan, ratios * ~_cancels(terms))
        return like(ratios, self._x.dtype)

    def accept(self, accepted: Tensor) -> None:
        moved, terms, log_factor = self._proposed
        self._x = torch.where(accepted[:, None], moved, self._x)
        if self._is_wide:
            self._build(self._x)
            return
        self._images.accept(accepted.repeat_interleave(self._n_images))
        self._terms = torch.where(accepted[:, None], terms / terms.abs().amax(1, keepdim=True), self._terms)
        self._log_factor = torch.where(accepted, log_factor, self._log_factor)

    def _build(self, x: Tensor) -> None:
        occupations = self._occupations(x).repeat_interleave(self._n_images, dim=0)
        self._images = DeterminantUpdates(self.model, occupations, self._orbitals.repeat(len(x), 1, 1), _LOST_DIGITS)
        signs, logs = (part.view(len(x), -1) for part in self._images.first_amplitudes())
        self._x, self._terms = x, scaled_terms(self._coefficients * signs, logs)[0]
        self._log_factor = self._log_factor_at(x)

    def _log_factor_at(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            logs: Tensor = self._factor(self._layout.states(x))
        return logs

    def _occupations(self, x: Tensor) -> Tensor:
        """Return which rows of the orbitals are taken, `(n, 2 size)`: the rows of `T`, and its unused columns."""
        states, excess = self._layout.states(x), self._layout.excess
        extra = x.new_full((len(x), self._size - states.shape[1]), excess < 0)
        return torch.cat([states & 1, extra, 1 - (states >> 1), extra], dim=1).to(x.dtype)

    def _as_hops(self, modes: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
        """Return the same move among the rows of the orbitals, for each image."""
        n_sites = self._layout.space.n_sites
        if not self._layout.space.is_fermionic:
            modes, changes = torch.cat([modes, modes + n_sites], -1), torch.cat([changes, -changes], -1) / 2
        is_down = modes >= n_sites
        modes = modes + is_down * (self._size - n_sites)
        changes = changes if self._layout.in_plane else changes.where(~is_down, -changes)
        return modes.repeat_interleave(self._n_images, dim=0), changes.repeat_interleave(self._n_images, dim=0)


def _cancels(terms: Tensor) -> Tensor:
    return terms.sum(1).abs() <= NO_MOVE * torch.finfo(terms.dtype).eps * terms.abs().sum(1)


def pair_derivatives(values: Tensor, entries: Tensor, coefficients: Tensor) -> Tensor:
    """Return the derivatives of `log Σ_g coefficients[g] det values[entries[:, g]]` by `values`, `(n, n_values)`.

    `entries` is `(n, n_images, n_pairs, n_pairs)`.
    """
    # A singular image has no inverse, but does have a derivative. A change of a few roundings gives it both.
    steps = torch.arange(1, entries.shape[-1] ** 2 + 1, dtype=values.dtype.to_real(), device=values.device)
    jitter = 64 * torch.finfo(values.dtype).eps * values.abs().max() * steps.square().sin().view(entries.shape[-2:])
    matrices = values[entries] + jitter
    signs, logs = torch.linalg.slogdet(matrices)
    terms = scaled_terms(coefficients * signs, logs)[0]
    shares = (terms / terms.sum(1, keepdim=True))[..., None, None] * torch.linalg.inv_ex(matrices).inverse.mT
    walkers = torch.arange(len(entries), device=values.device)[:, None, None, None]
    # Unlike index_add_, this adds in a fixed order on a GPU.
    return values.new_zeros(len(entries), len(values)).index_put_((walkers, entries), shares, accumulate=True)
