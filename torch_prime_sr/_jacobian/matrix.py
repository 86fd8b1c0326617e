"""The Jacobian as the solve sees it: a real matrix that is never formed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._jacobian.blocks import ALL, Block, n_columns
from torch_prime_sr._jacobian.recomputed import RecomputedBlock


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """`n_parts` rows for each sample, and a column for each real component of `parameters`, in their order."""

    parameters: Sequence[Tensor]
    blocks: Sequence[Block]
    """A parameter that no block covers is unused: its columns are zero."""
    n_samples: int
    n_parts: int
    """1, or 2 for the real and imaginary part of a complex log ψ."""

    @property
    def n_columns(self) -> int:
        return sum(n_columns(self.parameters))

    @property
    def dtype(self) -> torch.dtype:
        return self.parameters[0].dtype.to_real()

    def rows(self, samples: slice = ALL) -> Tensor:
        """Return the rows of some samples, formed."""
        start, stop, _ = samples.indices(self.n_samples)
        rows = slice(self.n_parts * start, self.n_parts * stop)
        zeros = self.parameters[0].new_zeros(rows.stop - rows.start, self.n_columns, dtype=self.dtype)
        return self._place(zeros, (block.dense(rows) for block in self.blocks))

    def times(self, vector: Tensor) -> Tensor:
        """Return `J v`."""
        pieces = self._by_parameter(vector)
        total = vector.new_zeros(self.n_samples * self.n_parts)
        for block in self.blocks:
            total += block.times(torch.cat([pieces[id(parameter)] for parameter in block.parameters]))
        return total

    def transposed_times(self, vector: Tensor) -> Tensor:
        """Return `Jᵀ y`."""
        return self._place(vector.new_zeros(self.n_columns), (block.transposed_times(vector) for block in self.blocks))

    def add_gram(self, gram: Tensor, ranks: Ranks, counts: list[int]) -> None:
        """Add this rank's share of the lower triangle of `J Jᵀ`, where rank `i` has `counts[i]` rows."""
        for block in self.blocks:
            block.add_gram(gram, ranks, counts)

    def finite_samples(self) -> Tensor:
        """Return which samples have only finite rows, `(n,)`."""
        found = [block.finite_rows().view(-1, self.n_parts) for block in self.blocks]
        return torch.cat(found or [self.parameters[0].new_ones(self.n_samples, 1, dtype=torch.bool)], dim=1).all(1)

    def only(self, usable: Tensor) -> "BlockMatrix":
        """Return the matrix with zeros for the samples that are not `usable`, `(n,)`."""
        keep = usable.repeat_interleave(self.n_parts)
        return replace(self, blocks=[block.keep_rows(keep) for block in self.blocks])

    def shifted(self, weights: Tensor, ranks: Ranks) -> "BlockMatrix":
        """Remove most of the mean row under `weights`, `(n, n_parts)`, which spares later products a cancellation."""
        return replace(self, blocks=[block.shifted(weights, ranks) for block in self.blocks])

    def selected(self, parameters: Sequence[Tensor]) -> "BlockMatrix":
        """Return the columns of `parameters`, in their order."""
        wanted = {id(parameter) for parameter in parameters}
        return replace(
            self, parameters=parameters, blocks=[part for each in self.blocks for part in each.select(wanted)]
        )

    def scaled(self, factors: Sequence[float]) -> "BlockMatrix":
        """Multiply each parameter's columns by its number."""
        blocks = []
        for factor in filter(None, dict.fromkeys(factors)):
            some = [each for each, own in zip(self.parameters, factors, strict=True) if own == factor]
            blocks += [block.scaled(factor) for block in self.selected(some).blocks]
        return replace(self, blocks=blocks)

    def alike_on(self, ranks: Ranks) -> "BlockMatrix":
        """Return a form whose blocks line up with the other ranks', as the collectives need.

        They may not, when a larger share of the batch crosses the memory budget or one rank falls back to the loop.
        """
        layout = [(type(block).__name__, n_columns(block.parameters)) for block in self.blocks]
        sizes, layouts = zip(*ranks.gather_objects(((self.n_parts, self.n_columns), layout)), strict=True)
        if len(set(sizes)) > 1:
            raise ValueError("The ranks' Jacobians differ in their columns. Every rank must have the same model.")
        if all(each == layout for each in layouts):
            return self

        def compute(parameters: Sequence[Tensor], chunk: slice) -> Tensor:
            return self.selected(parameters).rows(chunk)

        return replace(self, blocks=[RecomputedBlock(tuple(self.parameters), compute, self.n_samples, self.n_parts, 0)])

    def _by_parameter(self, values: Tensor) -> dict[int, Tensor]:
        return dict(zip(map(id, self.parameters), values.split(n_columns(self.parameters), dim=-1), strict=True))

    def _place(self, target: Tensor, block_values: Iterable[Tensor]) -> Tensor:
        """Copy each block's columns to where their parameters stand along the last axis of `target`."""
        slots = self._by_parameter(target)
        for block, values in zip(self.blocks, block_values, strict=True):
            pieces = values.split(n_columns(block.parameters), dim=-1)
            for parameter, piece in zip(block.parameters, pieces, strict=True):
                slots[id(parameter)].copy_(piece)
        return target
