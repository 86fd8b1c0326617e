"""The numbers that describe one training step."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict

import torch

from torch_prime_sr._optim.step import Diagnostics


@contextmanager
def timed(metrics: dict[str, float], phase: str, device: torch.device) -> Iterator[None]:
    """Record the seconds that a block takes, waiting for the device to finish it."""
    start = time.perf_counter()
    yield
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    metrics[f"time/{phase}"] = time.perf_counter() - start


def energy_errors(energy: float, reference: float | None) -> dict[str, float]:
    """Return the signed error and the size of the relative error, where they are defined."""
    if reference is None:
        return {}
    errors = {"energy_error": energy - reference}
    return errors | {"relative_error": abs(energy / reference - 1)} if reference else errors


def optimizer_metrics(diagnostics: Diagnostics | None) -> dict[str, float]:
    """Return the diagnostics that have a value, without the two that are logged for any optimizer."""
    values = asdict(diagnostics) | {"energy": None, "variance": None} if diagnostics else {}
    return {name: float(value) for name, value in values.items() if value is not None}
