"""A run's pictures."""

import io
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from torch_prime_sr._gfmc.estimates import GfmcEstimate
from torch_prime_sr._runs.observed import Observed, scaled_points
from torch_prime_sr._runs.stages import Trial
from torch_prime_sr._systems.units import Unit
from torch_prime_sr.dynamics import Evolution

# What a plot shows of the optimizer, by column of metrics.csv: a label and a scale.
STEP_PANELS = {
    "momentum": ("momentum", "linear"),
    "learning_rate": ("learning rate", "log"),
    "damping": ("damping", "log"),
}
_N_BLOCKS = 25


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's name as a formula."""
    return text.replace("$", r"\$")


def trailing_mean(values: "Sequence[float] | np.ndarray[Any, Any]", window: int) -> "np.ndarray[Any, Any]":
    """Average each value with up to `window − 1` before it, and never with more than a tenth of those before it."""
    totals = np.concatenate([[0.0], np.cumsum(values)])
    ends = np.arange(1, len(values) + 1)
    widths = np.clip(ends // 10, 1, window)
    return np.asarray((totals[ends] - totals[ends - widths]) / widths)


def convergence_plot(
    rows: Sequence[Mapping[str, float]], title: str, reference: float | None, unit: Unit, winner: Trial | None = None
) -> bytes:
    """Return a PNG of the error (or the energy, without a reference), the variance, and what the optimizer used.

    The stages of a search's `winner` come before step 1.
    """
    steps, energy, variance = ([row[name] for row in rows] for name in ("step", "energy", "variance"))
    if winner:
        steps = [*range(1 - len(winner.energies), 1), *steps]
        energy, variance = winner.energies + energy, winner.variances + variance
    shown = [name for name in STEP_PANELS if name in rows[-1]]
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    figure.suptitle(literal(title))
    upper = ["error"] * len(shown) + ["variance"] * len(shown)
    layout: Any = [upper, [name for name in shown for _ in range(2)]]
    panels = figure.subplot_mosaic(layout)
    left, right = panels["error"], panels["variance"]
    for name in shown:
        axes = panels[name]
        axes.plot(steps[-len(rows) :], [row[name] for row in rows], linewidth=0.7)
        axes.set(ylabel=STEP_PANELS[name][0], yscale=STEP_PANELS[name][1])
    for values, style in (
        (np.asarray(energy), {"alpha": 0.25, "linewidth": 0.7, "label": "each step"}),
        (trailing_mean(energy, 100), {"label": "running mean"}),
    ):
        scale = unit.error_scale(reference or 0)
        left.plot(steps, scale * np.abs(values - reference) if reference else values, color="C0", **style)
    for number, (n_before, label) in enumerate(winner.marks if winner else (), 1):
        for axes in (left, right):
            axes.axvline(steps[0] + n_before, color=f"C{number}", linestyle="--", linewidth=1, label=label)
    left.legend(fontsize="small" if winner else None)
    left.set(ylabel=unit.error_label if reference else f"energy ({unit.name})")
    right.plot(steps, variance, linewidth=0.7)
    right.set(ylabel="variance of the local energy")
    # A sector of one state is exact from the start, and zero has no logarithm.
    right.set_yscale("log" if max(variance) > 0 else "linear")
    left.set_yscale("log" if reference and any(each != reference for each in energy) else "linear")
    for axes in figure.axes:
        axes.set_xlabel("step")
        axes.grid(alpha=0.3)
    return as_png(figure)


def array_plot(observed: Observed, name: str, title: str) -> bytes:
    """Return a PNG of an array over its points: a map in two dimensions, and otherwise against their length."""
    label, listed = scaled_points(observed.points)
    points = np.array(listed)
    means, errors = np.asarray(observed.estimate.mean), np.asarray(observed.estimate.error)
    figure, name = Figure(figsize=(6.4, 5), layout="constrained"), literal(f"{name} ({observed.unit})")
    axes = figure.subplots()
    if points.shape[1] == 2:
        largest = np.abs(means).max()
        colours: Any = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest} if means.min() < -0.01 * largest else {}
        size = (200 / np.sqrt(len(points))) ** 2 / 2
        dots = axes.scatter(
            points[:, 0], points[:, 1], c=means, s=min(size, 900), edgecolors="grey", linewidths=0.5, **colours
        )
        figure.colorbar(dots, label=name)
        axes.margins(0.12)
        axes.set(xlabel=f"{label}, x", ylabel=f"{label}, y", aspect="equal")
    else:
        line = "-" if points.shape[1] == 1 else ""
        places = points[:, 0] if line else np.linalg.norm(points, axis=1)
        order = places.argsort()
        axes.errorbar(places[order], means[order], errors[order], fmt=f"o{line}", markersize=4, linewidth=1)
        axes.set(xlabel=label if line else f"|{label}|", ylabel=name)
        axes.grid(alpha=0.3)
    axes.set_title(literal(title))
    return as_png(figure)


