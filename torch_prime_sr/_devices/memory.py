"""How much memory there is, and how much one piece of work may take."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import torch

from torch_prime_sr._input import checks

_CPU_BUDGET = 10**9
# Work on chunks of this share of the budget stays near the processor's last-level cache.
_CHUNKS_PER_BUDGET = 16
OUT_OF_MEMORY_CURE = (
    "To need less memory, train inside `with torch_prime_sr.memory_budget(n_bytes)` with a smaller budget, or use more "
    "devices or fewer walkers. The checkpoints that were saved are intact."
)
_budget: ContextVar[int | None] = ContextVar("memory_budget", default=None)


@contextmanager
def memory_budget(n_bytes: float) -> Iterator[None]:
    """Limit the memory for dense Jacobian blocks and for chunks of work to `n_bytes`, inside a `with` block.

    The default is 1 GB on the CPU and a quarter of the memory on CUDA. The budget changes results by round-off only.
    """
    token = _budget.set(int(checks.positive("The memory budget", n_bytes)))
    try:
        yield
    finally:
        _budget.reset(token)


def budget(device: torch.device) -> int:
    """Return the budget in bytes. It never depends on what is free just now, so that runs repeat exactly."""
    chosen = _budget.get()
    if chosen is not None:
        return chosen
    return torch.cuda.get_device_properties(device).total_memory // 4 if device.type == "cuda" else _CPU_BUDGET


def is_chosen() -> bool:
    """Return whether a `memory_budget` block is open."""
    return _budget.get() is not None


def fitting_budget(n_bytes: int, device: torch.device) -> int:
    """Return a budget that may have been chosen for a larger machine, or half of this one's memory if that is less."""
    return min(n_bytes, (capacity(device) or 2 * n_bytes) // 2)


def chunks(n_items: int, bytes_per_item: int, device: torch.device) -> list[slice]:
    """Cut `n_items` into nearly equal runs whose working memory suits the device."""
    _let_the_allocator_reuse()
    allowed = budget(device) // (_CHUNKS_PER_BUDGET if device.type == "cpu" else 2)
    return split(n_items, allowed // max(bytes_per_item, 1))


@cache
def _let_the_allocator_reuse() -> None:
    """Free one large block that was never touched, which costs nothing.

    glibc hands freed memory back to the system, unless it has seen larger blocks come and go, up to 32 MiB. Faulting
    the pages of each temporary in again can take as long as computing it.
    """
    torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")


def split(n_items: int, longest: int) -> list[slice]:
    """Cut `n_items` into as few nearly equal runs as possible, none longer than `longest`."""
    count = -(-n_items // max(longest, 1))
    return [slice(n_items * index // count, n_items * (index + 1) // count) for index in range(count)]


def capacity(device: torch.device) -> int | None:
    """Return the device's memory in bytes, within a container's or batch job's limit, or None where unknown."""
    if device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min(limits, default=None)


def _limit_files() -> list[Path]:
    """Return the files in which this process's control groups and their parents state a limit, in cgroup v1 and v2."""
    files = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            controllers, _, group = line.partition(":")[2].partition(":")
            if not controllers or "memory" in controllers.split(","):
                root, name = (
                    Path("/sys/fs/cgroup", controllers),
                    "memory.limit_in_bytes" if controllers else "memory.max",
                )
                files += [
                    root / folder / name for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents)
                ]
    return [*files, Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")]


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether torch ran out of memory. On the CPU only the message tells."""
    return isinstance(error, torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and "DefaultCPUAllocator" in str(error)
    )


def require(n_bytes: int, device: torch.device, what: str, cure: str) -> None:
    """Raise MemoryError before starting work that cannot fit."""
    if n_bytes > _CPU_BUDGET // 10 and (available := capacity(device)) is not None and n_bytes > available:
        needed = f"about {n_bytes / 1e9:.3g}" if n_bytes < 10**300 else "more than 1e+290"
        raise MemoryError(f"{what} needs {needed} GB, and the {device.type} has {available / 1e9:.3g} GB. {cure}")
