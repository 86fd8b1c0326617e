"""Choosing where a run computes."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


def choose_device(accelerator: str, devices: int = 1) -> torch.device:
    """Return the kind of device for a setting of `accelerator`."""
    if accelerator == "cuda" and not torch.cuda.is_available():
        raise ValueError("The accelerator is cuda, but torch finds no CUDA device. Use --accelerator cpu.")
    if accelerator == "cpu" or not torch.cuda.is_available():
        return torch.device("cpu")
    if devices > torch.cuda.device_count():
        raise ValueError(f"devices is {devices}, but torch finds {torch.cuda.device_count()} GPUs. Lower --devices.")
    return torch.device("cuda")


def say_path(path: str, device: torch.device) -> None:
    """Print the line that tells how a run follows its moves, and where."""
    print(f"Path: {path}, on the {'CPU' if device.type == 'cpu' else 'GPU'}", flush=True)


@contextmanager
def using_threads(n_threads: int | None) -> Iterator[None]:
    """Let torch compute on that many threads inside a `with` block, or leave it as it is for None."""
    before = torch.get_num_threads()
    if n_threads:
        torch.set_num_threads(n_threads)
    try:
        yield
    finally:
        if n_threads:
            torch.set_num_threads(before)
