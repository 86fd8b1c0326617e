"""`prime-sr evolve`: a finished run's state under another Hamiltonian, in a folder that can be resumed."""

import csv
import io
import json
import math
import shutil
import warnings
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch.utils.tensorboard.writer import SummaryWriter

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.precision import with_precision
from torch_prime_sr._input import checks
from torch_prime_sr._input.errors import CommandError
from torch_prime_sr._output.files import write_atomically
from torch_prime_sr._runs import processes
from torch_prime_sr._runs.checkpoints import load_whole
from torch_prime_sr._runs.devices import choose_device, say_path, using_threads
from torch_prime_sr._runs.excited import open_run
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.observed import column_heading
from torch_prime_sr._runs.plot import evolution_plot
from torch_prime_sr._runs.start import start_digest
from torch_prime_sr._systems import user_code
from torch_prime_sr._systems.problem import Problem, note_on_bonds
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.dynamics._evolve import DEFAULT_BATCHES, DEFAULT_TOLERANCE, MOST_TIMES, Evolution, Evolver, doubts
from torch_prime_sr.models._phases import made_complex

RECORD = "evolution.json"
_VERSION, _INTERVALS = 1, 20
_START, _NEW_START = "start", ".start"


@dataclass(frozen=True)
class Plan:
    """All that shapes an evolution. Only `time` may change when it is resumed."""

    start: str | None
    changes: dict[str, str]
    observe: list[str]
    time: float
    every: float
    imaginary: bool
    tolerance: float
    eval_batches: int
    seed: int

    @property
    def times(self) -> list[float]:
        return [
            *(round(index * self.every, 12) for index in range(math.ceil(self.time / self.every - 1e-6))),
            self.time,
        ]


def evolve(run: Path, changes: list[str], out: Path | None, time: float, **options: Any) -> None:
    """Start an evolution, or go on with the one in `out`."""
    source, machine = RunFolder(run), {name: options.pop(name) for name in ("devices", "threads", "accelerator")}
    config, out = source.read_config(), (out or Path("runs", f"evolve-{run.resolve().name}")).expanduser()
    if source.read_result().get("steps") != config.run.steps:
        raise ValueError(
            f"{run} has not finished, so its state is not yet trained. Finish it with: {source.resume_command}"
        )
    stored = _stored_plan(out) if (out / RECORD).exists() else None
    if stored is None and (out.is_file() or any(not each.name.startswith(".") for each in out.glob("*"))):
        raise FileExistsError(
            f"{out} exists and is not an evolution's folder, so it is left alone. Give another --out."
        )
    every = options["every"] if options["every"] is not None else stored.every if stored else time / _INTERVALS
    plan = Plan(
        start_digest(str(run)),
        _parsed_changes(changes),
        list(dict.fromkeys(" ".join(options["observe"]).replace(",", " ").split())),
        checks.positive("--time", time),
        checks.positive("--every", every),
        options["imaginary"],
        checks.positive("--tolerance", DEFAULT_TOLERANCE if options["tolerance"] is None else options["tolerance"]),
        checks.integer(
            "--eval-batches", DEFAULT_BATCHES if options["eval_batches"] is None else options["eval_batches"]
        ),
        checks.integer("--seed", options["seed"], minimum=0),
    )
    if not plan.time / plan.every < MOST_TIMES:
        raise ValueError(
            f"An evolution measures at most {MOST_TIMES:,} times. Give a longer --every, or a shorter --time."
        )
    for name, value in asdict(replace(stored, time=max(stored.time, time))).items() if stored else ():
        if value != getattr(plan, name):
            raise FileExistsError(
                f"{out} has {name} {value!r}, and this evolution {getattr(plan, name)!r}. Give another --out."
            )
    choose_device(machine["accelerator"], checks.integer("--devices", machine["devices"]))
    _built(source, plan, CPU)  # Refuses bad input before anything is written.
    out.mkdir(parents=True, exist_ok=True)
    with RunFolder(out).locked():
        # The record comes last, since from then on the folder must hold all that a resume needs.
        if not RunFolder(out / _START).config.exists():
            shutil.rmtree(out / _NEW_START, ignore_errors=True)
            source.copy_state(RunFolder(out / _NEW_START))
        _write_record(out, plan, {})
    resume(out, **machine)


def resume(out: Path, devices: int | None, threads: int | None, accelerator: str | None) -> None:
    """Take the evolution in a folder to its end."""
    print(f"Writing to {out}", flush=True)
    work = partial(_carry_on, out, threads, accelerator or "auto")
    with RunFolder(out).locked():
        _require_start(out)
        try:
            processes.launch(work, devices or 1, accelerator or "auto") if (devices or 1) > 1 else work()
        except (KeyboardInterrupt, SystemExit, OSError) as error:
            error.add_note(f"{out} keeps what has been done. Continue with: {RunFolder(out).resume_command}")
            raise


def _parsed_changes(words: list[str]) -> dict[str, str]:
    changes: dict[str, str] = {}
    for name, _, value in (word.partition("=") for word in words):
        if not (name and value):
            raise ValueError(f"--set takes NAME=VALUE, as in --set field=1, got {' '.join(words)!r}.")
        if (setting := name.replace("-", "_")) in changes:
            raise ValueError(f"--set gives {name!r} twice. Remove one.")
        changes[setting] = value
    return changes


def _require_start(out: Path) -> None:
    """Put the copy of the run in its place. It is hidden while it is made, so that a kill leaves the folder usable."""
    if RunFolder(out / _NEW_START).config.exists():
        shutil.rmtree(out / _START, ignore_errors=True)
        (out / _NEW_START).rename(out / _START)
    if not RunFolder(out / _START).config.exists():
        raise FileNotFoundError(f"{out} lacks the state that it starts from. Repeat its 'prime-sr evolve' command.")


