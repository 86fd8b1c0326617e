"""An observable's part of a result."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_prime_sr._estimates.statistics import Estimate, with_error

_MOST_ROWS = 16


@dataclass(frozen=True)
class Observed:
    """An estimate, and where the components of an array belong."""

    estimate: Estimate
    unit: str
    points: Mapping[str, list[list[float]]]
    nuclei: list[list[float]] | None = None

    def as_json(self) -> dict[str, Any]:
        values = {key: np.asarray(getattr(self.estimate, key)).tolist() for key in ("mean", "error")}
        places = {**self.points, **({"nuclei": self.nuclei} if self.nuclei else {})}
        return {**values, "unit": self.unit, "mixing": self.estimate.mixing, **places}

    def as_text(self, name: str) -> str:
        means, errors = np.asarray(self.estimate.mean), np.asarray(self.estimate.error)
        cells = [
            with_error(mean, error) if error else f"{mean:.10g}"
            for mean, error in zip(means.flat, errors.flat, strict=True)
        ]
        if means.ndim > 1:
            heading, width = (
                f"{name}, in {self.unit}, by atom" if self.nuclei else f"{name} ({self.unit})",
                max(map(len, cells)),
            )
            table = np.reshape(cells, (len(means), -1))
            return "\n".join([heading, *("".join(f"  {cell:>{width}}" for cell in row) for row in table)])
        if not self.points:
            return f"{name:10} {', '.join(cells)} ({self.unit})"
        axis, places = named_points(self.points)
        heading = f"{name}, by {axis}"
        shown = sorted(sorted(range(len(cells)), key=lambda index: -abs(means.flat[index]))[:_MOST_ROWS])
        if len(shown) < len(cells):
            heading += f"; the {len(shown)} largest of {len(cells)}"
        heading += f" ({self.unit})"
        width = max(len(places[index]) for index in shown)
        rows = (f"  {places[index]:{width}}  {' ' * (cells[index][0] != '-')}{cells[index]}" for index in shown)
        return "\n".join([heading, *rows])


def column_heading(name: str, prefix: str, taken: Collection[str]) -> str:
    """Return a heading for a user's name that displaces no other, and that no spreadsheet takes for a formula."""
    while name in taken or f"{name}_error" in taken or name.lstrip()[:1] in "=+-@":
        name = f"{prefix}_{name}"
    return name


def scaled_points(entry: Mapping[str, Any]) -> tuple[str, list[list[float]]]:
    """Return what an array runs over, and its points in that unit. `entry` may be one of `result.json`."""
    if "wavevectors" in entry:
        return "q/π", [[each / math.pi for each in point] for point in entry["wavevectors"]]
    if "positions" in entry:
        return "separation", entry["positions"]
    return "component", [[index] for index in range(np.size(entry["mean"]))]


def named_points(entry: Mapping[str, Any]) -> tuple[str, list[str]]:
    """The same, with each point as text."""
    axis, points = scaled_points(entry)
    return axis, [", ".join(f"{round(each, 3) + 0:g}" for each in point) for point in points]
