"""The numbers that describe one training step."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict

import torch
from torch import Tensor

from torch_prime_sr._estimates.loop import linearised
from torch_prime_sr._estimates.statistics import exact_estimate
from torch_prime_sr._optim.step import Diagnostics
from torch_prime_sr._runtime.precision import like
from torch_prime_sr._runtime.ranks import Ranks
from torch_prime_sr.protocols import Observable


@contextmanager
def timed(metrics: dict[str, float], phase: str, device: torch.device) -> Iterator[None]:
    """Record the seconds that a block takes, waiting for the device to finish it."""
    start = time.perf_counter()
    yield
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    metrics[f"time/{phase}"] = time.perf_counter() - start


def batch_moments(
    observable: Observable | None, values: Tensor, weights: Tensor | None, ranks: Ranks
) -> tuple[float, float]:
    """Return the unclipped mean and variance of the finite `values` on all ranks."""
    values = like(ranks.gather(values).cpu(), torch.float64)
    finite = values.isfinite().double()
    weights = finite if weights is None else finite * ranks.gather(weights).cpu()
    estimate = exact_estimate(linearised(observable, torch.where(weights > 0, values, 0), weights), weights)
    return estimate.mean, estimate.variance


def energy_errors(energy: float, reference: float | None) -> dict[str, float]:
    """Return the signed error and the size of the relative error, where they are defined."""
    if reference is None:
        return {}
    errors = {"energy_error": energy - reference}
    return errors | {"relative_error": abs(energy / reference - 1)} if reference else errors


def optimizer_metrics(diagnostics: Diagnostics | None) -> dict[str, float]:
    """Return the diagnostics that have a value, without the two that `batch_moments` gives for any optimizer."""
    values = asdict(diagnostics) | {"energy": None, "variance": None} if diagnostics else {}
    return {name: float(value) for name, value in values.items() if value is not None}
