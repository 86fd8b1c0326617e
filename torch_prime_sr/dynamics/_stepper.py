"""Steps of a length that sets itself, by Bogacki and Shampine's embedded pair of orders 3 and 2."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU
from torch_prime_sr._estimates.statistics import moments
from torch_prime_sr._input.errors import NonFiniteError
from torch_prime_sr._jacobian.blocks import n_columns, shaped_like
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr._wavefunctions.samples import Samples
from torch_prime_sr.dynamics._batch import Batch
from torch_prime_sr.dynamics._driving import Driving
from torch_prime_sr.dynamics._equation import Equation

# The later stages' weights of the velocities before them. The last is the step, and `_ERROR` its error.
_STAGES = (1 / 2,), (0, 3 / 4), (2 / 9, 1 / 3, 4 / 9)
_ERROR = -5 / 72, 1 / 12, 1 / 9, -1 / 8
# One batch is reweighted to all stages, and stands only for states within about this distance.
_LONGEST_MOVE = 0.3
# Of the state's speed. A closer fit to samples lets the states that they have missed run away.
_SAMPLED_RESIDUAL = 0.005
# Of log ψ. The metric is blind to amplitudes near zero, which a step could throw anywhere.
_LONGEST_STRETCH = 0.5
# Of the whole evolution: the shortest step, and the least that so many tries in a row must cover.
_SHORTEST, _LEAST_COVERED, _MOST_TRIES = 1e-13, 1e-3, 400


class StalledError(ArithmeticError):
    """The step has shrunk to nothing."""


@dataclass
class Progress:
    """What carries over from one interval to the next, beside the model and the sampler."""

    time: float = 0.0
    step: float = math.inf
    residual: float = 0.0
    """Its integral, which bounds the distance from the exact state."""
    work: float = 0.0
    """The energy that a changing Hamiltonian has put in."""
    n_steps: int = 0
    work_variance: float = 0.0
    """The square of the work's statistical error."""
    peak_scale: float = 0.0
    """The largest that a changing Hamiltonian has been, as a bound on its eigenvalues."""


