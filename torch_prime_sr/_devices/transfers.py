"""Moving numbers between a device and the host in few transfers, since at each the host waits for the device."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from torch_prime_sr._devices.precision import widest_float

Failure = Callable[[], Exception]

_pending: ContextVar[list[tuple[Tensor, Failure]] | None] = ContextVar("pending_checks", default=None)


def to_host(*tensors: Tensor) -> list[Tensor]:
    """Return real tensors of one device on the CPU, in float64. Checks that wait are settled by the same transfer."""
    if tensors[0].is_cpu:
        return [each.double() for each in tensors]
    waiting, device = _pending.get() or [], tensors[0].device
    checks = waiting.copy()
    waiting.clear()
    sent = [*tensors, *(fault.to(device) for fault, _ in checks)]
    arrived = torch.cat([each.flatten().to(widest_float(device)) for each in sent]).cpu().double()
    pieces = arrived.split([each.numel() for each in sent])
    for fault, (_, failure) in zip(pieces[len(tensors) :], checks, strict=True):
        if fault:
            raise failure()
    return [piece.view(each.shape) for piece, each in zip(pieces, tensors, strict=False)]


def read(*scalars: Tensor) -> list[float]:
    """Return the values of tensors with one entry each."""
    return [float(each) for each in to_host(*scalars)]


def refuse_if(fault: Tensor, failure: Failure) -> None:
    """Raise `failure()` if `fault` is true. Inside `gathered_checks`, a device's check waits for the next transfer."""
    if (waiting := _pending.get()) is not None and not fault.is_cpu:
        waiting.append((fault, failure))
    elif fault:
        raise failure()


@contextmanager
def gathered_checks() -> Iterator[None]:
    """Let checks wait until a transfer, or at most until the outermost such block ends."""
    if _pending.get() is not None:
        yield
        return
    waiting: list[tuple[Tensor, Failure]] = []
    token = _pending.set(waiting)
    try:
        yield
        if waiting:
            to_host(waiting[0][0])
    finally:
        _pending.reset(token)


def to_device(tensors: Sequence[Tensor], dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """Return CPU tensors on `device`: the floats as `dtype`, and the indices, which that must hold, as they are."""
    if device.type != "cpu":
        sent = torch.cat([each.flatten().to(dtype) for each in tensors]).to(device)
        pieces = zip(sent.split([each.numel() for each in tensors]), tensors, strict=True)
    else:
        pieces = zip(tensors, tensors, strict=True)
    return [piece.view(each.shape).to(dtype if each.is_floating_point() else each.dtype) for piece, each in pieces]
