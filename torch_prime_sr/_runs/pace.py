"""How long a run will take, and how to fit one into `--minutes`. Times are those of `time.time()`."""

import statistics
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from tqdm import tqdm

from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._estimates.loop import Energy, measured
from torch_prime_sr._optim.control_equations import steps_to_next_probe
from torch_prime_sr._runs.devices import choose_device, using_threads
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._systems.config import Config, default_of
from torch_prime_sr._systems.problem import Problem
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.samplers import FullSum
from torch_prime_sr.samplers._base import RandomSampler

UNPLANNED_STEPS = 10**9
"""The length of a run whose minutes have not yet been turned into steps."""
_FEWEST_STEPS, FEWEST_BATCHES = 20, 10
_WANTED_STEPS, _FEWEST_WALKERS = 120, 50
# In default lengths. Beyond this the time is better spent on training.
_MOST_EVALUATION = 10
# Shares of the time that is left once a run is set up. The plan must come before the cooldown, which begins at 30%.
EVALUATION_SHARE, _PLANNING_SHARE = 0.12, 0.15
# In seconds: training before a forecast, and writing the plot and the result.
_FIRST_LOOK, _WRITING = 10, 2
# A machine's speed can change. At these shares of the training, a plan is made anew if it misses by a tenth and 20 s.
_REVIEWS, _TOLERATED_SHARE, _TOLERATED_SECONDS = (0.45, 0.65, 0.8), 0.1, 20


def within_minutes(
    problem: Problem, began: float, is_new: bool = True, rebuild: Callable[[Config], Problem] | None = None
) -> Problem:
    """Size what comes before and after training by a trial batch, or refuse a budget that leaves no time to train.

    With `rebuild`, which makes a problem from a config, a run that would have few steps gets fewer walkers.
    """
    config = problem.config
    # A user's own sampler may not bear copying. Its first steps will tell.
    if config.run.minutes is None or not isinstance(problem.sampler, RandomSampler | FullSum):
        return problem
    sampling, energy, observing = _trial(problem)
    burn_in = is_new * sampling * (config.sampling.burn_in or 0) / (config.sampling.proposals or 1)
    spent, batch = time.time() - began + burn_in + _WRITING, _batch_seconds(problem, sampling, energy, observing)
    left = max(60 * config.run.minutes - spent, 0)
    if rebuild and batch and config.sampling.walkers > _FEWEST_WALKERS:
        wanted = (config.recipe and config.recipe.wanted_steps) or _WANTED_STEPS
        share = (left + burn_in) / (burn_in + 2 * wanted * (sampling + energy))
        if share < 1:
            fewer = max(round(share * config.sampling.walkers), _FEWEST_WALKERS)
            reasons = {**config.reasons, "walkers": "more would leave too few steps in the time"}
            return within_minutes(rebuild(replace(config.updated(walkers=fewer), reasons=reasons)), began)
    if batch:
        most = _MOST_EVALUATION * default_of(type(config.system), "eval_batches")
        n_batches = min(max(round(EVALUATION_SHARE * left / batch), FEWEST_BATCHES), most)
        config = config.with_defaults("that fits the time", eval_batches=n_batches)
    preparing = 0
    if is_new and config.recipe:
        config, preparing = config.recipe.within_budget(config, round(left / (sampling + energy)))
    # A step is about two batches' work.
    work = (2 * _FEWEST_STEPS + preparing) * (sampling + energy) + config.run.eval_batches * batch
    if work > left:
        raise ValueError(
            f"--minutes {config.run.minutes:g} leaves no time to train: setting up, {_FEWEST_STEPS} steps and the "
            f"evaluation take about {duration(spent + work)}. Give more minutes, or fewer --walkers or --eval-batches."
        )
    return replace(problem, config=config)


def _trial(problem: Problem) -> list[float]:
    """Return the seconds of sampling, of the energy and of the observables, on a copy of the parts."""
    config, sampler = problem.config, problem.sampler
    model, sampler = deepcopy(problem.model).to(choose_device(config.run.accelerator)), deepcopy(sampler)
    vars(sampler)["burn_in"] = 0
    with using_threads(config.run.threads), warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        warnings.simplefilter("ignore")  # The run itself will warn.
        samples = AnySampler(sampler).draw(model).configurations
        parts = (
            lambda: AnySampler(sampler).draw(model).configurations,
            lambda: Energy(problem.hamiltonian).local_values(model, samples),
        )
        # The first call may compile.
        seconds = [min(_seconds(part) for _ in range(3)) for part in parts]
        return [*seconds, _observing_seconds(replace(problem, model=model, sampler=sampler), samples)]


def _observing_seconds(problem: Problem, samples: torch.Tensor) -> float:
    """Time the observables on one batch. One that fails here is left to the evaluation, which says why."""
    total = 0.0
    for measurement in problem.measurements().values():
        with suppress(Exception):
            # The first call may compile.
            total += min(_seconds(partial(measured, measurement.observable, problem.model, samples)) for _ in range(2))
    return total


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    if isinstance(result := work(), torch.Tensor):
        result.cpu()  # Waits for the device.
    return time.perf_counter() - start


