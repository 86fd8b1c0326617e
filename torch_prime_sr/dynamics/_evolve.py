"""An evolution from one output time to the next: its checks, its measurements, and how far it can be trusted."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import lru_cache
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._estimates.binding import Basis, checked_observables, in_basis, stated_bases
from torch_prime_sr._estimates.loop import Energy, estimate_all, estimate_sparing, with_complex_means
from torch_prime_sr._input import checks
from torch_prime_sr._input.errors import NonFiniteError
from torch_prime_sr._output.progress import progress_bar
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.dynamics._driving import Driving
from torch_prime_sr.dynamics._stepper import Progress, StalledError, Stepper
from torch_prime_sr.operators import Operator
from torch_prime_sr.protocols import Hamiltonian, Observable, Sampler
from torch_prime_sr.spaces import Spins
from torch_prime_sr.spaces._recognition import basis_of, check_same_space, space_of

DEFAULT_TOLERANCE, DEFAULT_BATCHES = 1e-3, 100
MOST_TIMES = 10**6
# Both for one site: the accumulated residual, which grows as the root of their number, and the drift of the energy,
# as a share of the largest that the Hamiltonian's terms allow.
_MOST_RESIDUAL, _MOST_DRIFT = 0.07, 0.01
# Batches in which the walkers catch up with the state before it is measured.
_SETTLING = 2
# In batches. Walkers that remember for longer lag behind the state.
_LONGEST_TAU = 10
# Of the whole evolution: how far from a break point the Hamiltonian is taken to be that of one side.
_BESIDE = 1e-12


@dataclass(frozen=True)
class Series:
    """A time series of one quantity: its `mean` at each time, and the `error` from sampling, one standard error."""

    mean: Tensor
    error: Tensor


@dataclass(frozen=True)
class Evolution:
    """The result of `evolve`, with `energy` and `observables` as `Series`. Its CPU tensors have a row per time."""

    times: Tensor
    observables: dict[str, Series]
    energy: Series
    energy_drift: Tensor
    """The change in energy since time 0, minus the work done by a changing Hamiltonian. In real time it should be 0."""
    residual: Tensor
    """The time integral of the variational equation's residual, which bounds the distance from the exact state."""
    trusted_until: float
    """The last of `times` before the residual, the energy drift or the autocorrelation time grew too large."""
    stopped: str | None = None
    """The reason why the evolution stopped before the last requested time, or None if it reached that time."""


def evolve(
    model: nn.Module,
    hamiltonian: Hamiltonian | Callable[[float], Hamiltonian],
    sampler: Sampler,
    times: Iterable[float],
    *,
    observables: Mapping[str, Observable] | None = None,
    imaginary: bool = False,
    tolerance: float = DEFAULT_TOLERANCE,
    n_batches: int = DEFAULT_BATCHES,
    max_step: float | None = None,
    break_points: Iterable[float] = (),
    progress: bool = False,
) -> Evolution:
    """Evolve a model from time 0 by time-dependent VMC, and warn if the result cannot be trusted to the end.

    A time-dependent Hamiltonian is inspected at a thousand or more times along the way, and the time steps are
    shortened to follow the changes seen there. A pulse that fits between two of those times is missed, unless
    `max_step` is shorter than the pulse, or `break_points` lists its start and its end.

    Args:
        model: The state at time 0, with a complex output unless `imaginary`. Its parameters are changed in place.
        hamiltonian: A lattice Hamiltonian, or a function from the time to one. It is rotated to the sampler's basis.
        sampler: Draws the batch for each step. With several ranks, give it their group, and call `evolve` on all.
        times: The times at which to measure, in increasing order, and in units of ħ over the Hamiltonian's energy unit.
        observables: The observables to measure besides the energy, by name.
        imaginary: Whether to evolve in imaginary time, so that the state relaxes to the ground state.
        tolerance: The error allowed in one time step, as a distance from the variational trajectory.
        n_batches: The number of batches that are averaged in each measurement.
        max_step: The longest time step, in the unit of `times`.
        break_points: Times at which the Hamiltonian jumps, or a short pulse starts or ends. No step crosses one.
        progress: Whether to show a progress bar.
    """
    settings = imaginary, tolerance, n_batches, max_step, break_points
    evolver = Evolver(model, hamiltonian, sampler, times, observables or {}, *settings)
    for _ in evolver.steps(checks.flag("progress", progress)):
        pass
    for doubt in doubts(result := evolver.result()):
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return result


def doubts(result: Evolution) -> list[str]:
    """Return what a user must be told of a result."""
    untrusted = (
        f"The evolution should not be trusted after time {result.trusted_until:g}: the model or the walkers lag. Its "
        f"residual ends at {result.residual[-1]:.2g}, and its energy's drift at {result.energy_drift[-1]:.2g}. Use a "
        "larger model, more walkers, and more proposals."
    )
    return [each for each in (untrusted * bool(result.trusted_until < result.times[-1]), result.stopped) if each]


