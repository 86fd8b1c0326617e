"""Dense columns that are too many to keep, and are computed again whenever they are needed."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import torch
from torch import Tensor

from torch_prime_sr._devices import memory
from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._jacobian.blocks import ALL, Block, DenseBlock, n_columns


@dataclass(frozen=True, eq=False)
class RecomputedBlock(Block):
    """Columns that exist one piece at a time.

    The Gram matrix is a sum over columns, so it is built from panels of all rows and as many columns as the memory
    budget allows. A panel costs one backward pass over the batch, for its own parameters only.
    """

    compute: Callable[[Sequence[Tensor], slice], Tensor]
    """Returns the rows of some samples for some of the parameters."""
    n_samples: int
    n_parts: int
    working_bytes: int
    """What `compute` allocates for each sample, apart from its result."""
    keep: Tensor | None = None
    weights: Tensor | None = None

    def dense(self, rows: slice = ALL) -> Tensor:
        start, stop, _ = rows.indices(self.n_samples * self.n_parts)
        return self._panel(
            range(start // self.n_parts, stop // self.n_parts), slice(0, sum(n_columns(self.parameters)))
        )

    def add_gram(self, gram: Tensor, ranks: Ranks, counts: list[int]) -> None:
        column_bytes = max(counts) * self.parameters[0].dtype.to_real().itemsize
        for columns in memory.split(sum(n_columns(self.parameters)), memory.budget(gram.device) // 2 // column_bytes):
            panel: Block = DenseBlock((), self._panel(range(self.n_samples), columns))
            if self.weights is not None:
                panel = panel.shifted(self.weights, ranks)
            panel.add_gram(gram, ranks, counts)
            del panel  # Or it would live on while the next is made.

    def times(self, vector: Tensor) -> Tensor:
        return torch.cat([DenseBlock((), piece).times(vector) for _, piece in self._pieces(self.parameters)])

    def transposed_times(self, vector: Tensor) -> Tensor:
        total = vector.new_zeros(sum(n_columns(self.parameters)))
        for rows, piece in self._pieces(self.parameters):
            total += DenseBlock((), piece).transposed_times(vector[rows])
        return total

    def finite_rows(self) -> Tensor:
        return torch.cat([DenseBlock((), piece).finite_rows() for _, piece in self._pieces(self.parameters)])

    def keep_rows(self, keep: Tensor) -> Block:
        return replace(self, keep=keep)

    def select(self, wanted: Collection[int]) -> list[Block]:
        kept = tuple(parameter for parameter in self.parameters if id(parameter) in wanted)
        return [replace(self, parameters=kept)] if kept else []

    def scaled(self, factor: float) -> Block:
        return replace(self, compute=lambda parameters, samples: factor * self.compute(parameters, samples))

    def shifted(self, weights: Tensor, ranks: Ranks) -> Block:
        # Only the panels are shifted. Products with vectors run in the precision of the solve, and need no help.
        return replace(self, weights=weights)

    def _pieces(self, parameters: Sequence[Tensor], samples: range | None = None) -> Iterator[tuple[slice, Tensor]]:
        """Yield runs of rows, counted from the first of `samples`, with their values."""
        samples = range(self.n_samples) if samples is None else samples
        row_bytes = self.n_parts * (self.working_bytes + sum(parameter.nbytes for parameter in parameters))
        for chunk in memory.chunks(len(samples), row_bytes, parameters[0].device):
            first, last = samples.start + chunk.start, samples.start + chunk.stop
            piece = self.compute(parameters, slice(first, last))
            if self.keep is not None:
                piece = torch.where(self.keep[self.n_parts * first : self.n_parts * last, None], piece, 0)
            yield slice(self.n_parts * chunk.start, self.n_parts * chunk.stop), piece

    def _panel(self, samples: range, columns: slice) -> Tensor:
        edges = [0, *accumulate(n_columns(self.parameters))]
        touched = [
            at for at in range(len(self.parameters)) if edges[at] < columns.stop and edges[at + 1] > columns.start
        ]
        parameters, offset = [self.parameters[at] for at in touched], edges[touched[0]]
        shape = self.n_parts * len(samples), columns.stop - columns.start
        panel = parameters[0].new_empty(shape, dtype=parameters[0].dtype.to_real())
        for rows, piece in self._pieces(parameters, samples):
            panel[rows] = piece[:, columns.start - offset : columns.stop - offset]
        return panel
