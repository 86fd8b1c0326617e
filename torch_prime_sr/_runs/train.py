"""Training a configured run into its folder."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

import torch
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.pytorch import Trainer
from torch.optim.lr_scheduler import LRScheduler

from torch_prime_sr._devices.memory import fitting_budget, memory_budget
from torch_prime_sr._input.errors import NonFiniteError
from torch_prime_sr._optim.optimizers import SPRING, MinSR, PrimeSR
from torch_prime_sr._optim.schedule import cooldown_schedule
from torch_prime_sr._output.files import write_atomically
from torch_prime_sr._runs import callbacks
from torch_prime_sr._runs.devices import choose_device, say_path
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.pace import UNPLANNED_STEPS, Pace
from torch_prime_sr._runs.plot import array_plot, convergence_plot
from torch_prime_sr._runs.result import RESULT_VERSION, Result
from torch_prime_sr._runs.search import take_over
from torch_prime_sr._runs.stages import winner_of
from torch_prime_sr._runs.start import apply_start
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.problem import Problem
from torch_prime_sr.training import VMC, DivergenceError, inverse_time_schedule
from torch_prime_sr.training._module import has_blown_up

_OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {"prime-sr": PrimeSR, "spring": SPRING, "minsr": MinSR}


class _Unlogged(VMC):
    def log(self, *_: object, **__: object) -> None:
        """Do nothing. A run's callbacks read `metrics`, and Lightning's bookkeeping would slow a small step."""


def train(problem: Problem, folder: RunFolder, began: float) -> Result | None:
    """Train from the folder's newest checkpoint, if any, then evaluate and write the plot and the result.

    Every rank calls this, and the first gets the result. That one must hold the folder's lock. `began` is the
    `time.time()` from which the run's length counts.
    """
    config, saved = problem.config, folder.saved_checkpoints()
    steps = config.run.steps if config.run.minutes is None else UNPLANNED_STEPS
    trainer = Trainer(
        max_steps=steps,
        accelerator=choose_device(config.run.accelerator).type,
        devices=config.run.devices,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        default_root_dir=folder.path,
        # Named, so that a batch system's variables are not mistaken for a request to span machines.
        plugins=[LightningEnvironment()],
        callbacks=[
            callbacks.Recorder(folder, int(saved[-1].stem.removeprefix("step-")) if saved else 0),
            Pace(folder, problem, began),
            callbacks.ProgressBar(),
            callbacks.Checkpoints(folder, problem),
        ],
    )
    device, winner = trainer.strategy.root_device, winner_of(folder)
    if not saved and config.run.start_from:
        print(apply_start(problem, folder.start), flush=True)
    elif not saved and winner:
        take_over(problem, winner)
    elif not saved and config.recipe:
        config.recipe.prepare(config, problem.model, device)
    module = _module(config, problem, steps)
    budget = (
        memory_budget(fitting_budget(int(1e9 * config.run.memory_gb), device))
        if config.run.memory_gb
        else nullcontext()
    )
    with budget, _recording_divergence(folder, trainer):
        problem.model.to(device)
        say_path(problem.path, device)
        trainer.fit(module, ckpt_path=saved[-1] if saved else None, weights_only=True)
        # Lightning leaves the model on the CPU.
        problem.model.to(device)
        result = Result.measure(problem, folder, trainer.global_step, module.n_recoveries)
        estimate = result.estimate
        if has_blown_up(module, estimate.mean, estimate.variance):
            callbacks.set_aside_blown_up(folder, trainer)
            raise DivergenceError(
                f"The very last step blew up, and left an energy of {estimate}. Resume with more --steps and a "
                "recovery to spare, or start again with a lower learning rate."
            )
    if not trainer.is_global_zero:
        return None
    write_atomically(folder.result, result.as_json().encode())
    result.write_files(folder)
    for name, observed in result.observables.items():
        if observed.points:
            write_atomically(folder.path / f"{name}.png", array_plot(observed, name, config.system.label))
    if rows := folder.read_metrics():
        title = f"{config.system.label}, {config.method.label}, lr {config.method.lr}"
        write_atomically(folder.plot, convergence_plot(rows, title, module.reference, problem.unit, winner))
    return result


@contextmanager
def _recording_divergence(folder: RunFolder, trainer: Trainer) -> Iterator[None]:
    try:
        yield
    except (DivergenceError, NonFiniteError) as error:
        if trainer.is_global_zero:
            record = {"version": RESULT_VERSION, "steps": trainer.global_step, "reason": str(error)}
            write_atomically(folder.divergence, f"{json.dumps(record, indent=2)}\n".encode())
        raise


def _module(config: Config, problem: Problem, steps: int) -> VMC:
    schedule: Callable[[torch.optim.Optimizer], LRScheduler]
    if config.method.schedule == "cooldown":
        schedule = partial(cooldown_schedule, total_steps=steps)
    else:
        schedule = partial(inverse_time_schedule, decay=config.method.lr_decay)
    optimizer = partial(_optimizer, config)
    parts, reference = (problem.model, problem.objective, problem.sampler), problem.reference
    energy = reference.energy if reference else None
    return _Unlogged(*parts, optimizer, schedule, config.run.max_recoveries, reference=energy)


def _optimizer(config: Config, parameters: Iterator[tuple[str, torch.nn.Parameter]]) -> torch.optim.Optimizer:
    settings = config.flat({"lr", "energy_clip", "clip_scale"})
    if config.method.optimizer == "adam":
        return torch.optim.Adam([{"params": list(parameters), **settings}])
    settings |= config.flat({"damping", "norm_constraint", "solve_dtype"})
    if config.method.fixed_momentum is not None:
        settings["momentum"] = config.method.fixed_momentum
    return _OPTIMIZERS[config.method.optimizer](parameters, **settings)