def _stored_plan(out: Path) -> Plan:
    record = json.loads((out / RECORD).read_text())
    checks.stored_version("an evolution", record, _VERSION)
    return Plan(**record["settings"])


def _write_record(out: Path, plan: Plan, outcome: dict[str, Any]) -> None:
    write_atomically(
        out / RECORD, f"{json.dumps({'version': _VERSION, 'settings': asdict(plan), **outcome}, indent=2)}\n".encode()
    )


def _built(source: RunFolder, plan: Plan, device: torch.device) -> tuple[Problem, Evolver, dict[str, str]]:
    """Return the problem, its evolution, and the unit of each observable."""
    with warnings.catch_warnings(action="ignore"):  # The run has said what there is to say about itself.
        problem = open_run(source, device, observe=plan.observe)[0]
    hamiltonian, sampler = problem.config.system.quenched(problem, plan.changes), AnySampler(problem.sampler)
    sampler.share(torch.distributed.group.WORLD if torch.distributed.is_initialized() else None)
    sampler.reseed(plan.seed)
    model = with_precision(problem.model, torch.float64)
    model = model if plan.imaginary else made_complex(model, sampler.draw(model).configurations[:2])
    measurements = problem.measurements()
    observables = {name: measurement.observable for name, measurement in measurements.items()}
    units = {name: measurement.unit for name, measurement in measurements.items()}
    settings = plan.imaginary, plan.tolerance, plan.eval_batches
    evolver = Evolver(model, hamiltonian, problem.sampler, plan.times, observables, *settings, basis=problem.basis)
    return replace(problem, model=model, heading=note_on_bonds(hamiltonian)), evolver, units


def _carry_on(out: Path, threads: int | None, accelerator: str) -> None:
    plan, checkpoint = _stored_plan(out), out / "checkpoint.pt"
    problem, evolver, units = _built(RunFolder(out / _START), plan, device := choose_device(accelerator))
    if checkpoint.exists():
        if (state := load_whole(checkpoint)) is None:
            raise ValueError(f"{checkpoint} is damaged. Remove it to start again.")
        evolver.load_state_dict(state)
    say_path(problem.path, device)
    is_first, curves = AnySampler(problem.sampler).ranks.index == 0, _Curves(out / "tensorboard")
    if is_first and problem.heading:
        print(problem.heading, flush=True)
    with using_threads(threads), user_code.explained(problem.config.user_code):
        for _ in evolver.steps(shows_progress=True):
            torch.save(evolver.state_dict(), file := io.BytesIO())
            if is_first:
                write_atomically(checkpoint, file.getvalue())
                _write_table(out, evolver.result(), curves)
    if not is_first:
        return
    _write_table(out, result := evolver.result(), curves)
    curves.close()
    outcome = {"trusted_until": result.trusted_until, "stopped": result.stopped, "unit": problem.unit.name}
    _write_record(out, plan, outcome | {"observable_units": units})
    title = ", ".join([problem.config.system.label, *(f"{name} → {value}" for name, value in plan.changes.items())])
    write_atomically(
        out / "evolution.png", evolution_plot(result, units | {"energy": problem.unit.name}, title, plan.imaginary)
    )
    drift = f"the energy {'changed' if plan.imaginary else 'drifted'} by {result.energy_drift[-1]:.2g}"
    print(f"Reached time {result.times[-1]:g}, with a residual of {result.residual[-1]:.2g}; {drift}")
    print(f"Trusted until time {result.trusted_until:g}. Energies are {problem.unit.phrase}.")
    for name, unit in units.items():
        print(f"Unit of {name}: {unit}")
    print(f"Wrote {out / 'evolution.csv'} and {out / 'evolution.png'}", flush=True)
    for doubt in doubts(replace(result, stopped=None)):
        warnings.warn(doubt, stacklevel=2)
    if result.stopped:
        raise CommandError(result.stopped)


class _Curves:
    """TensorBoard's events. They are written anew on a resume, so that each time shows once."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._n_rows = folder, 0
        self._writer: Any = None

    def extend(self, columns: dict[str, list[float]]) -> None:
        if self._writer is None:
            for path in self._folder.glob("events.out.tfevents.*"):
                path.unlink()
            self._writer = SummaryWriter(str(self._folder), flush_secs=5)
        for name, values in columns.items():
            for index in range(self._n_rows, len(values)):
                self._writer.add_scalar(name, values[index], index)
        self._n_rows = len(columns["time"])

    def close(self) -> None:
        self._writer.close()


def _write_table(out: Path, result: Evolution, curves: _Curves) -> None:
    columns = {"time": result.times, "energy": result.energy.mean, "energy_error": result.energy.error}
    last = {
        "residual": result.residual,
        "energy_drift": result.energy_drift,
        "trusted": (result.times <= result.trusted_until).long(),
    }
    for name, series in result.observables.items():
        means = series.mean.view(len(series.mean), -1)
        for index, pair in enumerate(zip(means.T, series.error.view_as(means).T, strict=True)):
            label = column_heading(f"{name}[{index}]" if series.mean.ndim > 1 else name, "observed", columns | last)
            columns[label], columns[f"{label}_error"] = pair
    table = {name: each.tolist() for name, each in (columns | last).items()}
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows([table, *zip(*table.values(), strict=True)])
    write_atomically(out / "evolution.csv", text.getvalue().encode())
    curves.extend(table)
