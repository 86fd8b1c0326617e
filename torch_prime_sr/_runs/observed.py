"""An observable's part of a result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch_prime_sr._estimates.statistics import Estimate, with_error
from torch_prime_sr._systems.measurements import Measurement

_MOST_ROWS = 16


@dataclass(frozen=True)
class Observed:
    """One estimate, or one for each component of an array."""

    estimates: list[Estimate]
    is_array: bool
    points: Mapping[str, list[list[float]]]

    @classmethod
    def among(cls, estimates: Mapping[str, Estimate], name: str, measurement: Measurement) -> "Observed":
        """Pick a measurement's own from what `estimate_all` returned."""
        own = [each for key, each in estimates.items() if name in (key, key.partition("[")[0])]
        return cls(own, name not in estimates, measurement.points)

    def as_json(self) -> dict[str, Any]:
        columns = {"mean": [each.mean for each in self.estimates], "error": [each.error for each in self.estimates]}
        values = {key: column if self.is_array else column[0] for key, column in columns.items()}
        return {**values, "mixing": all(each.mixing for each in self.estimates), **self.points}

    def as_text(self, name: str) -> str:
        cells = [with_error(each.mean, each.error) for each in self.estimates]
        if not self.points:
            return f"{name:10} {', '.join(cells)}"
        ((kind, points),) = self.points.items()
        scale, heading = (math.pi, f"{name}, by q/π") if kind == "wavevectors" else (1, f"{name}, by separation")
        shown = sorted(sorted(range(len(cells)), key=lambda index: -abs(self.estimates[index].mean))[:_MOST_ROWS])
        if len(shown) < len(cells):
            heading += f"; the {len(shown)} largest of {len(cells)}"
        places = [", ".join(f"{round(each / scale, 3) + 0:g}" for each in points[index]) for index in shown]
        width = max(map(len, places))
        rows = (
            f"  {place:{width}}  {' ' * (cells[index][0] != '-')}{cells[index]}"
            for place, index in zip(places, shown, strict=True)
        )
        return "\n".join([heading, *rows])
