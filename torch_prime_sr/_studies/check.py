"""`prime-sr check`: a few steps of each default set-up on one device, beside the CPU's plain path."""

import copy
import io
import math
import platform
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import partial
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_prime_sr import PrimeSR, __version__, log_derivatives
from torch_prime_sr._devices import CPU
from torch_prime_sr._gfmc.projection import check_problem
from torch_prime_sr._gfmc.walk import Walk
from torch_prime_sr._input import checks
from torch_prime_sr._input.errors import CommandError
from torch_prime_sr._jacobian.blocks import as_real
from torch_prime_sr._kernels.switch import without_kernels
from torch_prime_sr._runs import lifecycle
from torch_prime_sr._runs.devices import choose_device, using_threads
from torch_prime_sr._runs.excited import built, open_run
from torch_prime_sr._studies.plain import Plain
from torch_prime_sr._systems.problem import Problem
from torch_prime_sr._systems.table import validate
from torch_prime_sr.dynamics import evolve
from torch_prime_sr.models._phases import made_complex

_N_COMPARED, _N_TIMED, _WALK_LENGTH = 32, 3, 1.0
# Of a relative difference. Round-off leaves at least ten times less.
_TOLERANCES = {torch.float32: 1e-2, torch.float64: 1e-6}
_PHASES = "sampling", "energy", "Jacobian", "update"
_SMALL_RING = {"system": "tfi", "lattice": "chain:8", "field": 2, "walkers": 200}


class Outcome(NamedTuple):
    """What a check has found."""

    path: str
    dtype: torch.dtype
    differences: dict[str, float]
    """Relative to what they are compared with, by the name of the quantity."""
    walkers: int
    seconds: dict[str, float]


def check(accelerator: str, threads: int | None) -> None:
    """Print a line for each set-up, and fail if one differs from its reference by more than round-off."""
    device, faults = choose_device(accelerator), []
    with using_threads(None if threads is None else checks.integer("--threads", threads)):
        print(*_machine(device), sep="\n")
        print("\nTimes are in ms a step. On the CPU, the first check also waits up to two minutes for compilation.")
        print(_row("Set-up", "Path", "Walkers", *(phase.capitalize() for phase in _PHASES), "Difference"), flush=True)
        for name, (run, settings) in SETUPS.items():
            if settings.get("model") == "orbital-net" and find_spec("pyscf") is None:
                print(_row(name, "skipped, since it needs PySCF: pip install pyscf"), flush=True)
                continue
            try:
                with _silently():
                    outcome = run({"burn_in": 10, "accelerator": device.type} | settings, device)
            except Exception as error:  # On a device that we have never met, any step may fail.
                faults.append(f"{name} raised {type(error).__name__}: {str(error).partition(chr(10))[0]}")
                print(_row(name, "FAILED"), flush=True)
                continue
            wrong = {key: size for key, size in outcome.differences.items() if not size <= _TOLERANCES[outcome.dtype]}
            faults += [f"{name} differs in its {key} by {size:.0e}" for key, size in wrong.items()]
            times = (f"{1000 * outcome.seconds[phase]:.0f}" if outcome.seconds else "" for phase in _PHASES)
            verdict = "MISMATCH" if wrong else f"{max(outcome.differences.values()):.0e}"
            print(_row(name, outcome.path, str(outcome.walkers), *times, verdict), flush=True)
    if faults:
        raise CommandError(f"The check failed, so do not trust these set-ups on this device. {'. '.join(faults)}.")
    print("\nAll set-ups that ran agree with their references.")


def _training(settings: dict[str, Any], device: torch.device) -> Outcome:
    """Time steps of the run's own size, and then compare each phase on a few walkers."""
    problem = _built(settings, device)
    samplers = [copy.deepcopy(problem.sampler) for _ in range(2)]
    model, hamiltonian = problem.model, problem.hamiltonian
    optimizer = PrimeSR(model.parameters(), "auto", clip_scale=problem.config.method.clip_scale)
    steps = [_timed_step(problem, optimizer, device) for _ in range(1 + _N_TIMED)][1:]

    for sampler in samplers:
        sampler.n_walkers = _N_COMPARED
    x = samplers[0].draw(model).configurations
    twin = Plain(model)
    found = _phases(model, hamiltonian, x)
    with without_kernels():
        walkers = samplers[1].draw(twin).configurations
        expected = _phases(twin, hamiltonian, x.cpu().double())
    differences = {name: _difference(found[name], expected[name], x.dtype) for name in found}
    seconds = {phase: statistics.median(step[phase] for step in steps) for phase in _PHASES}
    differences = {"samples": _difference(x, walkers, x.dtype)} | differences
    return Outcome(problem.path, x.dtype, differences, problem.config.sampling.walkers, seconds)