def _batch_seconds(problem: Problem, sampling: float, energy: float, observing: float) -> float:
    """Return what each of `eval_batches` costs, with those that are discarded and those of any lower states."""
    if isinstance(problem.sampler, FullSum):
        return 0
    return (1.1 * sampling + energy) * (1 + problem.config.run.n_below) + observing


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.1f} min" if seconds < 5400 else f"{seconds / 3600:.1f} hours"


class Pace(Callback):
    """Says after the first steps how long the run will take. Under `minutes` it sets the steps, and stores them."""

    def __init__(self, folder: RunFolder, problem: Problem, began: float) -> None:
        self._folder, self._problem, self._began = folder, problem, began
        self._rows: list[dict[str, float]] = []
        self._is_done, self._reviews, self._evaluation = False, list(_REVIEWS), 0.0

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if self._is_done:
            self._review(trainer, module.device)
            return
        config, now, ranks = self._problem.config, time.time(), Ranks.of_world(trainer.world_size)
        # The first row only marks the time, since its step holds the burn-in.
        self._rows.append(module.metrics | {"at": now})
        first, n_timed = self._rows[0]["at"], len(self._rows) - 1
        if config.run.minutes is None:
            is_due = now - first > _FIRST_LOOK or n_timed >= (config.run.steps - trainer.global_step) / 3
        else:
            is_due = now - first > _PLANNING_SHARE * (self._began + 60 * config.run.minutes - first)
            if not n_timed and trainer.is_global_zero:
                tqdm.write(f"This run will take {duration(60 * config.run.minutes)} in all, and is timing its steps.")
        if not ranks.first_number(float(is_due and n_timed >= 3), module.device):
            return
        self._is_done, step, evaluation = True, self._step_seconds(), self._evaluation_seconds()
        self._evaluation, self._mark = evaluation, (now, trainer.global_step)
        steps, spent = config.run.steps, time.time() - self._began + evaluation + _WRITING
        if config.run.minutes is not None:
            affordable = trainer.global_step + max(int((60 * config.run.minutes - spent) / step), 3 * n_timed)
            steps = int(ranks.first_number(affordable, module.device))
            self._plan(trainer, steps)
        if trainer.is_global_zero:
            total = duration(spent + (steps - trainer.global_step) * step)
            tqdm.write(
                f"This run will take about {total} in all: {steps} steps of {step:.2g} s, and {duration(evaluation)} "
                "to evaluate."
            )

    def _review(self, trainer: Trainer, device: torch.device) -> None:
        budget, now, ranks = (
            60 * (self._problem.config.run.minutes or 0),
            time.time(),
            Ranks.of_world(trainer.world_size),
        )
        first = self._rows[0]["at"]
        is_due = budget and self._reviews and now > first + self._reviews[0] * (self._began + budget - first)
        if not (budget and self._reviews and ranks.first_number(float(bool(is_due)), device)):
            return
        step, done = (now - self._mark[0]) / (trainer.global_step - self._mark[1]), trainer.global_step
        self._reviews, self._mark = self._reviews[1:], (now, done)
        left = self._began + budget - now - self._evaluation - _WRITING
        is_off = abs((trainer.max_steps - done) * step - left) > max(_TOLERATED_SHARE * budget, _TOLERATED_SECONDS)
        steps = done + max(int(left / step), _FEWEST_STEPS) if is_off else trainer.max_steps
        if (steps := int(ranks.first_number(steps, device))) != trainer.max_steps:
            self._plan(trainer, steps)
            if trainer.is_global_zero:
                tqdm.write(f"A step now takes {step:.2g} s, so the run will have {steps} steps.")

    def _step_seconds(self) -> float:
        # At first lr="auto" probes most steps, each time with two more local energies, and later only a few.
        probe = 2 * self._typical("local_energy") if self._problem.config.method.lr == "auto" else 0
        spans = [
            row["at"] - last["at"] - probe * (row.get("curvature") != last.get("curvature"))
            for last, row in pairwise(self._rows)
        ]
        return statistics.fmean(spans[len(spans) // 3 :]) + probe / steps_to_next_probe(UNPLANNED_STEPS)

    def _typical(self, phase: str) -> float:
        return statistics.median(row[f"time/{phase}"] for row in self._rows[1:])

    def _evaluation_seconds(self) -> float:
        problem, observing = self._problem, 0.0
        if problem.config.run.observe:
            # The sampler is wound back, so that timing leaves the run as it was.
            state = deepcopy(problem.sampler.state_dict())
            with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
                warnings.simplefilter("ignore")
                samples = AnySampler(problem.sampler).draw(problem.model).configurations
                observing = _observing_seconds(problem, samples)
            problem.sampler.load_state_dict(state)
        batch = _batch_seconds(problem, self._typical("sampling"), self._typical("local_energy"), observing)
        return problem.config.run.eval_batches * batch

    def _plan(self, trainer: Trainer, steps: int) -> None:
        """From here on, be the run that `--steps` would have been. Until its cooldown the two have been the same."""
        trainer.fit_loop.epoch_loop.max_steps = steps
        if self._problem.config.method.schedule == "cooldown":
            schedule: Any = trainer.lr_scheduler_configs[0].scheduler
            schedule.total_steps = steps
        if trainer.is_global_zero:
            self._folder.write_config(self._folder.read_config(steps=steps))
