"""The few collectives that a shared step needs. With one process each is the identity."""

from dataclasses import dataclass
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """The processes that take one step together, through collectives that both gloo and NCCL have."""

    group: "dist.ProcessGroup | None" = None

    @classmethod
    def of_world(cls, size: int) -> "Ranks":
        """Return all processes of a job that has `size` of them."""
        return cls(dist.group.WORLD if size > 1 else None)

    @property
    def size(self) -> int:
        return 1 if self.group is None else dist.get_world_size(self.group)

    @property
    def index(self) -> int:
        return 0 if self.group is None else dist.get_rank(self.group)

    def counts(self, count: int, device: torch.device) -> list[int]:
        """Return every rank's `count`."""
        if self.size == 1:
            return [count]
        return [int(each) for each in self.gather(torch.tensor([count], device=device), [1] * self.size).tolist()]

    def sum(self, values: Tensor) -> Tensor:
        """Sum `values` over the ranks. The argument may be overwritten."""
        if self.size == 1:
            return values
        sent = self._sendable(values)
        dist.all_reduce(sent, group=self.group)
        return sent.to(values.device)

    def first(self, values: Tensor) -> Tensor:
        """Return the first rank's `values`. The argument may be overwritten."""
        if self.size == 1:
            return values
        sent = self._sendable(values)
        dist.broadcast(sent, group=self.group, group_src=0)
        return sent.to(values.device)

    def first_number(self, value: float, device: torch.device) -> float:
        """Return the first rank's `value`."""
        return value if self.size == 1 else float(self.first(torch.tensor([value], dtype=torch.float64, device=device)))

    def gather(self, rows: Tensor, counts: list[int] | None = None) -> Tensor:
        """Join all ranks' `rows`, of which rank `i` has `counts[i]`."""
        if self.size == 1:
            return rows
        counts = counts or self.counts(len(rows), rows.device)
        longest = max(counts)
        padded = (
            torch.cat([rows, rows.new_zeros(longest - len(rows), *rows.shape[1:])]) if len(rows) < longest else rows
        )
        sent = self._sendable(padded.resolve_conj())
        whole = sent.new_empty(self.size * longest, *rows.shape[1:])
        if whole.numel():
            # Torch 2.13 renamed it.
            (getattr(dist, "all_gather_single", None) or dist.all_gather_into_tensor)(whole, sent, group=self.group)
        if min(counts) < longest:
            whole = torch.cat([piece[:count] for piece, count in zip(whole.split(longest), counts, strict=True)])
        return whole.to(rows.device)

    def gather_objects(self, value: T) -> list[T]:
        """Return every rank's `value`, which may be anything small that pickles."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=self.group)
        return values

    def trade_rows_for_columns(self, matrix: Tensor, counts: list[int]) -> Tensor:
        """Turn this rank's rows of a matrix into its share of the columns, for all `sum(counts)` rows."""
        if self.size == 1:
            return matrix
        outgoing = matrix.tensor_split(self.size, dim=1)
        width = outgoing[self.index].shape[1]
        incoming = self._sendable(matrix[:0]).new_empty(sum(counts) * width)
        dist.all_to_all_single(
            incoming,
            self._sendable(torch.cat([piece.flatten() for piece in outgoing])),
            [count * width for count in counts],
            [piece.numel() for piece in outgoing],
            group=self.group,
        )
        return incoming.view(sum(counts), width).to(matrix.device)

    def _sendable(self, values: Tensor) -> Tensor:
        """Return `values` on a device that the group serves. NCCL has no CPU, where Lightning leaves a model."""
        assert self.group is not None
        served = [device.type for device in self.group._device_types]
        return (values if not served or values.device.type in served else values.to(served[0])).contiguous()
