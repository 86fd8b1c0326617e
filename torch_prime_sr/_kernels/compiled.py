"""Compiling loops with Numba, and running them on torch's number of threads."""

import os
import threading
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache, partial
from pickle import UnpicklingError
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
import torch
from numba.core.caching import FunctionCache
from torch import Tensor

from torch_prime_sr._devices import FIRST_PROCESS

Array = np.ndarray[Any, Any]
Function = TypeVar("Function", bound=Callable[..., Any])

REORDERING = {"reassoc", "contract", "arcp", "nsz"}
"""The flags that let sums and products vectorise. Those that assume finite values stay off."""

# Without TBB or OpenMP, Numba uses a queue that aborts the process if two threads enter it at once.
_WORKQUEUE_LOCK = threading.Lock()

# Torch shares the kernels' OpenMP pool, and in a forked process would wait for ever for threads that were not copied.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """A full quota, or a file that it has cut short, costs only the time to compile again."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(OSError, EOFError, UnpicklingError):
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError, EOFError, UnpicklingError):
            super().save_overload(*arguments)


def jitted(function: Function, **options: Any) -> Function:
    """Compile on first use, and keep the result on disk if that can be done."""
    kernel = numba.njit(**options)(function)
    with suppress(RuntimeError):  # There is no writable place for the cache.
        kernel._cache = _OptionalCache(function)
    return cast(Function, kernel)


def compiled(parallel: bool, inline: bool = True) -> Callable[[Function], Function]:
    options: dict[str, Any] = {"parallel": parallel, "fastmath": REORDERING, "error_model": "numpy"}
    # Inlining spares each call the reference counting of its arrays, which threads would contend for. But each copy
    # is compiled anew, which costs seconds for a long function. One that allocates nothing can do without the counts.
    options["inline"] = "always" if inline and not parallel else "never"
    options["_nrt"] = inline
    return partial(jitted, **options)


@cache
def _on_one_thread(kernel: Any) -> Callable[..., None]:
    # A copy under another name, since Numba's cache does not tell the two apart.
    twin = FunctionType(kernel.py_func.__code__, kernel.py_func.__globals__)
    twin.__qualname__ += "_on_one_thread"
    return compiled(parallel=False)(twin)


def run(kernel: Callable[..., None], *tensors: Tensor) -> None:
    """Call a kernel on as many threads as torch uses, and leave both libraries' thread counts as they were."""
    arrays = [tensor.contiguous().numpy() for tensor in tensors]
    if os.getpid() != FIRST_PROCESS:
        # Threads do not survive a fork, and Numba's OpenMP pool kills a forked process that asks for them.
        _on_one_thread(kernel)(*arrays)
        return
    torch_threads = torch.get_num_threads()
    numba_threads = numba.get_num_threads()
    try:
        numba.set_num_threads(min(torch_threads, numba_threads))
        with _WORKQUEUE_LOCK if numba.threading_layer() == "workqueue" else nullcontext():
            kernel(*arrays)
    finally:
        numba.set_num_threads(numba_threads)
        # Starting Numba's pool resets the OpenMP thread count that it shares with torch.
        if torch.get_num_threads() != torch_threads:
            torch.set_num_threads(torch_threads)
