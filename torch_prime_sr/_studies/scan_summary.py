"""The table, `scan.csv` and `scan.png` that end a scan."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_prime_sr._estimates.statistics import with_error
from torch_prime_sr._lattices.crystal import Crystal
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.model_error import ModelError
from torch_prime_sr._runs.observed import column_heading, named_points
from torch_prime_sr._runs.plot import as_png, literal
from torch_prime_sr._studies import geometry_curve, sizes
from torch_prime_sr._studies.comparison import aligned, status_of
from torch_prime_sr._systems.units import Unit

PASSES = ("forward", "reverse", "independent")
_MARKERS = dict(zip(PASSES, "os^", strict=True))
# An array with more components than this is left to the files.
_MOST_COLUMNS = 3
_MODEL_ERROR_COLUMNS = {"estimate": "", "low": "_low", "high": "_high"}


@dataclass(frozen=True)
class Point:
    """One run of a scan. `result` is its `result.json`, or empty."""

    folder: RunFolder
    value: Any
    """A number, or the name of a lattice."""
    order: str
    status: str
    result: dict[str, Any]
    crystal: Crystal | None = None
    """The geometry, if that is what the scan varies."""

    @classmethod
    def read(cls, folder: RunFolder, value: Any, order: str, crystal: Crystal | None = None) -> "Point":
        if folder.divergence.exists():
            return cls(folder, value, order, "diverged", {}, crystal)
        result = folder.read_result()
        status = status_of(result) if result else "failed"
        stuck = [name for name, each in result.get("observables", {}).items() if not each["mixing"]]
        status = f"{stuck[0]} not mixing" if stuck and status == "finished" else status
        return cls(folder, value, order, status, result, crystal)

    @property
    def label(self) -> str:
        return str(self.value) if self.crystal else f"{self.value:g}"

    @property
    def model_error(self) -> dict[str, Any]:
        """The result's, or nothing if it cannot tell or is of an earlier release."""
        return self.result.get("model_error") or {}

    def per_site(self, name: str) -> Any:
        """Return an entry of the result divided by the number of sites if the scan varies that, and else as it is."""
        found = self.result.get(name)
        return found / self.crystal.n_sites if self.crystal and found is not None else found

    def observed(self, most: float = math.inf) -> dict[str, tuple[float, float]]:
        """Return each observable's mean and error, and those of an array's components if it has at `most` so many."""
        columns = {}
        for name, found in self.quantities().items():
            means, errors = np.array(found["mean"]), np.array(found["error"])
            # On another lattice, the same index stands for another wavevector or separation.
            places = named_points(found)[1] if self.crystal and means.ndim == 1 else None
            for index in np.ndindex(means.shape) if means.size <= most else ():
                parts = [places[index[0]].replace(",", "")] if places else map(str, index)
                columns[name + "".join(f"[{part}]" for part in parts)] = float(means[index]), float(errors[index])
        return columns

    def quantities(self) -> dict[str, dict[str, Any]]:
        """Return the gap, if there is one, and the observables."""
        found = {"gap": {"mean": self.result["gap"], "error": self.result["gap_error"]}} if "gap" in self.result else {}
        return {**found, **self.result.get("observables", {})}


def _lengths(points: Sequence[Point]) -> dict[str, float]:
    """Return the linear size of each lattice by its name. It is empty unless the scan varies the lattice."""
    crystals = {point.value: point.crystal for point in points if point.crystal}
    return dict(zip(crystals, sizes.lengths([*crystals.values()]), strict=True)) if crystals else {}


