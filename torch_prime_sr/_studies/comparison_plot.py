"""The figure for a set of runs: smoothed relative error beside momentum, rate and damping, over seeds."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.plot import STEP_PANELS, literal, trailing_mean
from torch_prime_sr._studies.grid import shared_settings
from torch_prime_sr._systems.config import Config

_MOST_ROWS = 24


@dataclass(frozen=True)
class _History:
    config: Config
    settings: dict[str, Any]
    energy: "np.ndarray[Any, Any]"
    optimizer: dict[str, "np.ndarray[Any, Any]"]
    """Those of `STEP_PANELS` that the run's optimizer has."""
    reference: float | None
    diverged: bool
    recovered: bool

    @property
    def has_own_rate(self) -> bool:
        """Whether its rate is not one of stochastic reconfiguration's, by which the rows go."""
        return self.config.method.lr == "auto" or self.config.method.optimizer == "adam"

    @property
    def method(self) -> str:
        return (
            f"{self.config.method.label}, lr {self.config.method.lr}" if self.has_own_rate else self.config.method.label
        )


def comparison_figure(folders: Sequence[RunFolder], window: int | None, reference: float | None) -> Figure:
    """Draw a row for each problem and learning rate, and in it a curve for each method."""
    histories = [history for folder in folders if len((history := _read(folder)).energy)]
    if not histories:
        raise ValueError("None of these runs has taken a step yet, so there is nothing to plot.")
    rows = _rows(histories)
    if len(rows) > _MOST_ROWS:
        raise ValueError(f"These runs would fill {len(rows)} rows, and a figure holds {_MOST_ROWS}. Name fewer.")
    if reference is not None and len({_hamiltonian(each) for each in histories}) > 1:
        raise ValueError("These runs have different Hamiltonians, so one --reference cannot serve. Plot them apart.")

    own_colours = {"prime-sr": "crimson", "prime-sr, lr auto": "black"}
    fixed = sorted({each.method for each in histories} - own_colours.keys())
    colours = dict(zip(fixed, colormaps["viridis"](np.linspace(0.15, 0.9, len(fixed))), strict=True))
    figure = Figure(figsize=(15, 3.4 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), 1 + len(STEP_PANELS), squeeze=False, width_ratios=[1.6, *[1] * len(STEP_PANELS)])
    for runs, (left, *others) in zip(rows, grid, strict=True):
        panels = dict(zip(STEP_PANELS, others, strict=True))
        known = bool(reference) or all(each.reference for each in runs)
        length = window or runs[0].config.system.plot_window
        for method in sorted({each.method for each in runs}):
            seeds = [each for each in runs if each.method == method]
            curves = [trailing_mean(each.energy, length) for each in seeds]
            if known:
                curves = [
                    np.abs(curve / (reference or each.reference) - 1) for curve, each in zip(curves, seeds, strict=True)
                ]
            style = {"color": (colours | own_colours)[method], "zorder": 2 if method in colours else 3}
            _draw_spread(left, curves, _legend(method, seeds), style)
            for name in seeds[0].optimizer:
                _draw_spread(panels[name], [each.optimizer[name] for each in seeds], method, style)
            for curve, each in zip(curves, seeds, strict=True):
                if each.diverged:
                    left.plot(len(curve), curve[-1], "x", **style)
        left.set(title=literal(_title(runs[0], histories)), ylabel="relative energy error" if known else "energy")
        left.set_yscale("log" if known else "linear")
        left.legend(fontsize="small")
        for name, axes in panels.items():
            axes.set(ylabel=STEP_PANELS[name][0], yscale=STEP_PANELS[name][1])
    return figure


def _rows(histories: list[_History]) -> list[list[_History]]:
    """Group runs by problem and rate. Those with a rate of their own join every row of their problem."""
    problems: dict[str, list[_History]] = {}
    for each in sorted(
        histories, key=lambda each: (each.config.system.label, each.has_own_rate, each.config.method.rate_order)
    ):
        problems.setdefault(json.dumps(each.settings | {"lr": None}, sort_keys=True), []).append(each)
    return [
        [each for each in runs if each.has_own_rate or each.config.method.lr == lr]
        for runs in problems.values()
        for lr in dict.fromkeys(each.config.method.lr for each in runs if not each.has_own_rate) or [None]
    ]


def _read(folder: RunFolder) -> _History:
    config, rows = folder.read_config(), folder.read_metrics()
    columns = {name: np.array([row[name] for row in rows]) for name in STEP_PANELS if rows and name in rows[-1]}
    energy = np.array([row["energy"] for row in rows])
    reference = rows[-1]["energy"] - rows[-1]["energy_error"] if rows and "energy_error" in rows[-1] else None
    settings = shared_settings(config) | {"lr": config.method.lr}
    recovered = any(row.get("recoveries") for row in rows)
    return _History(config, settings, energy, columns, reference, folder.divergence.exists(), recovered)


def _hamiltonian(history: _History) -> tuple[Any, ...]:
    config = history.config
    return (
        config.system.name,
        str(config.run.n_below),
        *(repr(history.settings[name]) for name in config.level_settings),
    )


def _draw_spread(axes: Axes, curves: list["np.ndarray[Any, Any]"], label: str, style: dict[str, Any]) -> None:
    """Draw the median of the seeds that reached each step, and shade from their lowest to their highest."""
    table = np.full((len(curves), max(map(len, curves))), np.nan)
    for row, curve in zip(table, curves, strict=True):
        row[: len(curve)] = curve
    steps = np.arange(1, table.shape[1] + 1)
    axes.plot(steps, np.nanmedian(table, axis=0), label=label, linewidth=1.2, **style)
    if len(curves) > 1:
        axes.fill_between(steps, np.nanmin(table, axis=0), np.nanmax(table, axis=0), alpha=0.2, linewidth=0, **style)
    axes.set_xlabel("step")
    axes.grid(visible=True, alpha=0.3)


def _legend(method: str, seeds: list[_History]) -> str:
    distinct = len({each.config.run.seed for each in seeds}) == len(seeds)
    notes = [f"{len(seeds)} {'seeds' if distinct else 'runs'}"] * (len(seeds) > 1)
    for fate in ("diverged", "recovered"):
        if count := sum(getattr(each, fate) for each in seeds):
            notes.append(f"{count} {fate}")
    return f"{method} ({', '.join(notes)})" if notes else method


def _title(history: _History, others: list[_History]) -> str:
    """Name the problem, and the settings that tell it from its namesakes."""
    namesakes = [each.settings for each in others if each.config.system.label == history.config.system.label]
    shown = [
        f"{name} {value}"
        for name, value in history.settings.items()
        if name in history.config.system.title_settings or any(each.get(name) != value for each in namesakes)
    ]
    return ", ".join([history.config.system.label, *shown])
