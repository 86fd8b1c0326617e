"""The columns of a Jacobian that belong to a few parameters, stored densely or as a layer's factors.

Blocks are real matrices. A complex parameter has two columns for each entry, in `view_as_real` order. Where log ψ is
complex, a sample has two rows, one after the other: the derivatives of its real and of its imaginary part.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_prime_sr._devices import memory
from torch_prime_sr._devices.precision import like
from torch_prime_sr._devices.products import add_lower_product, inner, lower_tiles, share_of, tile_side
from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._jacobian.contractions import Layout

ALL = slice(None)


def as_real(values: Tensor) -> Tensor:
    """View complex values as pairs along a new last axis, and leave real ones alone."""
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def n_columns(parameters: Sequence[Tensor]) -> list[int]:
    """Return the number of real components of each parameter."""
    return [parameter.numel() * (2 if parameter.is_complex() else 1) for parameter in parameters]


def shaped_like(parameter: Tensor, components: Tensor) -> Tensor:
    """Turn flat real components into a tensor with the parameter's shape, complex if the parameter is."""
    if parameter.is_complex():
        components = torch.complex(components[0::2], components[1::2])
    return components.reshape(parameter.shape)


def finite_rows(values: Tensor) -> Tensor:
    """Return which rows have a finite norm, so that their products are finite too."""
    finite: Tensor = torch.linalg.vector_norm(as_real(values).flatten(1), dim=1).isfinite()
    return finite


@dataclass(frozen=True, eq=False)
class Block(ABC):
    """Columns for `parameters`, in their order. Vectors come and go in the dtype of the solve."""

    parameters: tuple[Tensor, ...]

    @abstractmethod
    def dense(self, rows: slice = ALL) -> Tensor:
        """Return the given rows as a matrix."""

    @abstractmethod
    def add_gram(self, gram: Tensor, ranks: Ranks, counts: list[int]) -> None:
        """Add this rank's share of `B Bᵀ`, over all ranks' rows, to the lower triangle. Rank `i` has `counts[i]`."""

    @abstractmethod
    def times(self, vector: Tensor) -> Tensor:
        """Return `B v`."""

    @abstractmethod
    def transposed_times(self, vector: Tensor) -> Tensor:
        """Return `Bᵀ y`."""

    @abstractmethod
    def finite_rows(self) -> Tensor:
        """Return which rows are finite."""

    @abstractmethod
    def keep_rows(self, keep: Tensor) -> "Block":
        """Return the block with zeros in the rows where `keep` is false."""

    @abstractmethod
    def select(self, wanted: Collection[int]) -> "list[Block]":
        """Return blocks for those parameters whose `id` is in `wanted`."""

    @abstractmethod
    def scaled(self, factor: float) -> "Block":
        """Return the block times a number."""

    def shifted(self, weights: Tensor, ranks: Ranks) -> "Block":
        """Return the block less its mean row, where that saves precision. `weights` is `(n_samples, n_parts)`."""
        return self


