"""The table that ends a sweep: each method's final energy, and how PRIME-SR fares against fixed momenta."""

import csv
import io
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.result import lies_below
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.units import Unit
from torch_prime_sr.hamiltonians import Reference

_IMPOSSIBLE = "below the ground state"
_RESULT_COLUMNS = ("steps", "energy", "error", "variance", "r_hat", "reference")


@dataclass(frozen=True)
class Outcome:
    """How a run stands. `result` is its `result.json` if it ran to the end, and otherwise empty."""

    config: Config
    folder: RunFolder
    status: str
    result: dict[str, Any]

    @classmethod
    def read(cls, folder: RunFolder, steps: int | None) -> "Outcome":
        """Find out how the run in `folder` stands, if it is to take `steps` steps, or for None its own number."""
        config = folder.read_config()
        result = folder.read_result()
        # A run that was resumed by hand with recovery on has diverged all the same.
        if folder.divergence.exists() or result.get("recoveries"):
            return cls(config, folder, "diverged", {})
        if result.get("steps") != (steps or config.run.steps):
            return cls(config, folder, "unfinished", {})
        return cls(config, folder, status_of(result), result)


def status_of(result: dict[str, Any]) -> str:
    """Return whether a `result.json` can be believed, or why not."""
    known = result["reference"] and Reference(result["reference"], result["reference_source"])
    if known and lies_below(result["energy"], result["error"], known, result.get("spin_squared", {}).get("mean", 0)):
        return _IMPOSSIBLE
    return "finished" if result["mixing"] else "not mixing"


@dataclass(frozen=True)
class _Row:
    """One method at one learning rate, over its seeds."""

    config: Config
    statuses: list[str]
    n_averaged: int
    energy: float
    error: float

    @property
    def counts(self) -> str:
        return ", ".join(f"{self.statuses.count(status)} {status}" for status in sorted(set(self.statuses)))


def as_csv(outcomes: Sequence[Outcome], reference: float | None) -> str:
    """Return a line for each run."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["run", "optimizer", "momentum", "lr", "seed", "status", *_RESULT_COLUMNS])
    for each in outcomes:
        config, result = each.config, each.result | ({} if reference is None else {"reference": reference})
        settings = config.method.optimizer, config.method.fixed_momentum, config.method.lr, config.run.seed
        writer.writerow([each.folder.path.name, *settings, each.status, *map(result.get, _RESULT_COLUMNS)])
    return text.getvalue()


def as_table(outcomes: Sequence[Outcome], reference: float | None, unit: Unit) -> str:
    """Return a line for each method and learning rate, and then a verdict for each learning rate."""
    ordered = sorted(outcomes, key=_method_and_rate)
    rows = [_over_seeds(list(group)) for _, group in groupby(ordered, _method_and_rate)]
    cells = [["method", "lr", "runs", f"energy ({unit.name})"]]
    if reference:
        cells[0].append(unit.error_label)
    for row in rows:
        cells.append([row.config.method.label, _rate(row.config), row.counts])
        if math.isfinite(row.energy):
            cells[-1].append(f"{row.energy:.6f} ± {row.error:.6f}")
            if reference:
                scale, form = unit.error_scale(reference), ".2f" if unit.error_unit else ".2e"
                cells[-1].append(f"{scale * (row.energy - reference):{form}} ± {scale * row.error:{form}}")
    verdicts = [_verdict(row, rows, reference) for row in rows if row.config.method.optimizer == "prime-sr"]
    return "\n".join([*aligned(cells), *filter(None, verdicts)])


def aligned(cells: list[list[str]]) -> list[str]:
    """Return the lines of a table, whose first is the longest."""
    widths = [max(len(line[index]) for line in cells if index < len(line)) for index in range(len(cells[0]))]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in cells]


def _method_and_rate(outcome: Outcome) -> tuple[float, str]:
    return outcome.config.method.rate_order, outcome.config.method.label


def _rate(config: Config) -> str:
    return config.method.lr if config.method.lr == "auto" else f"{config.method.lr:g}"


def _over_seeds(outcomes: list[Outcome]) -> _Row:
    """Average the finished seeds. Their scatter includes the sampling noise, but a few seeds can agree by chance."""
    results = [each.result for each in outcomes if each.result and each.status != _IMPOSSIBLE]
    energies, energy, error = [result["energy"] for result in results], math.nan, math.nan
    if results:
        scatter = statistics.stdev(energies) / math.sqrt(len(results)) if len(results) > 1 else 0.0
        energy = statistics.fmean(energies)
        error = max(scatter, math.hypot(*(result["error"] for result in results)) / len(results))
    return _Row(outcomes[0].config, [each.status for each in outcomes], len(results), energy, error)


def _verdict(adaptive: _Row, rows: list[_Row], reference: float | None) -> str:
    """Compare PRIME-SR with the fixed momenta at its own rate, or with those at any rate if it sets its own."""
    rivals = [
        row
        for row in rows
        if row.config.method.optimizer in ("spring", "minsr")
        and adaptive.config.method.lr in ("auto", row.config.method.lr)
    ]
    best = min((row for row in rivals if math.isfinite(row.energy)), key=lambda row: row.energy, default=None)
    if best is None or not math.isfinite(adaptive.energy):
        return ""
    start = f"At lr {_rate(adaptive.config)}, PRIME-SR's"
    at_rate = "" if best.config.method.lr == adaptive.config.method.lr else f" at lr {_rate(best.config)}"
    rival = f"that of the best fixed momentum ({best.config.method.label}{at_rate})"
    doubts = "".join(
        f" Beware: {row.config.method.label} has {row.counts}."
        for row in (adaptive, best)
        if set(row.statuses) != {"finished"}
    )
    if min(adaptive.n_averaged, best.n_averaged) == 1:
        doubts += " With one seed, the error bar covers sampling only and not the luck of the run: add --seeds."
    # A ratio means nothing if its denominator could be zero, or if its numerator is negative.
    if reference is None or best.energy - reference <= 2 * best.error or adaptive.energy < reference:
        difference, noise = adaptive.energy - best.energy, math.hypot(adaptive.error, best.error)
        return f"{start} energy minus {rival} is {difference:+.2e} ± {noise:.1e}.{doubts}"
    ratio = (adaptive.energy - reference) / (best.energy - reference)
    noise = math.hypot(adaptive.error, ratio * best.error) / (best.energy - reference)
    return f"{start} error is {ratio:.2f} ± {noise:.2f} times {rival}.{doubts}"
