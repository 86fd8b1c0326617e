"""Low-rank updates of a determinant of fixed orbitals.

With `Φ` the orbitals and `A` their rows at the occupied modes, the table `T = Φ A⁻¹` holds every ratio. Moving the
particle of row `s` to mode `a` multiplies the determinant by `T[a, s]`, and moving several by a minor of `T`.
"""

import math

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.precision import like, widest_float
from torch_prime_sr._updates.base import TorchUpdates


class DeterminantUpdates(TorchUpdates):
    """The updates of `det Φ[occupied]`, with the rows in rising order.

    Args:
        orbitals: `Φ`, `(n_modes, n_particles)`, or one such matrix for each walker.
        lost_digits: The share of its digits that a table may lose. Beyond that its ratios are NaN.
    """

    def __init__(self, model: nn.Module, start: Tensor, orbitals: Tensor, lost_digits: float = 0.4) -> None:
        super().__init__(model, start)
        orbitals = like(orbitals.detach(), widest_float(start.device))
        self._x, self._rows = start, (start.cumsum(1).long() - 1).clamp(min=0)
        occupied = start.argsort(dim=1, descending=True, stable=True)[:, : orbitals.shape[-1], None]
        self._matrices = orbitals.expand(len(start), -1, -1).take_along_dim(occupied, dim=1)
        # A table that passes close to a node loses as many digits as the determinant falls, and does not regain them.
        self._largest = torch.finfo(orbitals.dtype).eps ** -lost_digits
        table = orbitals @ torch.linalg.inv_ex(self._matrices).inverse
        self._table = torch.where(table.abs().amax((1, 2), keepdim=True) < self._largest, table, math.nan)
        self._walkers = torch.arange(len(start), device=start.device)[:, None, None]

    def first_amplitudes(self) -> tuple[Tensor, Tensor]:
        # In the table's own precision, so that a small determinant and its large ratios fit together.
        return torch.linalg.slogdet(self._matrices)  # type: ignore[no-any-return]

    def ratios(self, modes: Tensor, changes: Tensor) -> Tensor:
        sources, targets, hops = _as_hops(modes, changes)
        return _determinants(self._minors(sources, targets, hops)) * self._reordering_signs(sources, targets, hops)

    def propose(self, modes: Tensor, changes: Tensor) -> Tensor:
        self._proposed = modes, changes
        return self.ratios(modes[:, None], changes[:, None])[:, 0]

    def accept(self, accepted: Tensor) -> None:
        modes, changes = self._proposed[0], self._proposed[1] * accepted[:, None]
        sources, targets, hops = _as_hops(modes[:, None], changes[:, None])
        minors = self._minors(sources, targets, hops)[:, 0]
        sources, targets, hops = sources[:, 0], targets[:, 0], hops[:, 0]
        rows = self._rows.gather(1, sources)
        # Woodbury's formula: T ← T − T[:, s] T[a, s]⁻¹ (T[a, :] − 1[s, :]).
        identity = rows[..., None] == torch.arange(self._table.shape[2], device=rows.device)
        differences = (self._table[self._walkers[:, 0], targets] - identity.to(self._table.dtype)) * hops[..., None]
        columns = self._table.gather(2, rows[:, None].expand(-1, self._table.shape[1], -1))
        inverses = minors.reciprocal() if minors.shape[1] == 1 else torch.linalg.inv_ex(minors).inverse
        inverses = torch.where(inverses.abs().amax((1, 2), keepdim=True) < self._largest, inverses, math.nan)
        self._table.baddbmm_(columns, inverses @ differences, alpha=-1)
        self._rows = self._rows.scatter_add(1, targets, (rows - self._rows.gather(1, targets)) * hops)
        self._x = self._x.scatter_add(1, modes, changes)

    def _minors(self, sources: Tensor, targets: Tensor, hops: Tensor) -> Tensor:
        """Return `T[a, s]`, `(n, k, hop, hop)`, with the identity for hops that only pad."""
        rows = self._rows[self._walkers, sources]
        minors = self._table[self._walkers[..., None], targets[..., None], rows[..., None, :]]
        identity = torch.eye(hops.shape[2], dtype=minors.dtype, device=minors.device)
        return torch.where(hops[..., None] & hops[..., None, :], minors, identity)

    def _reordering_signs(self, sources: Tensor, targets: Tensor, hops: Tensor) -> Tensor:
        """Return the sign of sorting the rows again, `(n, k)`: each operator passes the particles below its mode."""
        modes, acts = torch.stack([sources, targets], -1).flatten(2), hops[..., None].expand(*hops.shape, 2).flatten(2)
        below = (self._x.cumsum(1) - self._x)[self._walkers, modes]
        # An earlier operator at a lower mode has added or removed one of those.
        earlier = ((modes[..., None] > modes[..., None, :]) & acts[..., None, :]).tril(-1).sum(3)
        return 1 - 2 * (((below + earlier) * acts).sum(2) % 2)


def _as_hops(modes: Tensor, changes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Pair the modes that are emptied with those that are filled. The third result is false where a pair only pads."""
    ordered, order = changes.sort(dim=2, stable=True)
    modes, n_hops = modes.gather(2, order), max(modes.shape[2] // 2, 1)
    return modes[..., :n_hops], modes[..., -n_hops:].flip(2), ordered[..., :n_hops] < 0


def _determinants(matrices: Tensor) -> Tensor:
    """One or two hops are the rule, and for those a call to LAPACK would cost far more than the arithmetic."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0]
    if matrices.shape[-1] == 2:
        return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    return torch.linalg.det(matrices)  # type: ignore[no-any-return]
