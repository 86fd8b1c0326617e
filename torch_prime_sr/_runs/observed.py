"""An observable's part of a result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_prime_sr._estimates.loop import components_of, shape_of
from torch_prime_sr._estimates.statistics import Estimate, with_error
from torch_prime_sr._systems.measurements import Measurement

_MOST_ROWS = 16


@dataclass(frozen=True)
class Observed:
    """One estimate, or one for each component of an array."""

    estimates: list[Estimate]
    shape: tuple[int, ...]
    points: Mapping[str, list[list[float]]]
    nuclei: list[list[float]] | None = None

    @classmethod
    def among(cls, estimates: Mapping[str, Estimate], name: str, measurement: Measurement) -> "Observed":
        """Pick a measurement's own from what `estimate_all` returned."""
        return cls(
            components_of(name, estimates), shape_of(measurement.observable), measurement.points, measurement.nuclei
        )

    def as_json(self) -> dict[str, Any]:
        columns = {"mean": [each.mean for each in self.estimates], "error": [each.error for each in self.estimates]}
        values = {key: np.reshape(column, self.shape).tolist() for key, column in columns.items()}
        places = {**self.points, **({"nuclei": self.nuclei} if self.nuclei else {})}
        return {**values, "mixing": all(each.mixing for each in self.estimates), **places}

    def as_text(self, name: str) -> str:
        cells = [with_error(each.mean, each.error) if each.error else f"{each.mean:.10g}" for each in self.estimates]
        if len(self.shape) > 1:
            heading, width = f"{name}, in Hartree/Bohr, by atom" if self.nuclei else name, max(map(len, cells))
            table = np.reshape(cells, (self.shape[0], -1))
            return "\n".join([heading, *("".join(f"  {cell:>{width}}" for cell in row) for row in table)])
        if not self.points:
            return f"{name:10} {', '.join(cells)}"
        axis, places = named_points(self.points)
        heading = f"{name}, by {axis}"
        shown = sorted(sorted(range(len(cells)), key=lambda index: -abs(self.estimates[index].mean))[:_MOST_ROWS])
        if len(shown) < len(cells):
            heading += f"; the {len(shown)} largest of {len(cells)}"
        width = max(len(places[index]) for index in shown)
        rows = (f"  {places[index]:{width}}  {' ' * (cells[index][0] != '-')}{cells[index]}" for index in shown)
        return "\n".join([heading, *rows])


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
