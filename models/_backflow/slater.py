"""Determinants of the orbitals at the occupied sites, and any model times one."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torch_prime_sr._kernels import inference
from torch_prime_sr._updates.offers import torch_updates_of
from torch_prime_sr.models._backflow.updates import DeterminantUpdates
from torch_prime_sr.models._product import ProductUpdates
from torch_prime_sr.protocols import Updates
from torch_prime_sr.spaces import Fermions

_NOISE = 0.05


def occupied_determinants(entries: Tensor, occupations: Tensor, n_particles: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Return the sign or phase and the log magnitude of the product over the species, each `(n, k)`.

    `entries`, `(n, k, m)`, holds each species' `(n_sites, count)` orbitals, one after the other.
    """
    if inference.is_plain(entries) and not entries.is_complex() and inference.is_large(entries):
        return inference.occupied_determinants(entries, occupations, n_particles, entries.dtype)
    n_sites, signs = occupations.shape[1] // len(n_particles), torch.ones_like(entries[:, :, 0])
    by_species, logs = entries.split([n_sites * count for count in n_particles], dim=2), torch.zeros_like(signs.real)
    for own, filled, count in zip(by_species, occupations.split(n_sites, 1), n_particles, strict=True):
        if count:
            # The sites in rising order, which is that of the operators in a state. Empty ones go to place 0.
            places = (filled.cumsum(1) * filled).long()
            numbers = torch.arange(n_sites, device=filled.device).expand_as(places)
            sites = places.new_zeros(len(places), count + 1).scatter(1, places, numbers)[:, 1:]
            rows = sites[:, None, :, None].expand(-1, entries.shape[1], -1, count)
            sign, value = torch.linalg.slogdet(own.unflatten(2, (n_sites, count)).gather(2, rows))
            signs, logs = signs * sign, logs + value
    return signs, logs


class SlaterProduct(nn.Module):
    """A Slater determinant with trainable orbitals, times the model `factor`. It gives a spin model fermionic signs.

    Args:
        space: The Hilbert space of the fermions.
        orbitals: The initial orbitals of each spin, `(n_sites, count)`, real or complex.
        factor: Any model of the occupations, such as an `RBM`. Its parameters also set the precision.
    """

    borrows_updates = True

    def __init__(self, space: Fermions, orbitals: Sequence[Tensor], factor: nn.Module) -> None:
        super().__init__()
        self.space, self.factor = space, factor
        start, dtype = torch.cat([each.flatten() for each in orbitals]), next(factor.parameters()).dtype
        start = space.n_sites**0.5 * start + _NOISE * torch.randn_like(start)
        self.orbitals = nn.Parameter(start.to(dtype.to_complex() if start.is_complex() else dtype.to_real()))

    def forward(self, occupations: Tensor) -> Tensor:
        """Return log ψ, `(n,)`, for occupations `(n, n_modes)`."""
        signs, logs = occupied_determinants(
            self.orbitals.expand(len(occupations), 1, -1), occupations, self.space.totals
        )
        phases = (signs if signs.is_complex() else signs.detach()).angle()
        factor: Callable[[Tensor], Tensor] = self.factor
        return torch.complex(logs, phases)[:, 0] + factor(occupations)

    def updates(self, x: Tensor) -> Updates | None:
        """Return the fast `protocols.Updates` at the occupations `x`, `(n, n_modes)`, or None if `factor` has none."""
        if not any(self.space.totals) or (factor := torch_updates_of(self.factor, x, self.space)) is None:
            return None
        n_sites, counts = self.space.n_sites, self.space.totals
        by_species = self.orbitals.split([n_sites * count for count in counts])
        orbitals = torch.block_diag(*(own.view(n_sites, count) for own, count in zip(by_species, counts, strict=True)))
        return ProductUpdates(self, x, [DeterminantUpdates(self, x, orbitals), factor])
