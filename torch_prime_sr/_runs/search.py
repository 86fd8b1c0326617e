"""Finding a run's start and size: trials of small models, and then the growth of the best. The rules are our own.

The search ends with a config that names one model, which the run then trains as it would any other.
"""

import math
import statistics
import time
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._estimates.statistics import moments
from torch_prime_sr._input.errors import NonFiniteError
from torch_prime_sr._jacobian.derivatives import log_derivatives
from torch_prime_sr._optim.optimizers import PrimeSR
from torch_prime_sr._output.progress import progress_bar
from torch_prime_sr._runs.devices import choose_device, using_threads
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.pace import EVALUATION_SHARE, FEWEST_BATCHES, duration
from torch_prime_sr._runs.stages import Stages, Trial
from torch_prime_sr._runs.trend import Trend
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.problem import Problem
from torch_prime_sr._systems.search_space import Design
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr._wavefunctions.samples import Samples
from torch_prime_sr.protocols import Penalised
from torch_prime_sr.samplers._chain import ChainSampler

# Shares of the run's time: for the candidates' first energies, for the first round of trials, and for each later one.
_SCREENING_SHARE, _FIRST_ROUND_SHARE, _ROUND_SHARE = 0.04, 0.09, 0.035
# A stage that has not stalled ends after this share of the time that was left when it began.
_STAGE_SHARE = 0.12
_MOST_CANDIDATES, _MOST_TRIALS, _KEPT_SHARE = 60, 18, 1 / 3
_SCREENING_WALKERS, _SCREENING_BATCHES, _MOST_WALKERS = 32, 4, 4000
_WARM_UP_STEPS, _FIRST_ROUND, _LONGEST_ROUND = 3, 30, 120
# In steps that do not probe: a batch of the evaluation, the burn-in of new walkers, and the mean step.
_BATCH_COST, _BURN_IN_COST, _PROBING_FACTOR = 0.75, 4, 1.08
# Without `--minutes`, a step of the last model may take this many estimated seconds, or twice the smallest model's.
_USUAL_STEP = 1.0


def refuse_if_too_short(problem: Problem, began: float) -> None:
    """Refuse minutes in which even the smallest model could not be trained for a few steps."""
    config, space = problem.config, problem.search_space
    if config.run.minutes is None or space is None or choose_device(config.run.accelerator).type != "cpu":
        return
    step = space.seconds(space.first_design(), _fixed_walkers(config) or space.trial_walkers)
    n_threads = config.run.threads or torch.get_num_threads()
    needed = time.time() - began + (2 * _FIRST_ROUND + FEWEST_BATCHES) * step / n_threads
    if needed > 60 * config.run.minutes:
        raise ValueError(
            f"--minutes {config.run.minutes:g} leaves no time to train: the shortest useful run takes about "
            f"{duration(needed)}. Give --minutes {math.ceil(needed / 6) / 10:g} or more, or a smaller lattice."
        )


def search(problem: Problem, folder: RunFolder, began: float) -> tuple[Config, float]:
    """Do what is left of a run's search, and return its config with the model and the walkers that were chosen.

    The time from which its minutes count is returned too. A run that is resumed gets those that it had left.
    """
    config = problem.config
    stages = Stages.read(folder) or Stages(_open_settings(config))
    if stages.minutes != config.run.minutes:  # New minutes count from now.
        stages.minutes, stages.spent, stages.setup, stages.slowness = config.run.minutes, 0, 0, 1
    began -= stages.spent if config.run.minutes else 0
    if stages.settled is None:
        with using_threads(config.run.threads), warnings.catch_warnings(action="ignore"):
            _Search(problem, folder, stages, began).run()
    assert stages.settled is not None
    return config.updated(**stages.settled), began


def _open_settings(config: Config) -> dict[str, Any]:
    assert config.recipe is not None
    names = [
        name
        for name in (*type(config.recipe).model_fields, *dict(config.sector or {}))
        if getattr(config, name) is None
    ]
    return config.flat([*names, *{"walkers", "eval_batches"} - config.given])


def _fixed_walkers(config: Config) -> int | None:
    return config.sampling.walkers if "walkers" in config.given else None


