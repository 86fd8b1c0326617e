"""Small tables that are sent to a device once, and not on every call."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torch_prime_sr._devices import torch_internals

_copies: Any = WeakTensorKeyDictionary()


def placed(make: Callable[..., Any], like: Tensor, *arguments: Hashable, dtype: torch.dtype | None = None) -> Tensor:
    """Return `make(*arguments)` on the device of `like`, in its dtype or in `dtype`. It must not be written to."""
    if torch.compiler.is_compiling():  # The table becomes a constant of the graph.
        return torch.as_tensor(make(*arguments), dtype=dtype or like.dtype, device=like.device)
    return _placed(make, arguments, dtype or like.dtype, like.device)


@lru_cache(maxsize=256)
def _placed(make: Callable[..., Any], arguments: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    # It outlives the call, so it must belong neither to inference mode nor to a transform such as vmap.
    with torch.inference_mode(False), torch_internals.without_transforms():
        return torch.as_tensor(make(*arguments), dtype=dtype, device="cpu").to(device)


def moved(table: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Return a CPU tensor that never changes on `device`, in `dtype`. The copy lives as long as the table."""
    if device.type == "cpu":
        return table.to(dtype or table.dtype)
    copies: dict[object, Tensor] = _copies.setdefault(table, {})
    if (device, dtype) not in copies:
        with torch.inference_mode(False):
            copies[device, dtype] = table.to(dtype or table.dtype).to(device)
    return copies[device, dtype]
