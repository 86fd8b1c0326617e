"""The Jacobian of log ψ as a set of blocks."""

from collections.abc import Iterable, Sequence
from copy import copy

import torch
from torch import Tensor

from torch_prime_sr._jacobian.blocks import ALL, Block, n_columns
from torch_prime_sr._jacobian.recomputed import RecomputedBlock
from torch_prime_sr._runtime import memory
from torch_prime_sr._runtime.precision import full_precision
from torch_prime_sr._runtime.ranks import Ranks


class Jacobian:
    """Per-sample derivatives of log ψ, as `log_derivatives` returns them and the optimizers take them.

    It belongs to the parameters' values at the time it was made. Get one from `log_derivatives`; the constructor is
    not public.
    """

    def __init__(self, parameters: Sequence[Tensor], blocks: Sequence[Block], n_samples: int, n_parts: int) -> None:
        # A parameter that no block covers is unused: its columns are zero.
        self._parameters = list(parameters)
        self._blocks = list(blocks)
        self._n_samples = n_samples
        self._n_parts = n_parts
        # Values are kept because version counters miss writes through `.data`.
        self._values = {id(parameter): parameter.detach().clone() for parameter in parameters}

    @property
    def shape(self) -> tuple[int, int]:
        """The number of samples, and of real parameter components."""
        return self._n_samples, sum(n_columns(self._parameters))

    def dense(self) -> Tensor:
        """Return the `(n, P)` matrix, with the trainable parameters in order. It is complex if log ψ is."""
        first = self._parameters[0]
        n_bytes = 2 * self._n_parts * self.shape[0] * self.shape[1] * first.dtype.to_real().itemsize
        memory.require(n_bytes, first.device, "The dense Jacobian", "Pass the Jacobian to the optimizer as it is.")
        recomputes = any(isinstance(block, RecomputedBlock) for block in self._blocks)
        with full_precision(first.device):
            rows = (self._matched(self._parameters) if recomputes else self)._rows()
        return rows if self._n_parts == 1 else torch.complex(rows[0::2], rows[1::2])

    def __repr__(self) -> str:
        return f"Jacobian(n_samples={self.shape[0]}, n_parameters={self.shape[1]})"

    def _matched(self, parameters: Sequence[Tensor]) -> "Jacobian":
        """Return the columns of `parameters`, in their order, if they still have the values they had."""
        for index, parameter in enumerate(parameters):
            value = self._values.get(id(parameter))
            if value is None:
                raise ValueError(
                    f"The Jacobian has no columns for the optimizer's parameter {index}, of shape "
                    f"{tuple(parameter.shape)}. Call log_derivatives on the model that the optimizer trains."
                )
            moved = (value.dtype, value.device, value.shape) != (parameter.dtype, parameter.device, parameter.shape)
            if moved or not (torch.equal(value, parameter) or value.isnan().any()):
                raise ValueError(
                    "The Jacobian is stale: the parameters have changed since it was made. "
                    "Call log_derivatives again before each step."
                )
        return self._selected(parameters)

    def _selected(self, parameters: Sequence[Tensor]) -> "Jacobian":
        wanted = {id(parameter) for parameter in parameters}
        matched = self._with_blocks(part for block in self._blocks for part in block.select(wanted))
        matched._parameters = list(parameters)
        return matched

    def _alike_on(self, ranks: Ranks) -> "Jacobian":
        """Return a form whose blocks line up with the other ranks', as the collectives need.

        They may not, when a larger share of the batch crosses the memory budget or one rank falls back to the loop.
        """
        layout = [(type(block).__name__, n_columns(block.parameters)) for block in self._blocks]
        sizes, layouts = zip(*ranks.gather_objects(((self._n_parts, self.shape[1]), layout)), strict=True)
        if len(set(sizes)) > 1:
            raise ValueError("The ranks' Jacobians differ in their columns. Every rank must have the same model.")
        if all(each == layout for each in layouts):
            return self

        def compute(parameters: Sequence[Tensor], chunk: slice) -> Tensor:
            return self._selected(parameters)._rows(slice(self._n_parts * chunk.start, self._n_parts * chunk.stop))

        return self._with_blocks([RecomputedBlock(tuple(self._parameters), compute, self._n_samples, self._n_parts, 0)])

    def _with_blocks(self, blocks: Iterable[Block]) -> "Jacobian":
        changed = copy(self)
        changed._blocks = list(blocks)
        return changed

    def _rows(self, rows: slice = ALL) -> Tensor:
        """Return real rows as a matrix."""
        first = self._parameters[0]
        count = len(range(self._n_samples * self._n_parts)[rows])
        zeros = first.new_zeros(count, self.shape[1], dtype=first.dtype.to_real())
        return self._place(zeros, (block.dense(rows) for block in self._blocks))

    def _times(self, vector: Tensor) -> Tensor:
        """Return `J v` over the real rows."""
        pieces = self._by_parameter(vector)
        total = vector.new_zeros(self._n_samples * self._n_parts)
        for block in self._blocks:
            total += block.times(torch.cat([pieces[id(parameter)] for parameter in block.parameters]))
        return total

    def _transposed_times(self, vector: Tensor) -> Tensor:
        """Return `Jᵀ y` for `y` over the real rows."""
        return self._place(vector.new_zeros(self.shape[1]), (block.transposed_times(vector) for block in self._blocks))

    def _by_parameter(self, values: Tensor) -> dict[int, Tensor]:
        return dict(zip(map(id, self._parameters), values.split(n_columns(self._parameters), dim=-1), strict=True))

    def _place(self, target: Tensor, block_values: Iterable[Tensor]) -> Tensor:
        """Copy each block's columns to where their parameters stand along the last axis of `target`."""
        slots = self._by_parameter(target)
        for block, values in zip(self._blocks, block_values, strict=True):
            pieces = values.split(n_columns(block.parameters), dim=-1)
            for parameter, piece in zip(block.parameters, pieces, strict=True):
                slots[id(parameter)].copy_(piece)
        return target
