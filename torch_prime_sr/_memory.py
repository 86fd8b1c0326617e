"""How much memory there is, and how much one piece of work may take."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import torch

from torch_prime_sr import _checks

_CPU_BUDGET = 10**9
# Work on chunks of this share of the budget stays near the processor's last-level cache.
_CHUNKS_PER_BUDGET = 16
_budget: ContextVar[int | None] = ContextVar("memory_budget", default=None)


@contextmanager
def memory_budget(n_bytes: float) -> Iterator[None]:
    """Set, inside a `with` block, the memory that dense Jacobian blocks and chunks of work may take.

    The default is 1 GB on the CPU and a quarter of the memory on CUDA. The budget changes results by round-off only.
    """
    token = _budget.set(int(_checks.positive("The memory budget", n_bytes)))
    try:
        yield
    finally:
        _budget.reset(token)


def budget(device: torch.device, default: int | None = None) -> int:
    """Return the budget in bytes. It never depends on what is free just now, so that runs repeat exactly."""
    chosen = _budget.get() or default
    if chosen is not None:
        return chosen
    return torch.cuda.get_device_properties(device).total_memory // 4 if device.type == "cuda" else _CPU_BUDGET


def chunks(n_items: int, bytes_per_item: int, device: torch.device) -> list[slice]:
    """Cut `n_items` into nearly equal runs whose working memory suits the device."""
    allowed = budget(device) // (_CHUNKS_PER_BUDGET if device.type == "cpu" else 2)
    return split(n_items, allowed // max(bytes_per_item, 1))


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
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().rpartition(":")[2].strip().lstrip("/"))
        names = [folder / "memory.max" for folder in (group, *group.parents)]
        for name in [*names, Path("memory/memory.limit_in_bytes")]:
            with suppress(OSError, ValueError):
                limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=None)


def require(n_bytes: int, device: torch.device, what: str, cure: str) -> None:
    """Raise MemoryError before starting work that cannot fit."""
    if n_bytes > _CPU_BUDGET // 10 and (available := capacity(device)) is not None and n_bytes > available:
        needed = f"about {n_bytes / 1e9:.3g}" if n_bytes < 10**300 else "more than 1e+290"
        raise MemoryError(f"{what} needs {needed} GB, and the {device.type} has {available / 1e9:.3g} GB. {cure}")
