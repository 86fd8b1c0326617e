"""Whether the compiled loops are used, or their twins in plain torch."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_is_allowed: ContextVar[bool] = ContextVar("kernels_allowed", default=True)


def use_kernels(device: torch.device) -> bool:
    """Return whether Numba's loops serve this device. Numba's own switch would leave them to the interpreter."""
    return device.type == "cpu" and _is_allowed.get() and os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0")


@contextmanager
def without_kernels() -> Iterator[None]:
    """Let the CPU compute as any other device does, inside a `with` block."""
    token = _is_allowed.set(False)
    try:
        yield
    finally:
        _is_allowed.reset(token)