@dataclass
class Stepper:
    """Moves a model's parameters through time."""

    model: nn.Module
    hamiltonian_at: Callable[[float], Any]
    source: AnySampler
    is_imaginary: bool
    tolerance: float
    span: float
    max_step: float
    driving: Driving | None
    """How the Hamiltonian changes, if it does."""
    progress: Progress

    def advance(self, end: float) -> None:
        """Step until the time is `end`."""
        state, fitted = self.progress, None
        generator = torch.Generator(CPU).manual_seed(state.n_steps * self.source.ranks.size + self.source.ranks.index)
        self._n_tries, self._mark = 0, state.time
        while state.time < end:
            connections = getattr(self.hamiltonian_at(state.time), "connections", None)
            batch = Batch.drawn(self.model, self.source, connections, generator)
            equation = self._equation(batch, state.time)
            if fitted is None and not batch.is_exact:
                fitted = equation
                continue
            enough = self.tolerance if batch.is_exact else max(self.tolerance, _SAMPLED_RESIDUAL)
            cut, residual = (equation if batch.is_exact or fitted is None else fitted).best_cut(equation, enough)
            before = state.time
            fitted = self._step(batch, equation, cut, end)
            state.residual += residual * (state.time - before)

    def _step(self, batch: Batch, first: Equation, cut: float, end: float) -> Equation:
        """Take one step, as short as it must be, and return the equation at its end.

        All stages see the same samples, so that their noise is not taken for an error of the integration.
        """
        state, parameters = self.progress, [each for each in self.model.parameters() if each.requires_grad]
        start, velocity = [each.detach().clone() for each in parameters], first.velocity(cut)
        haste = max(first.length(velocity) / _LONGEST_MOVE, first.stretch(velocity) / _LONGEST_STRETCH, 1 / self.span)
        state.step = min(state.step, 1 / haste, self.max_step)
        try:
            while True:
                self._check_progress()
                left = end - state.time
                step = left / math.ceil(left / state.step * (1 - 1e-9))
                velocities, error, arrival = [velocity], math.inf, end if step == left else state.time + step
                if self._overlooks_a_change(batch, state.time, arrival):
                    state.step = step / 2
                    continue
                with suppress(NonFiniteError), warnings.catch_warnings(action="ignore"):
                    for weights in _STAGES:
                        _displace(parameters, start, step * _combined(weights, velocities))
                        last = self._equation(batch, arrival if len(weights) == 3 else state.time + step * sum(weights))
                        velocities.append(last.velocity(cut))
                    # A step that has thrown amplitudes to zero ends where the metric shows no error at all.
                    if first.stretch_to(last) < 3 * _LONGEST_STRETCH:
                        error = last.length(step * _combined(_ERROR, velocities)) / self.tolerance
                factor = min(max(0.9 * (error or 1e-9) ** (-1 / 3), 0.2), 3) if error == error else 0.2
                state.step = step * factor if factor < 1 else max(step * factor, state.step)
                if error <= 1:
                    break
        except BaseException:
            _displace(parameters, start, torch.zeros_like(velocity))
            raise
        if self.hamiltonian_at(arrival) is not self.hamiltonian_at(state.time):
            # The change of the Hamiltonian, averaged over the states after and before.
            reached, errors = [parameter.detach().clone() for parameter in parameters], 0.0
            for values in (start, reached):
                _displace(parameters, values, torch.zeros_like(velocity))
                change, error = self._change_of_energy(batch, state.time, arrival)
                state.work, errors = state.work + change / 2, errors + error / 2
            state.work_variance += errors**2
            connections = getattr(self.hamiltonian_at(arrival), "connections", None)
            state.peak_scale = max(
                state.peak_scale, connections.norm_bound if connections else abs(last.energy) + last.spread
            )
        state.time, state.n_steps = arrival, state.n_steps + 1
        return last

    def _overlooks_a_change(self, batch: Batch, start: float, end: float) -> bool:
        """Return whether the Hamiltonian does more between the stages of a step than their values let one expect."""
        if self.driving is None:
            return False
        stages = [start, *(start + (end - start) * sum(weights) for weights in _STAGES[:-1]), end]
        unseen = self.driving.unseen_change(stages, batch.configurations)
        return self.source.ranks.first_number(unseen, batch.configurations.device) > self.tolerance

    def _check_progress(self) -> None:
        state, self._n_tries = self.progress, self._n_tries + 1
        if state.time - self._mark > min(_LEAST_COVERED * self.span, self.max_step):
            self._n_tries, self._mark = 0, state.time
        if not state.step > _SHORTEST * self.span or self._n_tries > _MOST_TRIES:
            raise StalledError(
                f"The step shrank to {state.step:.1e} at time {state.time:.6g}, so the evolution stops there. The "
                "parameters change too abruptly, or are not finite. Use more walkers, another size of model or a "
                "higher tolerance, and check that the Hamiltonian stays finite."
            )

    def _equation(self, batch: Batch, time: float) -> Equation:
        samples = batch.weighted(self.model, self.source)
        if not self.source.ranks.gather(samples.weights).isfinite().all():  # type: ignore[arg-type]
            raise NonFiniteError("The model's log ψ is not finite.")
        return Equation(self.model, samples, self._local_energies(samples, time), self.is_imaginary, self.source.ranks)

    def _change_of_energy(self, batch: Batch, before: float, after: float) -> tuple[float, float]:
        """Return how much the present state's energy changes with the Hamiltonian, and the statistical error."""
        samples, ranks = batch.weighted(self.model, self.source), self.source.ranks
        changes = self._local_energies(samples, after) - self._local_energies(samples, before)
        mean, variance = moments(changes, samples.weights, ranks)
        weights = ranks.gather(samples.weights)  # type: ignore[arg-type]
        return mean, 0.0 if batch.is_exact else math.sqrt(variance) * float(weights.norm() / weights.sum())

    def _local_energies(self, samples: Samples, time: float) -> Tensor:
        hamiltonian = self.hamiltonian_at(time)
        # As an observable, an operator does not look for caveats on its ground state.
        local = getattr(hamiltonian, "local_values", hamiltonian.local_energy)
        return local(self.model, samples.configurations)  # type: ignore[no-any-return]


def _combined(weights: tuple[float, ...], velocities: list[Tensor]) -> Tensor:
    return velocities[0].new_tensor(weights) @ torch.stack(velocities)


def _displace(parameters: list[nn.Parameter], start: list[Tensor], change: Tensor) -> None:
    with torch.no_grad():
        for parameter, value, piece in zip(parameters, start, change.split(n_columns(parameters)), strict=True):
            parameter.copy_(value + shaped_like(parameter, piece.to(parameter.dtype.to_real())))