def evolution_plot(result: Evolution, units: Mapping[str, str], title: str, is_imaginary: bool) -> bytes:
    """Return a PNG of the observables, the energy and the residual against time, shaded where it is not trusted."""
    panels, times = {**result.observables, "energy": result.energy}, result.times.numpy()
    figure = Figure(figsize=(7, 1 + 1.9 * (len(panels) + 1)), layout="constrained")
    rows = figure.subplots(len(panels) + 1, sharex=True)
    for axes, (name, series) in zip(rows, panels.items(), strict=False):
        means, errors = (each.reshape(len(times), -1).numpy().T for each in (series.mean.real, series.error))
        for index, (mean, error) in enumerate(zip(means, errors, strict=True)):
            colour = colormaps["viridis"](index / len(means)) if len(means) > 1 else "C0"
            axes.plot(times, mean, color=colour)
            axes.fill_between(times, mean - error, mean + error, color=colour, alpha=0.3, linewidth=0)
        axes.set_ylabel(literal(f"{name}\n({textwrap.fill(units[name], 22)})"))
    rows[-1].plot(times, result.residual.numpy(), color="C1")
    rows[-1].set(xlabel="imaginary time" if is_imaginary else "time", ylabel="accumulated residual")
    for axes in rows:
        axes.grid(alpha=0.3)
        if result.trusted_until < times[-1]:
            axes.axvspan(result.trusted_until, times[-1], color="grey", alpha=0.2, label="not to be trusted")
    if result.trusted_until < times[-1]:
        rows[-1].legend()
    figure.suptitle(literal(title))
    return as_png(figure)


def projection_plot(result: GfmcEstimate, levels: Mapping[str, Any], title: str, unit: Unit) -> bytes:
    """Return a PNG of the energy against imaginary time: its fall from the start, and the part that is kept.

    Each of `levels` that is not None is an energy to draw a line at.
    """
    times, energies = result.times.numpy(), result.energies.numpy()
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    figure.suptitle(literal(f"{title}, GFMC: {result}"))
    whole, late = figure.subplots(1, 2)
    whole.plot(times, energies, linewidth=0.7, label="each interval")
    whole.axvspan(times[0], result.dropped_time, color="grey", alpha=0.15, label="left out")
    whole.set(xscale="log", ylabel=f"energy ({unit.name})")
    kept = np.flatnonzero(times > result.dropped_time * (1 + 1e-9))
    blocks = np.array_split(kept, min(len(kept), _N_BLOCKS))
    means = np.array([energies[block].mean() for block in blocks]) - result.population_bias
    late.plot([times[block].mean() for block in blocks], means, "o", markersize=4, label="blocks of intervals")
    for axes in (whole, late):
        axes.axhspan(result.mean - result.error, result.mean + result.error, color="C1", alpha=0.3)
        axes.axhline(result.mean, color="C1", linewidth=1, label="result")
        for number, (name, level) in enumerate(levels.items(), 2):
            # A level far from the late part would squeeze it into a line.
            if level is not None and (axes is whole or abs(level - result.mean) < 2 * np.ptp(means)):
                axes.axhline(level, color=f"C{number}", linestyle="--", linewidth=1, label=name)
        axes.set_xlabel("imaginary time")
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    return as_png(figure)


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()
