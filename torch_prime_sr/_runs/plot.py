"""A run's convergence plot."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def trailing_mean(values: "Sequence[float] | np.ndarray[Any, Any]", window: int) -> "np.ndarray[Any, Any]":
    """Average each value with up to `window − 1` before it, and never with more than a tenth of those before it."""
    totals = np.concatenate([[0.0], np.cumsum(values)])
    ends = np.arange(1, len(values) + 1)
    widths = np.clip(ends // 10, 1, window)
    return np.asarray((totals[ends] - totals[ends - widths]) / widths)


def convergence_plot(rows: Sequence[Mapping[str, float]], title: str, reference: float | None, unit: str) -> bytes:
    """Return a PNG of the error (or the energy, without a reference), the variance and the momentum."""
    steps, energy, variance, momentum = (
        [row[name] for row in rows] for name in ("step", "energy", "variance", "momentum")
    )
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    figure.suptitle(title)
    left, middle, right = figure.subplots(1, 3)
    for values, style in (
        (np.asarray(energy), {"alpha": 0.25, "linewidth": 0.7, "label": "each step"}),
        (trailing_mean(energy, 100), {"label": "running mean"}),
    ):
        scale = 1000 if unit == "Hartree" else 1 / abs(reference or 1)
        left.plot(steps, scale * np.abs(values - reference) if reference else values, color="C0", **style)
    error_label = "energy error (mHa)" if unit == "Hartree" else "relative energy error"
    left.legend()
    left.set(ylabel=error_label if reference else f"energy ({unit})")
    middle.plot(steps, variance, linewidth=0.7)
    middle.set(ylabel="variance of the local energy")
    right.plot(steps, momentum, linewidth=0.7)
    right.set(ylabel="momentum")
    if max(variance) > 0:
        middle.set_yscale("log")
        left.set_yscale("log" if reference else "linear")
    for axes in (left, middle, right):
        axes.set_xlabel("step")
        axes.grid(alpha=0.3)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()
