"""`prime-sr gfmc`: Green's function Monte Carlo on a run's model, with files beside the run's own."""

import hashlib
import io
import itertools
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torch_prime_sr._devices import CPU
from torch_prime_sr._gfmc.measuring import refuse_unmeasurable
from torch_prime_sr._gfmc.plan import Budget
from torch_prime_sr._gfmc.projection import Projection, check_problem
from torch_prime_sr._input import checks
from torch_prime_sr._output.files import write_atomically
from torch_prime_sr._runs import processes
from torch_prime_sr._runs.checkpoints import load_whole
from torch_prime_sr._runs.devices import choose_device, say_path, using_threads
from torch_prime_sr._runs.excited import open_run
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.projection_report import RESULT, report
from torch_prime_sr._systems import user_code
from torch_prime_sr._systems.problem import Problem
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian

_VERSION = 1
_STATE = "gfmc.pt"
_SECONDS_BETWEEN_SAVES = 10.0


@dataclass(frozen=True)
class _Job:
    folder: RunFolder
    observe: list[str]
    seed: int
    digest: str
    """That of the model's parameters. The walkers of another model are of no use."""
    minutes: float
    began: float
    """When the minutes would have begun, if the command had never been interrupted."""
    threads: int | None
    accelerator: str


def gfmc(
    run: Path,
    minutes: float,
    observe: list[str],
    seed: int | None,
    devices: int,
    threads: int | None,
    accelerator: str,
    began: float,
) -> None:
    """Project a run's model for so many minutes, going on from any earlier projection of it."""
    folder, names = RunFolder(run), " ".join(observe).replace(",", " ").split()
    checks.positive("--minutes", minutes)
    seed = None if seed is None else checks.integer("--seed", seed, minimum=0)
    threads = None if threads is None else checks.integer("--threads", threads)
    device = choose_device(accelerator, checks.integer("--devices", devices))
    folder.read_config()  # Refuses a folder that is no run, before a lock is made in it.
    with folder.locked():
        stored = _stored_state(folder)
        names = list(dict.fromkeys([*(stored["projection"]["observables"] if stored else ()), *names]))
        problem = _opened(folder, names, device if devices == 1 else CPU)
        digest = _digest(problem.model)
        if stored and (stored["digest"] != digest or seed not in (None, stored["projection"]["seed"])):
            cause = (
                "has another seed" if stored["digest"] == digest else "was of the model before it was trained further"
            )
            print(f"The earlier projection {cause}, and is kept in {_set_aside(folder)}", flush=True)
            stored = {}
        spent = stored["unfinished_seconds"] if stored.get("minutes") == minutes else 0
        job = _Job(folder, names, seed or 0, digest, minutes, began - spent, threads, accelerator)
        print(f"{'Going on with' if stored else 'Writing to'} {folder.path / RESULT}", flush=True)
        try:
            if devices > 1:
                processes.launch(partial(_project_as_a_rank, job), devices, accelerator)
            else:
                _project(job, problem)
        except (KeyboardInterrupt, SystemExit, OSError) as error:
            error.add_note(f"{folder.path / _STATE} keeps what has been done. Repeat the command to go on.")
            raise


def _stored_state(folder: RunFolder) -> dict[str, Any]:
    if not (path := folder.path / _STATE).exists():
        return {}
    if (state := load_whole(path)) is None:
        raise ValueError(f"{path} is damaged. Remove it to start again.")
    checks.stored_version("a state of GFMC", state, _VERSION)
    return state


def _set_aside(folder: RunFolder) -> Path:
    """Move a projection's files into a new folder inside the run's, and return that."""
    target = next(path for n in itertools.count(1) if not (path := folder.path / f"previous-gfmc-{n}").exists())
    target.mkdir()
    # The state goes last, so that a kill leaves no result of one projection beside the state of another.
    for path in filter(Path.exists, (*folder.path.glob("gfmc*.png"), folder.path / RESULT, folder.path / _STATE)):
        path.replace(target / path.name)
    return target


def _opened(folder: RunFolder, observe: list[str], device: torch.device) -> Problem:
    """Return a run's parts, if they can be projected."""
    with warnings.catch_warnings(action="ignore"):  # The run has said what there is to say about itself.
        problem = open_run(folder, device, observe=observe)[0]
    if problem.is_excited:
        raise ValueError(
            f"{folder.path} is a run of an excited state, which GFMC would lead down towards the ground state. Project "
            "the ground state's run, or one that differs from it in --magnetization or in its numbers of particles."
        )
    if not isinstance(problem.hamiltonian, LatticeHamiltonian):
        raise ValueError(
            f"GFMC is for lattices, and {folder.path} is a run in real space, or has no operator as its Hamiltonian. "
            f"To come closer to the exact energy, train it further: {folder.resume_command} --minutes 10"
        )
    check_problem(problem.hamiltonian)
    for name, measurement in problem.measurements().items():
        refuse_unmeasurable(name, measurement.observable)
    return problem


def _digest(model: torch.nn.Module) -> str:
    digest = hashlib.sha256()
    for parameter in model.parameters():
        digest.update(parameter.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _project_as_a_rank(job: _Job) -> None:
    problem = _opened(job.folder, job.observe, choose_device(job.accelerator))
    AnySampler(problem.sampler).share(torch.distributed.group.WORLD)
    _project(job, problem)


def _project(job: _Job, problem: Problem) -> None:
    source, stored = AnySampler(problem.sampler), _stored_state(job.folder)
    # Each command draws other samples of the model.
    source.reseed(job.seed + (len(stored["projection"]["energies"]) << 32 if stored else 0))
    observables = {name: measurement.observable for name, measurement in problem.measurements().items()}
    with using_threads(job.threads), user_code.explained(problem.config.user_code):
        projection = Projection(problem.model, problem.hamiltonian, problem.sampler, observables, job.seed)
        if stored:
            projection.load_state_dict(stored["projection"])

        def save(unfinished_seconds: float) -> None:
            if source.ranks.index == 0:
                state = {"version": _VERSION, "digest": job.digest, "minutes": job.minutes}
                state |= {"unfinished_seconds": unfinished_seconds, "projection": projection.state_dict()}
                torch.save(state, file := io.BytesIO())
                write_atomically(job.folder.path / _STATE, file.getvalue())

        budget, saved = Budget.until(job.began + 60 * job.minutes), -_SECONDS_BETWEEN_SAVES
        for _ in projection.intervals(budget, shows_progress=True):
            if (seconds := time.time() - job.began) > saved + _SECONDS_BETWEEN_SAVES:
                save(saved := seconds)
        save(0)
        result = projection.result()
    say_path(projection.path, choose_device(job.accelerator))
    if source.ranks.index == 0:
        report(job.folder, problem, result)
