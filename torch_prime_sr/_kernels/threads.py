"""Running one function in several threads at once.

Torch's own OpenMP threads are used where they can be found. They spin for milliseconds after each of torch's parallel
operations, so threads of our own would have to wait for their cores.
"""

import ctypes
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any

import torch

from torch_prime_sr._devices import FIRST_PROCESS

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@cache
def _openmp_parallel() -> Any:
    """Return `GOMP_parallel` of the OpenMP library that torch is linked to, or None."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            function = ctypes.CDLL(torch._C.__file__).GOMP_parallel
            function.argtypes, function.restype = [_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
            return function
    return None


def share_out(work: Callable[[Any], None], jobs: list[Any]) -> None:
    """Call `work` once on each job, in as many threads as torch uses. A thread that is free takes the next job."""
    waiting, errors, n_threads = iter(jobs), list[BaseException](), torch.get_num_threads()

    def take_jobs(_: object = None) -> None:
        try:
            for job in waiting:
                work(job)
        except BaseException as error:  # It cannot pass through OpenMP's C code.
            errors.append(error)

    if min(n_threads, len(jobs)) == 1:
        take_jobs()
    # OpenMP's threads do not survive a fork.
    elif os.getpid() == FIRST_PROCESS and (parallel := _openmp_parallel()):
        parallel(_Callback(take_jobs), None, n_threads, 0)
    else:
        with ThreadPoolExecutor(n_threads) as pool:
            for _ in range(n_threads - 1):
                pool.submit(take_jobs)
            take_jobs()
    if errors:
        raise errors[0]