@dataclass(frozen=True, eq=False)
class DenseBlock(Block):
    """A plain `(rows, columns)` matrix, less `offset`, `(n_parts, columns)`, which is subtracted piece by piece."""

    matrix: Tensor
    offset: Tensor | None = None

    def dense(self, rows: slice = ALL) -> Tensor:
        return self._piece(rows, ALL)

    def add_gram(self, gram: Tensor, ranks: Ranks, counts: list[int]) -> None:
        for columns in self._column_chunks(max(counts)):
            add_lower_product(gram, ranks.trade_rows_for_columns(self._piece(ALL, columns), counts))

    def times(self, vector: Tensor) -> Tensor:
        total, dtype = vector.new_zeros(len(self.matrix)), self._product_dtype(vector)
        for columns in self._column_chunks(len(self.matrix)):
            total += self._piece(ALL, columns).to(dtype) @ vector[columns].to(dtype)
        return total

    def transposed_times(self, vector: Tensor) -> Tensor:
        total, dtype = vector.new_empty(self.matrix.shape[1]), self._product_dtype(vector)
        for columns in self._column_chunks(len(self.matrix)):
            total[columns] = vector.to(dtype) @ self._piece(ALL, columns).to(dtype)
        return total

    def finite_rows(self) -> Tensor:
        return finite_rows(self.matrix)

    def keep_rows(self, keep: Tensor) -> Block:
        return replace(self, matrix=torch.where(keep[:, None], self.matrix, 0))

    def select(self, wanted: Collection[int]) -> list[Block]:
        if all(id(parameter) in wanted for parameter in self.parameters):
            return [self]
        pieces = zip(self.parameters, self.matrix.split(n_columns(self.parameters), dim=1), strict=True)
        return [DenseBlock((parameter,), piece) for parameter, piece in pieces if id(parameter) in wanted]

    def scaled(self, factor: float) -> Block:
        return replace(self, matrix=factor * self.matrix)

    def shifted(self, weights: Tensor, ranks: Ranks) -> Block:
        return replace(self, offset=_mean_rows(self.matrix, weights, ranks))

    def _product_dtype(self, vector: Tensor) -> torch.dtype:
        # Once the mean is gone, products with vectors need be no more precise than the Gram matrix is.
        return vector.dtype if self.offset is None else self.matrix.dtype

    def _piece(self, rows: slice, columns: slice) -> Tensor:
        piece = self.matrix[rows, columns]
        if self.offset is None:
            return piece
        return torch.flatten(piece.unflatten(0, (-1, len(self.offset))) - self.offset[:, columns], 0, 1)

    def _column_chunks(self, n_rows: int) -> list[slice]:
        # Room for a piece, its copy in the dtype of the solve, and what the ranks exchange.
        return memory.chunks(self.matrix.shape[1], 32 * n_rows, self.matrix.device)