def _timed_step(problem: Problem, optimizer: PrimeSR, device: torch.device) -> dict[str, float]:
    """Return each phase's seconds. The energies of a probe, which few steps of a long run take, count for none."""
    laps: dict[str, list[float]] = {phase: [] for phase in _PHASES}

    def timed(phase: str, work: Callable[[], Any]) -> Any:
        _wait_for(device)
        start, result = time.perf_counter(), work()
        _wait_for(device)
        laps[phase].append(time.perf_counter() - start)
        return result

    samples = timed("sampling", partial(problem.sampler.draw, problem.model))
    jacobian = timed("Jacobian", partial(log_derivatives, problem.model, samples))
    energies = partial(timed, "energy", partial(problem.hamiltonian.local_energy, problem.model, samples))
    timed("update", partial(optimizer.step, jacobian=jacobian, local_energies=energies))
    return {phase: each[0] for phase, each in laps.items()} | {"update": laps["update"][0] - sum(laps["energy"])}


def _phases(model: nn.Module, hamiltonian: Any, x: Tensor) -> dict[str, Tensor]:
    """Return the local energies, the Jacobian and a step of the optimizer, which is taken."""
    energies, jacobian, before = hamiltonian.local_energy(model, x), log_derivatives(model, x), _as_one_row(model)
    found = {"local energies": energies, "Jacobian": jacobian.dense()}
    PrimeSR(model.parameters(), damping=0.1).step(jacobian=jacobian, local_energies=energies)
    return found | {"step": _as_one_row(model) - before}


def _quench(settings: dict[str, Any], device: torch.device) -> Outcome:
    """Evolve the same state from the same random numbers, on the device and by the plain path."""
    problem = _built(settings, device)
    hamiltonian = problem.config.system.quenched(problem, {"field": "1"})
    model = made_complex(problem.model, problem.sampler.draw(problem.model).configurations)
    twin, sampler, times = Plain(model), copy.deepcopy(problem.sampler), [0.01, 0.02]
    found = evolve(model, hamiltonian, problem.sampler, times, n_batches=2)
    with without_kernels():
        expected = evolve(twin, hamiltonian, sampler, times, n_batches=2)
    differences = {
        "energies": _difference(found.energy.mean, expected.energy.mean, torch.float64),
        "parameters": _difference(_as_one_row(model), _as_one_row(twin), torch.float64),
    }
    return Outcome(problem.path, torch.float64, differences, problem.config.sampling.walkers, {})


def _projection(settings: dict[str, Any], device: torch.device) -> Outcome:
    """Let the same walkers of GFMC jump with the same random numbers, on the device and by the plain path."""
    problem = _built(settings, device)
    model, connections = problem.model, check_problem(problem.hamiltonian).connections
    walkers = problem.sampler.draw(model).configurations[:_N_COMPARED].cpu().int()
    with torch.no_grad():
        walk = Walk(model, connections, walkers)
        found = walk.advance(walkers, _WALK_LENGTH, 1, torch.Generator(CPU).manual_seed(0))
        with without_kernels():
            twin = Walk(Plain(model), connections, walkers)
            expected = twin.advance(walkers, _WALK_LENGTH, 1, torch.Generator(CPU).manual_seed(0))
    differences = {
        name: _difference(found[part].double(), expected[part].double(), torch.float64)
        for part, name in enumerate(("walkers", "weights"))
    }
    return Outcome(walk.path, torch.float64, differences, len(walkers), {})