class Evolver:
    """An evolution that can be saved after each measurement. The arguments are those of `evolve`.

    `basis` is the model's, if the caller knows it.
    """

    def __init__(
        self,
        model: nn.Module,
        hamiltonian: Any,
        sampler: Sampler,
        times: Iterable[float],
        observables: Mapping[str, Observable],
        imaginary: bool,
        tolerance: float,
        n_batches: int,
        max_step: float | None = None,
        break_points: Iterable[float] = (),
        basis: Basis = None,
    ) -> None:
        wavefunction.placement(model)
        if not ((isinstance(hamiltonian, Hamiltonian) or callable(hamiltonian)) and AnySampler.accepts(sampler)):
            raise TypeError("evolve takes a model, a Hamiltonian or a function from the time to one, and a sampler.")
        self._times, self._n_batches = _checked_times(times), checks.integer("n_batches", n_batches)
        self._given, self._source, span = hamiltonian, AnySampler(sampler), self._times[-1]
        self._is_fixed = isinstance(hamiltonian, Hamiltonian) and not isinstance(hamiltonian, type)
        checked_observables(observables, sampler, frozenset())
        self._basis = _model_basis(self._as_given(0.0), sampler, observables) if basis is None else basis
        self._observables = {name: in_basis(observable, self._basis) for name, observable in observables.items()}
        cached = lru_cache(maxsize=8)(self._checked_hamiltonian)
        self._at = (lambda _: cached(0.0)) if self._is_fixed else cached
        self._at(0.0)
        # A jump is crossed in one tiny step, so that the steps on either side see only their own side's Hamiltonian.
        sides = (point + side * _BESIDE * span for point in _numbers("break_points", break_points) for side in (-1, 1))
        self._stops = sorted(sides)
        settings = checks.flag("imaginary", imaginary), checks.positive("tolerance", tolerance), span
        driving = None if self._is_fixed or not span else Driving(self._as_given, span, self._stops, model)
        self._stepper = Stepper(model, self._at, self._source, *settings, _longest(max_step, span), driving, Progress())
        self._rows: list[dict[str, Any]] = []
        self._stopped: str | None = None

    def steps(self, shows_progress: bool) -> Iterator[None]:
        """Go on to each of the times that are left, and yield after its measurement."""
        model, title = self._stepper.model, "Evolving" if shows_progress and not self._source.ranks.index else None
        with full_precision(wavefunction.placement(model)[1]):
            if not self._rows:
                self._check_model(model)
                self._rows.append(self._measured(model))
        left = [each for each in self._times if each > self._stepper.progress.time]
        for time in progress_bar(left, title, "time"):
            with full_precision(wavefunction.placement(model)[1]):
                try:
                    for stop in (*(stop for stop in self._stops if self._stepper.progress.time < stop < time), time):
                        self._stepper.advance(stop)
                except (StalledError, NonFiniteError) as error:
                    self._stopped = str(error)
                    return
                self._rows.append(self._measured(model))
            yield

    def result(self) -> Evolution:
        rows, trusted_until = self._rows, self._rows[0]["time"]
        drifts = [row["energy"][0] - rows[0]["energy"][0] - row["work"] for row in rows]
        root_of_sites = math.sqrt(getattr(space_of(self._source.inner), "n_sites", 1))
        for row, drift in zip(rows, drifts, strict=True):
            # The rows of version 0.3 have neither the noise of the work nor the largest scale so far.
            noise = math.hypot(row["energy"][1], rows[0]["energy"][1], math.sqrt(row.get("work_variance", 0)))
            allowed = _MOST_DRIFT * max(row["scale"], row.get("peak_scale", 0)) + 4 * noise
            has_drifted = abs(drift) > allowed and not self._stepper.is_imaginary
            if has_drifted or row["tau"] > _LONGEST_TAU or not row["residual"] <= _MOST_RESIDUAL * root_of_sites:
                break
            trusted_until = row["time"]
        first = 0 if self._times[0] == 0 or len(rows) == 1 else 1
        rows = rows[first:]
        named = {name: _series([row["observables"][name] for row in rows]) for name in self._observables}
        times, residual = (_stacked([row[name] for row in rows]) for name in ("time", "residual"))
        energy = _series([row["energy"] for row in rows])
        return Evolution(times, named, energy, _stacked(drifts[first:]), residual, trusted_until, self._stopped)

    def state_dict(self) -> dict[str, Any]:
        """With several ranks, all must call it."""
        parts = {"model": self._stepper.model.state_dict(), "sampler": self._source.inner.state_dict()}
        return parts | {"progress": asdict(self._stepper.progress), "rows": self._rows}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._stepper.model.load_state_dict(state["model"])
        self._source.inner.load_state_dict(state["sampler"])
        self._stepper.progress, self._rows = Progress(**state["progress"]), list(state["rows"])

    def _as_given(self, time: float) -> Any:
        found = self._given if self._is_fixed else self._given(time)
        if not isinstance(found, Hamiltonian):
            raise TypeError(f"The function of time must return a Hamiltonian, got {type(found).__name__} at {time:g}.")
        return found

    def _checked_hamiltonian(self, time: float) -> Any:
        check_same_space(self._source.inner, found := self._as_given(time))
        if isinstance(found, Operator):
            found.check_as_hamiltonian()
            return found.in_basis(self._basis)
        return found

    def _check_model(self, model: nn.Module) -> None:
        if not any(each.requires_grad for each in model.parameters()):
            raise ValueError("The model has no trainable parameters, so it cannot move. Call requires_grad_() on it.")
        is_complex = wavefunction.profile(model, self._source.draw(model).configurations).is_complex
        if not (is_complex or self._stepper.is_imaginary):
            raise ValueError(
                "This model is real and cannot hold a phase, so it would stand still in real time. Use one with a "
                "complex output, such as RBM(..., dtype=torch.complex128), and load this one's state_dict into it."
            )
        with torch.no_grad():
            for parameter in model.parameters():
                parameter.copy_(self._source.ranks.first(parameter.detach().clone()))

    def _measured(self, model: nn.Module) -> dict[str, Any]:
        state, hamiltonian = self._stepper.progress, self._at(self._stepper.progress.time)
        for _ in range(_SETTLING):
            self._source.draw(model)
        wanted: dict[str, Any] = {
            name: getattr(observable, "for_hamiltonian", lambda _, own=observable: own)(hamiltonian)
            for name, observable in self._observables.items()
        }
        energy = "energy of the evolution"
        while energy in wanted:
            energy += " itself"
        wanted[energy] = hamiltonian if isinstance(hamiltonian, Operator) else Energy(hamiltonian)
        sampling = self._source.inner, self._n_batches, None, self._basis
        with warnings.catch_warnings():
            # A product state accepts no move, and rightly so. What matters is whether the walkers can keep up.
            warnings.filterwarnings("ignore", "The walkers are not mixing")
            # An observable that fails at the start is an error. Later it must not cost what has been done.
            found = (
                estimate_sparing(model, wanted, energy, *sampling)
                if self._rows
                else estimate_all(model, wanted, *sampling)
            )
        found = with_complex_means(found, wanted)
        own = found.pop(energy)
        scale = (
            hamiltonian.connections.norm_bound
            if isinstance(hamiltonian, Operator)
            else abs(own.mean) + own.variance**0.5
        )
        pairs = {name: (estimate.mean, estimate.error) for name, estimate in found.items()}
        for name in self._observables.keys() - found.keys():
            pairs[name] = tuple(math.nan * part for part in self._rows[0]["observables"][name])
        return asdict(state) | {"energy": (own.mean, own.error), "scale": scale, "tau": own.tau, "observables": pairs}


