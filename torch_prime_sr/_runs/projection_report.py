"""The outcome of `prime-sr gfmc`, as `gfmc.json`, as plots and as text."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from torch_prime_sr._estimates.statistics import with_error
from torch_prime_sr._gfmc.estimates import GfmcEstimate, ProjectedObservable
from torch_prime_sr._output.files import write_atomically
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.observed import Observed
from torch_prime_sr._runs.plot import array_plot, projection_plot
from torch_prime_sr._systems.measurements import Measurement
from torch_prime_sr._systems.problem import Problem
from torch_prime_sr.spaces import Space

RESULT = "gfmc.json"
_VERSION = 1
_ABOVE_REFERENCE = (
    "The energy lies above the exact reference, so the walkers have not reached the ground state. Train the model "
    "further, or again with another --seed."
)


def report(folder: RunFolder, problem: Problem, result: GfmcEstimate) -> None:
    """Write the result and its plots, and print it."""
    result, trained = _with_the_runs_doubts(result, problem), folder.read_result()
    measurements, reference, label = problem.measurements(), problem.reference, problem.config.system.label
    record = {
        "version": _VERSION,
        "energy": result.mean,
        "error": result.error,
        "kind": result.kind,
        "caveats": result.caveats,
        "unit": problem.unit.name,
        "reference": reference and reference.energy,
        "reference_source": reference and reference.source,
        "population_bias": result.population_bias,
        "guide": result.guide,
        "walkers": result.n_walkers,
        "jumps": result.n_jumps,
        "time": float(result.times[-1]),
        "dropped_time": result.dropped_time,
        "observables": {name: _as_json(found, measurements[name]) for name, found in result.observables.items()},
    }
    write_atomically(folder.path / RESULT, f"{json.dumps(record, indent=2)}\n".encode())
    levels = {"trained": trained.get("energy"), "reference": record["reference"]}
    write_atomically(folder.path / "gfmc.png", projection_plot(result, levels, label, problem.unit))

    lines = _energy_lines(result, problem, trained)
    for name, found in result.observables.items():
        observed = Observed(found, f"{measurements[name].unit}; {found.method}", measurements[name].points)
        lines.append(observed.as_text(name))
        if observed.points:
            write_atomically(folder.path / f"gfmc-{name}.png", array_plot(observed, name, f"{label}, GFMC"))
        elif found.mixed and np.ndim(found.mixed.mean) == 0:
            mixed = with_error(found.mixed.mean, found.mixed.error)
            lines.append(f"  If it commutes with the Hamiltonian, take its mixed value instead: {mixed}")
    if result.observables and result.kind != "exact":
        lines.append(f"The observables are those of the {result.kind} state. Their bars leave out its own error.")
    lines += [f"Caveat     {caveat}" for caveat in result.caveats]
    print("\n".join([*lines, f"Energies are {problem.unit.phrase}."]), flush=True)


def _as_json(found: ProjectedObservable, measurement: Measurement) -> dict[str, Any]:
    record = Observed(found, measurement.unit, measurement.points).as_json() | {"method": found.method}
    if found.mixed:
        record["mixed"] = {key: np.asarray(getattr(found.mixed, key)).tolist() for key in ("mean", "error")}
    return record


def _energy_lines(result: GfmcEstimate, problem: Problem, trained: dict[str, Any]) -> list[str]:
    reference, meaning = problem.reference, _meaning(result, problem.hamiltonian.space)
    guide = "the model" if result.guide == "model" else "a Jastrow factor fitted to the model"
    lines = [
        f"Energy     {with_error(result.mean, result.error)}",
        f"Kind       {result.kind}: {meaning}",
        f"Trained    {with_error(trained['energy'], trained['error'])}" if trained else None,
        f"Reference  {reference.energy:.10g} ({reference.source})" if reference else None,
        problem.unit.error_line(result.mean, result.error, reference.energy if reference else None),
        f"Walk       {result.n_walkers} walkers, guided by {guide}, made {result.n_jumps:.2g} jumps in an imaginary "
        f"time of {result.times[-1]:.3g}",
        f"Bias       {result.population_bias:.2g} from the finite population, which has been subtracted",
    ]
    return [line for line in lines if line]


def _with_the_runs_doubts(result: GfmcEstimate, problem: Problem) -> GfmcEstimate:
    """Add what the run knows against the result, which is then no longer called exact."""
    known, doubts = problem.reference, [*filter(None, [problem.own_caveat])]
    if result.kind == "exact" and known and known.source.startswith("exact") and not result.caveats:
        doubts += [_ABOVE_REFERENCE] * (result.mean > known.energy + 6 * result.error + 1e-6 * abs(known.energy))
    kind = "fixed-node" if doubts and result.kind == "exact" else result.kind
    return replace(result, kind=kind, caveats=(*result.caveats, *doubts))


def _meaning(result: GfmcEstimate, space: Space) -> str:
    target = f"the lowest energy with {space.sector}" if space.totals else "the ground-state energy"
    return f"{target}, up to the error bar" if result.kind == "exact" else f"an upper bound on {target}"
