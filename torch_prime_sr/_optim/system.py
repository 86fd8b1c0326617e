"""The damped least-squares problem of one step, in sample space or in parameter space."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_prime_sr._devices import memory
from torch_prime_sr._devices.products import add_lower_product, mirror_lower
from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._devices.transfers import read
from torch_prime_sr._jacobian.matrix import BlockMatrix
from torch_prime_sr._optim.equations import damped_factor, factored_solve


class CentredRows:
    """`O = diag(scales) (J − mean J)` over all ranks, applied without being formed.

    Args:
        jacobian: This rank's rows, with zeros in those that are left out.
        weights: Every rank's weights in the mean, `(n,)`, which sum to one.
        scales: Every rank's row scales, `(n,)`.
        ranks: The processes that hold the rows.
        counts: The number of samples on each rank.
    """

    def __init__(self, jacobian: BlockMatrix, weights: Tensor, scales: Tensor, ranks: Ranks, counts: list[int]) -> None:
        self.n_parts = jacobian.n_parts
        self.eps = torch.finfo(jacobian.dtype).eps
        self.ranks = ranks
        self.counts = [self.n_parts * count for count in counts]
        self.weights = weights[:, None].expand(-1, self.n_parts)
        self.scales = scales[:, None].expand(-1, self.n_parts)
        start = sum(counts[: ranks.index])
        self.mine = slice(start, start + counts[ranks.index])
        self.jacobian = jacobian.shifted(self.weights[self.mine], ranks)

    def centre(self, values: Tensor) -> Tensor:
        """Centre and scale one value for each row."""
        values = values.reshape(-1, self.n_parts)
        return (self.scales * (values - (self.weights * values).sum(0))).flatten()

    def times(self, vector: Tensor) -> Tensor:
        """Return `O v`."""
        return self.centre(self.ranks.gather(self.jacobian.times(vector), self.counts))

    def transposed_times(self, vector: Tensor) -> Tensor:
        """Return `Oᵀ y`."""
        scaled = self.scales * vector.reshape(-1, self.n_parts)
        coefficients = (scaled - self.weights * scaled.sum(0))[self.mine]
        return self.ranks.sum(self.jacobian.transposed_times(coefficients.flatten()))


class SampleSpace:
    """The step through `T = O Oᵀ`, for no more rows than parameters."""

    def __init__(self, rows: CentredRows) -> None:
        self._rows = rows
        size, weights = sum(rows.counts), rows.weights[:, 0]
        raw = weights.new_zeros(size, size)
        rows.jacobian.add_gram(raw, rows.ranks, rows.counts)
        self.gram = mirror_lower(rows.ranks.sum(raw))
        noise = 16 * rows.eps * (self.gram.diagonal() @ rows.weights.flatten())
        by_sample = self.gram.view(len(weights), -1)
        by_sample -= weights @ by_sample
        by_column = self.gram.view(size, len(weights), rows.n_parts)
        means = torch.stack([by_column[:, :, part] @ weights for part in range(rows.n_parts)], dim=1)
        self.gram -= means.repeat(1, len(weights)) if rows.n_parts > 1 else means
        self.gram.mul_(rows.scales.flatten()).mul_(rows.scales.reshape(-1, 1))
        self.trace, self.noise = read(self.gram.trace(), noise)
        """A trace below `noise` is round-off, which is all that centring leaves of identical samples."""

    def row_basis(self, eigenvectors: Tensor) -> Tensor:
        """Return the eigenvectors of `T` that go with those of `gram`."""
        return eigenvectors

    def factorise(self, damping: float) -> float:
        """Factorise `T + λI + √w √wᵀ` for later solves, and return the `λ` used. This overwrites `gram`."""
        rows = self._rows
        roots = rows.weights[:, 0].sqrt()
        for part in range(rows.n_parts):
            self.gram[part :: rows.n_parts, part :: rows.n_parts].addr_(roots, roots)
        self._factor, damping = damped_factor(self.gram, damping)
        return damping

    def resolved(self, vector: Tensor, image: Tensor) -> Tensor:
        """Return `vᵀ Oᵀ (T + λI)⁻¹ O v`, the part of `‖v‖²` that a solve replaces, given `v` and its `image` `O v`."""
        return image @ factored_solve(self._factor, image)

    def direction(self, previous: Tensor, momentum: float, energies: Tensor, image: Tensor | None = None) -> Tensor:
        """Return `Δ = c − Oᵀ (T + λI + √w √wᵀ)⁻¹ (O c + Ē)` for `c = μ Δ_prev`. `image` is `O Δ_prev`, if known."""
        if momentum:
            energies = energies + momentum * (self._rows.times(previous) if image is None else image)
        return momentum * previous - self._rows.transposed_times(factored_solve(self._factor, energies))


class ParameterSpace:
    """The step through `S = Oᵀ O`, for more rows than parameters. Its cost is linear in the number of rows."""

    def __init__(self, rows: CentredRows) -> None:
        self._rows = rows
        weights = rows.weights[rows.mine]
        picks = torch.eye(rows.n_parts, dtype=weights.dtype, device=weights.device)
        means = [rows.jacobian.transposed_times((weights * pick).flatten()) for pick in picks]
        self._mean = rows.ranks.sum(torch.stack(means))
        raw = weights.new_zeros(rows.jacobian.n_columns, rows.jacobian.n_columns)
        fits = len(weights) * self._mean.nbytes <= memory.budget(weights.device) // 4
        self._kept_pieces = list(self._pieces()) if fits else None
        for piece in self._kept_pieces or self._pieces():
            add_lower_product(raw, piece.T)
        self.gram = mirror_lower(rows.ranks.sum(raw))
        # Centring came before the products here, so its round-off enters squared.
        eps = rows.eps + torch.finfo(weights.dtype).eps * len(rows.weights) ** 0.5
        self.trace, self.noise = read(self.gram.trace(), 16 * eps**2 * self._mean.square().sum())

    def row_basis(self, eigenvectors: Tensor) -> Tensor:
        """Return the eigenvectors of `T` that go with those of `gram`: `O U`, with the column lengths of `U`."""
        # Signs, and even the count, may differ between ranks on unlike hardware.
        ranks = self._rows.ranks
        width = ranks.counts(eigenvectors.shape[1], eigenvectors.device)[0]
        eigenvectors = ranks.first(
            self.gram.new_empty(len(self.gram), width) if ranks.index else eigenvectors.to(self.gram)
        )
        local = torch.cat([piece @ eigenvectors for piece in self._kept_pieces or self._pieces()])
        basis = self._rows.ranks.gather(local, self._rows.counts)
        lengths: Tensor = eigenvectors.norm(dim=0)
        return torch.nn.functional.normalize(basis, dim=0, eps=torch.finfo(basis.dtype).tiny) * lengths

    def factorise(self, damping: float) -> float:
        """Prepare solves with `S + λI`, and return the `λ` used."""
        self._factor, damping = damped_factor(self.gram, damping)
        return damping

    def resolved(self, vector: Tensor, image: Tensor) -> Tensor:
        """Return `vᵀ (S + λI)⁻¹ S v`, as `SampleSpace.resolved` does."""
        return vector @ factored_solve(self._factor, self.gram @ vector)

    def direction(self, previous: Tensor, momentum: float, energies: Tensor, image: Tensor | None = None) -> Tensor:
        """Return `Δ = (S + λI)⁻¹ (λ c − Oᵀ Ē)` for `c = μ Δ_prev`."""
        carried = momentum * previous
        # Solved as a correction to c, which stays right if λ had to be raised.
        return carried - factored_solve(self._factor, self.gram @ carried + self._rows.transposed_times(energies))

    def _pieces(self) -> Iterator[Tensor]:
        """Yield this rank's rows of `O`, a chunk of samples at a time."""
        rows = self._rows
        scales = rows.scales[rows.mine]
        for chunk in memory.chunks(len(scales), 3 * self._mean.nbytes, scales.device):
            piece = rows.jacobian.rows(chunk)
            yield (piece.unflatten(0, (-1, rows.n_parts)) - self._mean).mul_(scales[chunk, :, None]).flatten(0, 1)


Space = SampleSpace | ParameterSpace


def solve_bytes(n_rows: int, n_parameters: int, itemsize: int = 8) -> int:
    """Return the memory for the Gram matrix, its factors or eigenvectors, and the solvers' workspace."""
    return 5 * itemsize * min(n_rows, n_parameters) ** 2


def smaller_space(rows: CentredRows) -> Space:
    """Build the Gram matrix in whichever space is smaller."""
    return SampleSpace(rows) if sum(rows.counts) <= rows.jacobian.n_columns else ParameterSpace(rows)