def _model_basis(first: Any, sampler: Sampler, observables: Mapping[str, Observable]) -> frozenset[int]:
    """Return the basis that the model was trained in. After a quench, the Hamiltonian's own may be another."""
    if (known := basis_of(sampler)) is not None:
        return known
    stated = {*stated_bases(observables), getattr(first, "model_basis", None)} - {None}
    is_corroborated = len(stated) == 1 and stated_bases(observables)
    if isinstance(first, Operator) and not is_corroborated and (isinstance(first.space, Spins) or any(stated)):
        warnings.warn(
            "The sampler does not tell which sign rule the model was trained with, so the basis of the Hamiltonian at "
            "time 0 is assumed. After a quench that can be wrong. Give the sampler the space of the Hamiltonian that "
            "the model was trained on, as in MetropolisSampler(..., space=hamiltonian.space).",
            stacklevel=4,
        )
    own = getattr(first, "model_basis", None)
    return next(iter(stated_bases(observables)), frozenset()) if own is None else frozenset(own)


def _longest(max_step: float | None, span: float) -> float:
    if max_step is None:
        return math.inf
    if span / checks.positive("max_step", max_step) > 100 * MOST_TIMES:
        raise ValueError(
            f"max_step={max_step:g} would take over {100 * MOST_TIMES:,} steps. Give break_points instead."
        )
    return float(max_step)


def _numbers(name: str, values: Any) -> list[float]:
    try:
        # Iterating over a tensor would first split all of it.
        listed = values[: MOST_TIMES + 1].tolist() if isinstance(values, Tensor) and values.ndim else values
        if len(found := list(islice(listed, MOST_TIMES + 1))) > MOST_TIMES:
            raise ValueError(f"{name} can hold at most {MOST_TIMES:,} numbers. Give fewer.")
        return [checks.finite(name, float(value)) for value in found]
    except TypeError:
        raise TypeError(f"{name} must be a list of numbers, such as [0, 0.1, 0.2], got {values!r}.") from None


def _checked_times(times: Any) -> list[float]:
    found = _numbers("times", times)
    if not found or found[0] < 0 or sorted({*found}) != found:
        raise ValueError(
            "times must increase, from 0 or later. The model is the state at time 0. Sort them, and give each once."
        )
    return found


def _stacked(values: list[Any]) -> Tensor:
    dtype = torch.complex128 if torch.as_tensor(values[0], device=CPU).is_complex() else torch.float64
    return torch.stack([torch.as_tensor(each, dtype=dtype, device=CPU) for each in values])


def _series(pairs: list[tuple[Any, Any]]) -> Series:
    return Series(*(_stacked(list(each)) for each in zip(*pairs, strict=True)))