@dataclass(frozen=True, eq=False)
class LinearBlock(Block):
    """The weight, and perhaps the bias, of a linear layer that each sample meets at one or more positions.

    A row's derivative for the weight is `Σₜ gₜ conj(aₜ)ᵀ`, with `a` the `inputs`, `(rows, positions, d_in)`, and `g`
    the `gradients` at the layer's output, `(rows, positions, d_out)`.
    """

    inputs: Tensor
    gradients: Tensor
    layout: Layout | None = None
    """How the weight lies, if not as `(d_out, ...)`."""
    weights: Tensor | None = None
    """Those of `shifted`."""

    @property
    def _has_bias(self) -> bool:
        return len(self.parameters) == 2

    @property
    def multiplies_factors(self) -> bool:
        """Whether the Gram matrix is cheaper from the factors than from the columns."""
        (_, positions, d_in), d_out = self.inputs.shape, self.gradients.shape[2]
        return positions == 1 or positions**2 * (d_in + d_out) <= d_in * d_out

    def dense(self, rows: slice = ALL) -> Tensor:
        gradients = self.gradients[rows]
        return self._join(gradients.mT @ self.inputs[rows].conj(), gradients.sum(1))

    def add_gram(self, gram: Tensor, ranks: Ranks, counts: list[int]) -> None:
        if self.multiplies_factors:
            self._add_gram_of_factors(gram, ranks, counts)
            return
        d_in, d_out = self.inputs.shape[2], self.gradients.shape[2]
        # At many positions it is cheaper to form the columns, of a few outputs at a time and in any order.
        for outputs in memory.chunks(d_out, max(counts) * (d_in + 1) * self.inputs.itemsize * 3, gram.device):
            gradients = self.gradients[:, :, outputs]
            pieces = [gradients.mT @ self.inputs.conj(), *([gradients.sum(1)] if self._has_bias else [])]
            for piece in pieces:
                add_gram_of_panel(as_real(piece).flatten(1), self.weights, gram, ranks, counts)

    def scaled(self, factor: float) -> Block:
        return replace(self, gradients=factor * self.gradients)

    def shifted(self, weights: Tensor, ranks: Ranks) -> Block:
        return replace(self, weights=weights)

    def _add_gram_of_factors(self, gram: Tensor, ranks: Ranks, counts: list[int]) -> None:
        inputs, gradients = ranks.gather(self.inputs, counts), ranks.gather(self.gradients, counts)
        positions = inputs.shape[1]
        inputs, gradients = (like(each, self._product_dtype(gram)) for each in (inputs, gradients))
        tiles = lower_tiles(len(gram), tile_side(gram.device, positions))
        for rows, columns in share_of(tiles, ranks.index, ranks.size):
            # The columns go position by position, since a sum over a short last axis is slow.
            tile = inner(inputs[rows].flatten(0, 1).conj(), inputs[columns].transpose(0, 1).flatten(0, 1))
            other = inner(gradients[rows].flatten(0, 1), gradients[columns].transpose(0, 1).flatten(0, 1).conj())
            tile = (other.addcmul_(tile, other) if self._has_bias else other.mul_(tile)).real
            gram[rows, columns] += (
                tile.reshape(rows.stop - rows.start, positions**2, -1).sum(1) if positions > 1 else tile
            )

    def times(self, vector: Tensor) -> Tensor:
        dtype = self._product_dtype(vector)
        weight, *bias = map(shaped_like, self.parameters, vector.to(dtype).split(n_columns(self.parameters)))
        matrix = (self.layout or Layout.usual(weight)).matrix(weight)
        changes = [
            (gradients.conj() * torch.nn.functional.linear(inputs, matrix, *bias)).real.sum((1, 2))
            for _, inputs, gradients in self._chunks(dtype)
        ]
        return torch.cat(changes).to(vector.dtype)

    def transposed_times(self, vector: Tensor) -> Tensor:
        total, dtype = vector.new_zeros(sum(n_columns(self.parameters))), self._product_dtype(vector)
        for rows, inputs, gradients in self._chunks(dtype):
            weighted = (gradients * vector[rows, None, None].to(dtype)).flatten(0, 1)
            total += self._join((weighted.T @ inputs.flatten(0, 1).conj())[None], weighted.sum(0)[None])[0]
        return total

    def finite_rows(self) -> Tensor:
        norms = [torch.linalg.vector_norm(as_real(each).flatten(1), dim=1) for each in (self.inputs, self.gradients)]
        return torch.isfinite(((norms[0] + 1) * (norms[1] + 1)).square())

    def keep_rows(self, keep: Tensor) -> Block:
        inputs, gradients = (torch.where(keep[:, None, None], each, 0) for each in (self.inputs, self.gradients))
        return replace(self, inputs=inputs, gradients=gradients)

    def select(self, wanted: Collection[int]) -> list[Block]:
        kept = tuple(parameter for parameter in self.parameters if id(parameter) in wanted)
        if id(self.parameters[0]) in wanted:
            return [replace(self, parameters=kept)]
        return [DenseBlock(kept, as_real(self.gradients.sum(1)).flatten(1))] if kept else []

    def _product_dtype(self, solved: Tensor) -> torch.dtype:
        # Factors cannot be centred beforehand. With one position it costs little to multiply them precisely.
        return solved.dtype if self.inputs.shape[1] == 1 else self.inputs.dtype.to_real()

    def _join(self, weight: Tensor, bias: Tensor) -> Tensor:
        columns = as_real(self.layout.restored(weight, self.parameters[0]) if self.layout else weight).flatten(1)
        return torch.cat([columns, as_real(bias).flatten(1)], dim=1) if self._has_bias else columns

    def _chunks(self, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor, Tensor]]:
        row_bytes = 4 * (self.inputs[0].nbytes + self.gradients[0].nbytes)
        for rows in memory.chunks(len(self.inputs), row_bytes, self.inputs.device):
            yield rows, like(self.inputs[rows], dtype), like(self.gradients[rows], dtype)


def add_gram_of_panel(panel: Tensor, weights: Tensor | None, gram: Tensor, ranks: Ranks, counts: list[int]) -> None:
    """Do what `Block.shifted` and `Block.add_gram` do, for all rows of a few columns. `panel` is overwritten."""
    if weights is not None:
        panel.view(len(weights), weights.shape[1], -1).sub_(_mean_rows(panel, weights, ranks))
    add_lower_product(gram, ranks.trade_rows_for_columns(panel, counts))


def _mean_rows(matrix: Tensor, weights: Tensor, ranks: Ranks) -> Tensor:
    parts = weights.shape[1]
    return ranks.sum(torch.stack([weights[:, part].to(matrix.dtype) @ matrix[part::parts] for part in range(parts)]))


def factors_pay(positions: int, d_out: int, d_in: int) -> bool:
    """Return whether a layer's factors beat its columns: by cheaper products, or by a quarter of the size."""
    return positions == 1 or min(positions, 4) * positions * (d_in + d_out) <= d_in * d_out