class _Search:
    def __init__(self, problem: Problem, folder: RunFolder, stages: Stages, began: float) -> None:
        assert problem.search_space is not None
        self._space, self._objective, self._config = problem.search_space, problem.objective, problem.config
        self._folder, self._stages, self._device = folder, stages, choose_device(problem.config.run.accelerator)
        self._walkers = None if "walkers" in stages.asked else self._config.sampling.walkers
        self._began, run = began, self._config.run
        smallest = self._space.seconds(self._space.first_design(), self._walkers or self._space.trial_walkers)
        self._budget = 60 * run.minutes if run.minutes else run.steps * max(_USUAL_STEP, 2 * smallest)

    def run(self) -> None:
        stages = self._stages
        stages.write(self._folder)
        with closing(progress_bar(None, "Searching", "step")) as self._bar:
            if not stages.trials:
                self._choose_trials()
            while len(stages.trials) > 1 or not stages.trials[0].n_rounds:
                self._play_round()
            while stages.settled is None:
                self._grow()

    def _choose_trials(self) -> None:
        """Rank the candidates by their first energies, and keep as many as the first round has time for."""
        trials = list[Trial]()
        with self._job():
            for candidate in self._space.candidates():
                trial = Trial(candidate.name, dict(candidate.design), candidate.model.as_start(), candidate.is_random)  # type: ignore[operator]
                if not trial.is_random:
                    self._screen(trial, candidate.model)
                trials.append(trial)
                if len(trials) == 1:
                    self._warm_up(trials[0])
                end = self._stages.setup + _SCREENING_SHARE * self._usable
                if len(trials) == _MOST_CANDIDATES or (self._spent > end and len(trials) >= 3):
                    break
            seconds = 0.0
            for trial in self._by_promise(trials)[:_MOST_TRIALS]:
                needed = (1 + trial.is_random) * _FIRST_ROUND * self._step(trial.design, self._trial_walkers(0))
                if not self._stages.trials or seconds + needed <= _FIRST_ROUND_SHARE * self._usable:
                    self._stages.trials.append(trial)
                    seconds += needed

    def _warm_up(self, trial: Trial) -> None:
        """Take a few steps and forget them. That waits for the compiler, and measures this machine."""
        self._train(replace(trial), _WARM_UP_STEPS, self._trial_walkers(0))
        self._stages.setup = self._spent

    def _by_promise(self, trials: list[Trial]) -> list[Trial]:
        """Put low energies first, but let every sector have a turn before the best has many. Every third is random."""
        ranked = sorted((trial for trial in trials if not trial.is_random), key=lambda trial: trial.energy)
        sectors = list(dict.fromkeys(self._space.sector_of(trial.design) for trial in ranked))
        firsts = [next(trial for trial in ranked if self._space.sector_of(trial.design) == name) for name in sectors]
        places = {id(trial): float(place) for place, trial in enumerate(ranked)}
        places |= {id(trial): min(places[id(trial)], 2 * place - 0.5) for place, trial in enumerate(firsts)}
        order = {name: place for place, name in enumerate(sectors)}
        randoms = [trial for trial in trials if trial.is_random]
        randoms.sort(key=lambda trial: order.get(self._space.sector_of(trial.design), len(order)))
        places |= {id(trial): 2.2 + 2 * place for place, trial in enumerate(randoms)}
        return sorted(trials, key=lambda trial: places[id(trial)])

    def _play_round(self) -> None:
        """Train every trial a little, and keep the lowest third."""
        trials = self._stages.trials
        number = min(trial.n_rounds for trial in trials)
        n_walkers = self._trial_walkers(number)
        affordable = _ROUND_SHARE * self._usable / sum(self._step(trial.design, n_walkers) for trial in trials)
        for trial in (trial for trial in trials if trial.n_rounds == number):
            n_steps = min(max(int(affordable), _FIRST_ROUND // 2), _LONGEST_ROUND)
            if number == 0:
                n_steps = min(
                    (1 + trial.is_random) * _FIRST_ROUND,
                    int(self._usable / 4 / self._step(trial.design, n_walkers)),
                )
                trial.marks.append((0, self._space.size_of(trial.design)))
            with self._job():
                self._train(trial, n_steps, n_walkers)
                trial.n_rounds += 1
                if trial is trials[-1]:
                    self._keep_lowest()

    def _keep_lowest(self) -> None:
        trials = sorted(self._stages.trials, key=lambda trial: trial.energy)
        if trials[0].energy == math.inf:
            raise ValueError("Every trial has blown up. Give another --seed, or another --model.")
        lines = (
            f"  {trial.energy:.6g} from {trial.name}, in {self._space.sector_of(trial.design)}" for trial in trials[:4]
        )
        if len(trials) > 1:
            self._bar.write("\n".join([f"Round {trials[0].n_rounds} of trials, the lowest of {len(trials)}:", *lines]))
        self._stages.trials = trials[: math.ceil(_KEPT_SHARE * len(trials))]

    def _grow(self) -> None:
        """Train on until the energy stalls. Then go to a larger model, and settle on it if it has no time to stall."""
        (trial,), left = self._stages.trials, self._budget - self._spent
        n_walkers, since = self._least_walkers(trial.design), trial.energies[trial.marks[-1][0] :]
        n_left = int(_STAGE_SHARE * left / self._step(trial.design, n_walkers)) - len(since)
        piece = self._space.lengths.piece
        trend = Trend.of(since[-3 * piece :])
        with self._job():
            if n_left >= piece // 2 and (len(since) < 2 * piece or (trend and trend.is_falling)):
                self._train(trial, min(n_left, piece), n_walkers)
                return
            ladder = self._space.larger(trial.design)
            # The first growth gains most. After it, more walkers are worth more than a model that barely fits.
            fitting = list(filter(self._fits if len(trial.marks) == 1 else self._fits_easily, ladder))
            design = dict(fitting[-1] if fitting else ladder[0])
            n_walkers, is_larger = self._last_walkers(design), design != trial.design
            self._bar.write(f"Stage {len(trial.marks)} ends at {trial.energy:.6g}, with {trial.marks[-1][1]}")
            if is_larger:
                model = self._space.build(design)
                model.start_from(trial.start)  # type: ignore[operator]
                trial.design, trial.start, trial.optimizer = design, model.as_start(), None  # type: ignore[operator]
            if is_larger and self._fits_easily(design):
                trial.marks.append((len(trial.energies), self._space.size_of(design)))
            else:
                self._settle(trial, n_walkers)

    def _settle(self, trial: Trial, n_walkers: int) -> None:
        label = f"{self._space.size_of(trial.design)}, {n_walkers} walkers"
        trial.marks.append((len(trial.energies), label))
        batches = EVALUATION_SHARE * (self._budget - self._spent) / (_BATCH_COST * self._step(trial.design, n_walkers))
        chosen = trial.design | {"walkers": n_walkers}
        if self._config.run.minutes and "eval_batches" in self._stages.asked:
            chosen["eval_batches"] = min(max(round(batches), FEWEST_BATCHES), 2000)
        self._stages.settled = chosen
        self._bar.write(f"The last stage has {label}, and began as {trial.name}")

    def _screen(self, trial: Trial, model: nn.Module) -> None:
        sampler, energies = self._sampler(trial, _SCREENING_WALKERS), []
        for _ in range(_SCREENING_BATCHES):
            energies.append(self._objective.local_energy(model.to(self._device), sampler.draw(model)).real)
        # The median is not led astray by the tails at the nodes.
        trial.energy = float(torch.cat(energies).nan_to_num(math.inf).median())
        self._charge(trial.design, _SCREENING_WALKERS, _SCREENING_BATCHES + _BURN_IN_COST)
        self._bar.update()

    def _train(self, trial: Trial, n_steps: int, n_walkers: int) -> None:
        model: Any = self._space.build(trial.design)
        model.start_from(trial.start)
        sampler = self._sampler(trial, n_walkers)
        optimizer = PrimeSR(model.to(self._device).parameters(), lr="auto", clip_scale=self._config.method.clip_scale)
        if trial.optimizer:
            optimizer.load_state_dict(trial.optimizer)
        energies, variances, probes, times = [], [], [], [time.time()]
        try:
            for _ in range(max(n_steps, 2)):
                energy, variance, probing = _take_step(optimizer, self._objective, model, sampler.draw(model))
                energies.append(energy)
                variances.append(variance)
                probes.append(probing)
                times.append(time.time())
                self._bar.set_postfix_str(f"energy={energy:.6f}", False)
                self._bar.update()
        except NonFiniteError:
            if len(self._stages.trials) == 1:
                raise
            trial.energy = math.inf
            return
        trial.record(energies, variances)
        trial.start, trial.optimizer = model.as_start(), optimizer.state_dict()
        trial.walkers = sampler.state_dict()["walkers"]
        self._charge(trial.design, n_walkers, n_steps)
        if self._config.run.minutes:
            # A new optimizer probes most of its steps, and later one in twenty. The first step holds the burn-in.
            plain = [
                later - earlier - probing for (earlier, later), probing in zip(pairwise(times), probes, strict=True)
            ]
            step = _PROBING_FACTOR * statistics.median(plain[1:])
            self._stages.slowness = step / self._space.seconds(trial.design, n_walkers)

    def _sampler(self, trial: Trial, n_walkers: int) -> ChainSampler:
        sampler = self._space.sampler(n_walkers, self._config.sampling.proposals, is_warm=trial.walkers is not None)
        _hand_over_walkers(trial, sampler)
        return sampler

    @contextmanager
    def _job(self) -> Iterator[None]:
        """Give a piece of work its own random numbers, and store its outcome. A resumed run repeats at most one."""
        stages = self._stages
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(hash((self._config.run.seed, stages.n_jobs)) % 2**63)
            yield
        stages.n_jobs, stages.spent = stages.n_jobs + 1, self._spent
        stages.write(self._folder)

    @property
    def _spent(self) -> float:
        return time.time() - self._began if self._config.run.minutes else self._stages.spent

    @property
    def _usable(self) -> float:
        return self._budget - self._stages.setup

    def _charge(self, design: Design, n_walkers: int, n_steps: int) -> None:
        self._stages.spent += n_steps * self._space.seconds(design, n_walkers)

    def _step(self, design: Design, n_walkers: int) -> float:
        return self._stages.slowness * self._space.seconds(design, n_walkers)

    def _trial_walkers(self, n_rounds: int) -> int:
        return min(self._space.trial_walkers * (1 + n_rounds), self._walkers or _MOST_WALKERS)

    def _least_walkers(self, design: Design) -> int:
        return self._walkers or self._space.least_walkers(design)

    def _last_steps(self, design: Design, n_walkers: int) -> float:
        """Return how many steps of the last stage would fit."""
        run = self._config.run
        n_steps = (self._budget - self._spent) / self._step(design, n_walkers)
        if run.minutes is None:
            return n_steps
        is_free = "eval_batches" in self._stages.asked
        return (1 - EVALUATION_SHARE) * n_steps if is_free else n_steps - _BATCH_COST * run.eval_batches

    def _fits(self, design: Design) -> bool:
        return self._has_time(design, self._least_walkers(design), self._space.lengths.fewest)

    def _fits_easily(self, design: Design) -> bool:
        return self._has_time(design, 2 * self._least_walkers(design))

    def _has_time(self, design: Design, n_walkers: int, n_steps: int | None = None) -> bool:
        """Return whether so many steps of the last stage fit. Without `--minutes`, the run's own number must."""
        run = self._config.run
        wanted = (n_steps or self._space.lengths.enough) if run.minutes else run.steps
        return self._last_steps(design, n_walkers) >= wanted

    def _last_walkers(self, design: Design) -> int:
        n_walkers = self._least_walkers(design)
        while not self._walkers and n_walkers < _MOST_WALKERS and self._has_time(design, n_walkers + 20):
            n_walkers += 20
        return n_walkers


def _take_step(optimizer: PrimeSR, objective: Any, model: nn.Module, samples: Samples) -> tuple[float, float, float]:
    """Return the batch's energy and variance without any penalty, and the seconds that probes have taken."""
    laps, plain = list[float](), list[Tensor]()

    def local_energies() -> Tensor:
        start, found = time.time(), objective.local_energy(model, samples)
        laps.append(time.time() - start)
        plain.append(objective.without_penalty(found)[0] if isinstance(objective, Penalised) else found)
        return found  # type: ignore[no-any-return]

    optimizer.step(jacobian=log_derivatives(model, samples), local_energies=local_energies)
    return *moments(plain[0], samples.weights, Ranks(None)), sum(laps[1:])


def _hand_over_walkers(trial: Trial, sampler: Any) -> None:
    """They are of the same problem, so all that the sampler asks about their origin is as in its own state."""
    AnySampler(sampler).adopt_walkers(sampler.state_dict() | {"walkers": trial.walkers})


def take_over(problem: Problem, winner: Trial) -> None:
    """Start a run's model and walkers where its search has ended."""
    model: Any = problem.model
    model.start_from(winner.start)
    _hand_over_walkers(winner, problem.sampler)
