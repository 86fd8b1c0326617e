"""What the forces say about the energy along a scan of geometries: its slopes, and where it is lowest."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from torch_prime_sr._estimates.statistics import with_error

Results = Sequence[tuple[float, Mapping[str, Any]]]
"""Each point's value of the setting, and its `result.json`."""

# The half-length of a tangent, in distances between neighbouring points.
_TANGENT = 0.3
_N_DRAWS = 2000


class Slope(NamedTuple):
    """A point of the curve, with `dE/ds` for the scanned setting `s`."""

    value: float
    energy: float
    energy_error: float
    slope: float
    slope_error: float
    nuclei: Any


def slopes(results: Results) -> list[Slope]:
    """Return `−Σ F · dR/ds` at each value, from its lowest pass. The list is empty unless the same atoms move."""
    having = [each for each in results if "nuclei" in each[1].get("observables", {}).get("forces", {})]
    lowest = dict(sorted(having, key=lambda each: (each[0], -each[1]["energy"])))
    forces = [result["observables"]["forces"] for result in lowest.values()]
    if len(lowest) < 2 or len({len(each["nuclei"]) for each in forces}) > 1:
        return []
    nuclei = np.array([each["nuclei"] for each in forces])
    # Moving all atoms alike changes no energy, and would only add the noise of the total force.
    velocities = np.gradient(nuclei - nuclei.mean(1, keepdims=True), list(lowest), axis=0)
    if not velocities.any():
        return []
    found = []
    for (value, result), force, velocity, places in zip(lowest.items(), forces, velocities, nuclei, strict=True):
        slope = -float((force["mean"] * velocity).sum())
        # The atoms' errors come from the same samples, so they are added as if they were fully correlated.
        error = float(np.linalg.norm(force["error"] * velocity, axis=1).sum())
        found.append(Slope(value, result["energy"], result["error"], slope, error, places))
    return found


def draw_slopes(axes: Axes, curve: list[Slope]) -> None:
    """Draw a short tangent through each point."""
    half = _TANGENT * min((after.value - before.value for before, after in pairwise(curve)), default=0)
    for each in curve:
        steps = np.array([-half, half])
        label = "slope from the forces" if each is curve[0] else None
        axes.plot(each.value + steps, each.energy + each.slope * steps, color="C3", linewidth=2, label=label, zorder=3)


def minima(results: Results, setting: str) -> list[str]:
    """Return a line for each place where the slope turns upwards, with the bond length if there are two atoms."""
    lines = []
    for before, after in pairwise(slopes(results)):
        if before.slope < 0 < after.slope:
            share, error = _lowest_between(before, after)
            span = after.value - before.value
            line = f"The energy is lowest at {setting} {with_error(before.value + share * span, error * span)}"
            if len(before.nuclei) == 2:
                first, last = (float(np.linalg.norm(each.nuclei[0] - each.nuclei[1])) for each in (before, after))
                line += f", a bond of {with_error(first + share * (last - first), error * abs(last - first))} Bohr"
            lines.append(f"{line}.")
    return lines


def _lowest_between(before: Slope, after: Slope) -> tuple[float, float]:
    """Return how far along the cubic through both energies and slopes has its minimum, and the error of that."""
    span = after.value - before.value
    means = [after.energy - before.energy, span * before.slope, span * after.slope]
    errors = [np.hypot(before.energy_error, after.energy_error), span * before.slope_error, span * after.slope_error]
    rise, first, last = np.vstack([means, np.random.default_rng(0).normal(means, errors, (_N_DRAWS, 3))]).T[..., None]
    t = np.linspace(0, 1, 1001)
    shares = t[(t * first + t**2 * (3 * rise - 2 * first - last) + t**3 * (first + last - 2 * rise)).argmin(1)]
    return float(shares[0]), max(float(shares.std()), 1e-3)