def _resume(settings: dict[str, Any], device: torch.device) -> Outcome:
    """Compare a run that was saved and resumed on the device with one that ran through on the CPU, without Numba."""
    settings = settings | {"schedule": "inverse-time", "eval_batches": 2}
    with tempfile.TemporaryDirectory() as root:
        stopped = lifecycle.run(validate(settings | {"steps": 2}), time.time(), Path(root, "stopped"))
        lifecycle.carry_on(stopped, stopped.read_config(steps=4), time.time())
        with without_kernels():
            config = validate(settings | {"steps": 4, "accelerator": "cpu"})
            whole = lifecycle.run(config, time.time(), Path(root, "whole"))
        resumed, expected = open_run(stopped, device)[0], open_run(whole, CPU)[0]
    difference = _difference(_as_one_row(resumed.model), _as_one_row(expected.model), torch.float64)
    return Outcome(resumed.path, torch.float64, {"parameters": difference}, resumed.config.sampling.walkers, {})


SETUPS: dict[str, tuple[Callable[[dict[str, Any], torch.device], Outcome], dict[str, Any]]] = {
    "Symmetric RBM, 10x10 Heisenberg": (
        _training,
        {"system": "heisenberg", "lattice": "square:10x10", "model": "symmetric-rbm"},
    ),
    "Pair product, 6x6 J1-J2": (_training, {"system": "heisenberg", "lattice": "square:6x6", "j2": 0.5, "filters": 8}),
    "Projected RBM, 4x4 J1-J2": (_training, {"system": "heisenberg", "lattice": "square:4x4", "j2": 0.5}),
    "Backflow, Hubbard ring of 10": (_training, {"system": "hubbard", "lattice": "chain:10", "interaction": 4}),
    "RBM, 4x4 Bose-Hubbard": (_training, {"system": "bose-hubbard", "lattice": "square:4x4", "max_occupation": 3}),
    "OrbitalNet, water": (_training, {"system": "molecule", "molecule": "H2O", "model": "orbital-net"}),
    "OrbitalNet, water with ccECP": (
        _training,
        {"system": "molecule", "molecule": "H2O", "model": "orbital-net", "ecp": "ccecp"},
    ),
    "FermiNet, LiH": (_training, {"system": "molecule", "molecule": "LiH", "pretrain_steps": 0}),
    "Quench, Ising ring of 8": (_quench, _SMALL_RING),
    "GFMC, Ising ring of 8": (_projection, _SMALL_RING),
    "Save and resume, Ising ring of 8": (_resume, _SMALL_RING),
}
"""Each is the function that checks it, and the settings of `prime-sr run`. A new default model gets a row here."""


def _built(settings: dict[str, Any], device: torch.device) -> Problem:
    problem = built(validate(settings), device)
    problem.model.to(device)
    return problem


def _as_one_row(model: nn.Module) -> Tensor:
    """Return the real components of all parameters, `(1, P)`."""
    return torch.cat([as_real(parameter.detach()).flatten() for parameter in model.parameters()]).cpu().double()[None]


def _difference(found: Tensor, expected: Tensor, dtype: torch.dtype) -> float:
    """Return the largest difference of a row, over the typical size of one.

    In float32 the worst tenth is left out: samples near a node have few digits, and one decision can part two walkers.
    """
    found, expected = (as_real(each.cpu()).double().reshape(len(each), -1) for each in (found, expected))
    sizes = expected.norm(dim=1)
    errors = (
        ((found - expected).norm(dim=1) / sizes.clamp(min=float(sizes.median()))).nan_to_num(math.inf).sort().values
    )
    return float(errors[-1 - len(errors) // 10 * (dtype == torch.float32)])


def _machine(device: torch.device) -> list[str]:
    versions = [f"torch-prime-sr {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in ("torch", "numba", "numpy", "lightning")]
    versions += [f"pyscf {metadata.version('pyscf')}"] if find_spec("pyscf") else []
    description = f"{platform.machine()} with {torch.backends.cpu.get_cpu_capability()}"
    if device.type == "cuda":
        n_gigabytes = torch.cuda.get_device_properties(device).total_memory / 1e9
        description = f"{torch.cuda.get_device_name(device)} with {n_gigabytes:.0f} GB, CUDA {torch.version.cuda}"
    return [
        f"Versions: {', '.join(versions)}",
        f"Device:   {device.type}, {description}",
        f"Threads:  {torch.get_num_threads()}",
    ]


def _row(name: str, path: str, *numbers: str) -> str:
    return f"{name:34}{path:15}{''.join(f'{number:>9} ' for number in numbers)}".rstrip()


def _wait_for(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


@contextmanager
def _silently() -> Iterator[None]:
    """These runs are too short for what they print, or warn of, to mean anything."""
    with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        yield