def as_csv(points: Sequence[Point], setting: str) -> str:
    rows, lengths = [], _lengths(points)
    for each in points:
        row = {name: each.result.get(name) for name in ("energy", "error", "variance", "reference")}
        if each.crystal:
            row |= {"sites": each.crystal.n_sites, "length": lengths[each.value]}
            row |= {f"{name}_per_site": each.per_site(name) for name in ("energy", "error")}
        row |= {f"model_error{suffix}": each.model_error.get(key) for key, suffix in _MODEL_ERROR_COLUMNS.items()}
        row |= {"status": each.status, "pass": each.order, "run": each.folder.path.name}
        # Without commas, since NumPy's readers do not know quoted cells.
        row["caveat"] = each.result.get("caveat", "").replace(",", ";")
        row = {column_heading(setting, "varied", row): each.value} | row
        for name, (mean, error) in each.observed().items():
            column = column_heading(name, "observed", row)
            row |= {column: mean, f"{column}_error": error}
        rows.append(row)
    text = io.StringIO()
    writer = csv.DictWriter(text, list({name: None for row in rows for name in row}), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def as_table(points: Sequence[Point], setting: str, unit: Unit) -> str:
    """Return a line for each point, and then the reasons to doubt any."""
    rows, own = [], ("pass", "reference", "status")
    for each in points:
        row = {column_heading(setting, "varied", own): each.label} | (
            {"pass": each.order} if len({p.order for p in points}) > 1 else {}
        )
        if result := each.result:
            row[f"energy ({unit.name})"] = with_error(result["energy"], result["error"])
            if each.crystal:
                row["per site"] = with_error(each.per_site("energy"), each.per_site("error"))
            row[f"above exact ({unit.error_unit or unit.name})"] = _distance(each.model_error, unit)
            if result["reference"] is not None:
                off = unit.error_scale(result["reference"]) * (result["energy"] - result["reference"])
                row |= {"reference": f"{result['reference']:.6f}", unit.error_label: f"{off:.2g}"}
        for name, pair in each.observed(_MOST_COLUMNS).items():
            row[column_heading(name, "observed", {*row, *own})] = with_error(*pair)
        rows.append(row)
    names = list({name: None for row in rows for name in row})
    cells = [[*(row.get(name, "") for name in names), each.status] for row, each in zip(rows, points, strict=True)]
    caveats: dict[str, list[str]] = {}
    for each in (each for each in points if "caveat" in each.result):
        caveats.setdefault(each.result["caveat"], []).append(each.label)
    minima = geometry_curve.minima([(each.value, each.result) for each in points], setting)
    doubts = [f"Caveat at {setting} {', '.join(dict.fromkeys(values))}: {text}" for text, values in caveats.items()]
    units = {name: found["unit"] for point in points for name, found in point.quantities().items() if "unit" in found}
    legend = [f"Unit of {name}: {unit}" for name, unit in units.items()]
    return "\n".join(
        [*aligned([[*names, "status"], *cells]), *legend, *doubts, *_hysteresis(points, setting, unit), *minima]
    )


def _distance(model_error: dict[str, Any], unit: Unit) -> str:
    if not model_error:
        return "cannot tell"
    estimate, low, high = ModelError(**model_error).rounded(unit)
    return f"about {estimate} ({low} to {high})"


def _hysteresis(points: Sequence[Point], setting: str, unit: Unit) -> list[str]:
    """Name the passes that end higher than another by more than noise, and by over 1 mHa or a part in a thousand."""
    lines = []
    for low, high in combinations(sorted((p for p in points if p.result), key=lambda p: p.result["energy"]), 2):
        gap, noise = high.result["energy"] - low.result["energy"], math.hypot(low.result["error"], high.result["error"])
        matters = unit.error_scale(low.result["energy"]) * gap > (1 if unit.error_unit else 1e-3)
        if low.value == high.value and gap > 5 * noise and matters:
            lines.append(
                f"Hysteresis at {setting} {low.label}: the {high.order} pass ends {gap:.3g} above the {low.order} "
                "one, so it is trapped or has not converged. The lower energy is the better."
            )
    return lines


def as_picture(points: Sequence[Point], setting: str, unit: Unit, title: str) -> bytes:
    """Return a PNG with the energy, its error where that is known, and each observable.

    Sizes of a lattice are drawn against 1/L, with the energy per site.
    """
    if lengths := _lengths(points):
        points = _at_shared_places([replace(point, value=1 / lengths[point.value]) for point in points if point.result])
    points = sorted((each for each in points if each.result), key=lambda each: each.value)
    known = [each for each in points if each.result["reference"] is not None]
    slopes = geometry_curve.slopes([(each.value, each.result) for each in points])
    names = list({name: None for each in points for name in each.quantities() if name != "forces" or not slopes})
    n_panels = 1 + (len(known) > 1) + len(names)
    n_columns = 2 if n_panels == 4 else min(n_panels, 3)
    n_rows = math.ceil(n_panels / n_columns)
    figure = Figure(figsize=(5 * n_columns, 4 * n_rows), layout="constrained")
    figure.suptitle(literal(title))
    panels = iter([figure.add_subplot(n_rows, n_columns, index + 1) for index in range(n_panels)])

    axes = next(panels)
    energies = [(each, each.per_site("energy"), each.per_site("error")) for each in points]
    _draw(axes, f"energy{' per site' * bool(lengths)} ({unit.name})", energies)
    if known:
        exact = all(each.result["reference_source"].startswith("exact") for each in known)
        places = [(each.value, each.per_site("reference")) for each in known]
        axes.plot(*zip(*places, strict=True), "kx", markersize=9, label="exact" if exact else "reference")
    _draw_exact_ranges(axes, points)
    geometry_curve.draw_slopes(axes, slopes)
    axes.legend()
    if len(known) > 1:
        scales = [(each, each.result, unit.error_scale(each.result["reference"])) for each in known]
        errors = [
            (each, scale * (found["energy"] - found["reference"]), scale * found["error"])
            for each, found, scale in scales
        ]
        _draw(axes := next(panels), unit.error_label, errors)
        axes.axhline(0, color="black", linewidth=0.8)
    for name, axes in zip(names, panels, strict=True):
        having = [(each, found) for each in points if (found := each.quantities().get(name))]
        _draw_observable(axes, name, having)
    for axes in figure.axes:
        axes.set_xlabel("1/L" if lengths else literal(setting))
        if lengths:
            axes.set_xlim(0, 1.05 * points[-1].value)
        axes.grid(alpha=0.3)
        axes.locator_params("x", integer=all(isinstance(each.value, int) for each in points))
    return as_png(figure)


def _draw_exact_ranges(axes: Axes, points: Sequence[Point]) -> None:
    """Mark where each point's `model_error` puts the exact energy."""
    ranges = [
        (point.value, *((point.result["energy"] - found[end]) / n_sites for end in ("low", "high")))
        for point in points
        if (found := point.model_error) and (n_sites := point.crystal.n_sites if point.crystal else 1)
    ]
    if ranges:
        axes.vlines(*np.array(ranges).T, color="grey", alpha=0.5, linewidth=6, zorder=1, label="likely exact energy")


def _at_shared_places(points: Sequence[Point]) -> list[Point]:
    """Cut each array down to the wavevectors or separations that all lattices have. One over the sites is left out."""

    def cut(name: str, found: dict[str, Any]) -> dict[str, Any] | None:
        if np.ndim(found["mean"]) == 0:
            return found
        if (key := next((key for key in ("wavevectors", "positions") if key in found), None)) is None:
            return None
        places = [named_points(other)[1] for point in points if (other := point.quantities().get(name))]
        own = named_points(found)[1]
        rows = [own.index(place) for place in places[0] if all(place in others for others in places)]
        return found | {part: [found[part][row] for row in rows] for part in ("mean", "error", key)} if rows else None

    def with_cut_arrays(point: Point) -> Point:
        observed = {name: cut(name, found) for name, found in point.result.get("observables", {}).items()}
        kept = {name: found for name, found in observed.items() if found}
        return replace(point, result=point.result | {"observables": kept})

    return [with_cut_arrays(point) for point in points]


def _draw_observable(axes: Axes, name: str, having: list[tuple[Point, dict[str, Any]]]) -> None:
    """Draw a curve for each component. Of a long array, those that change most get a colour."""
    table = [(each, np.ravel(found["mean"]), np.ravel(found["error"])) for each, found in having]
    size = min(len(means) for _, means, _ in table)
    # Results of version 0.3 and before have no unit.
    name = next((f"{name} ({found['unit']})" for _, found in having if "unit" in found), name)
    if size == 1:
        _draw(axes, name, [(each, means[0], errors[0]) for each, means, errors in table])
        return
    curves = np.array([means[:size] for _, means, _ in table])
    # Opposite separations, or wavevectors, have the same curve.
    distinct = np.unique(curves.round(9), axis=1, return_index=True)[1] if size > _MOST_COLUMNS else range(size)
    named = sorted(sorted(distinct, key=lambda index: -np.ptp(curves[:, index]))[:_MOST_COLUMNS])
    axis, places = named_points(having[0][1])
    for index in sorted(distinct):
        style: Any = {"color": "lightgrey", "zorder": 1}
        if index in named:
            style = {"color": f"C{named.index(index)}", "label": places[index]}
        _draw(axes, name, [(each, means[index], errors[index]) for each, means, errors in table], **style)
    axes.legend(title=axis)


def _draw(axes: Axes, ylabel: str, values: list[tuple[Point, float, float]], **style: Any) -> None:
    for index, order in enumerate(PASSES):
        if own := [(each.value, mean, error) for each, mean, error in values if each.order == order]:
            look: Any = {
                "color": f"C{index}",
                "label": None if style else order,
                "linewidth": 1,
                "markersize": 4,
            } | style
            places, means, errors = np.array(own).T
            axes.errorbar(places, means, errors, marker=_MARKERS[order], **look)
            style = style and style | {"label": None}
    axes.set_ylabel(literal(ylabel))
