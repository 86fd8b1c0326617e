"""A penalty on the overlap with lower states, which makes the next level the lowest."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._devices.precision import full_precision, like
from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._estimates.overlaps import Anchored, converted, estimate_overlap
from torch_prime_sr._estimates.statistics import Estimate, moments
from torch_prime_sr._input import checks
from torch_prime_sr._molecules.antisymmetry import require_sign
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr._wavefunctions.samples import Batch, configurations_of, from_samples, weighting_of
from torch_prime_sr.hamiltonians._electronic import checked_electrons
from torch_prime_sr.hamiltonians._penalty import Penalty
from torch_prime_sr.protocols import Hamiltonian, Penalised, Sampler
from torch_prime_sr.spaces._recognition import basis_of, check_same_space

_STATE_VERSION = 1
# The penalty that "auto" settles on, in gaps. Below 1 the state would fall back.
_GAPS = 2.5
# A squared overlap above this is too large for a state that has converged, or for a penalty that is large enough.
COLLAPSED = 0.1
# The weight of the newest batch in the moving averages, and the factor by which the penalty may change with each.
_WEIGHT = 0.1
_CHANGE = 1.03
_FIRST_BATCHES = 4
# Of the energy. A model that starts as the lower state shows neither a gap nor a spread.
_SMALLEST = 1e-2
# A squared overlap lowers the energy by that share of the gap.
_TOO_LARGE = 0.01


@dataclass(frozen=True)
class _Progress:
    """What has been measured so far. The last three are moving averages."""

    penalty: float
    lowest: float
    """The energy of the lowest of the lower states."""
    gap: float
    spread: float
    overlap: float

    def after(self, energy: float, spread: float, overlap: float, is_auto: bool) -> "_Progress":
        """Raise the penalty while the state overlaps a lower one, and otherwise let it go to a few gaps."""
        if not math.isfinite(energy + spread + overlap):
            return self
        found = {"gap": energy - self.lowest, "spread": spread, "overlap": min(overlap, 1)}
        new = replace(self, **{name: (1 - _WEIGHT) * getattr(self, name) + _WEIGHT * found[name] for name in found})
        wanted = max(_GAPS * new.gap / max(1 - new.overlap, COLLAPSED), new.spread)
        if new.overlap > COLLAPSED:
            wanted = max(wanted, self.penalty * (_CHANGE if new.overlap >= self.overlap else 1))
        return (
            replace(new, penalty=min(max(wanted, self.penalty / _CHANGE), self.penalty * _CHANGE)) if is_auto else new
        )


class Orthogonal(Penalty):
    """A Hamiltonian for excited states, `H + penalty Σ |φ⟩⟨φ|`, which penalises overlap with lower states `φ`.

    Its ground state is the lowest level of `H` that is orthogonal to all `φ`. Train on it as on any Hamiltonian.
    `estimate_energy` and `VMC` report the energy without the penalty. For each new batch of samples it also draws a
    batch from each `φ`, so in a training loop of your own, save its `state_dict()` beside the sampler's.

    Args:
        hamiltonian: The physical Hamiltonian `H`.
        states: The lower states `φ`, each as a pair of a trained model and its own sampler. They are not trained.
        penalty: An energy that must exceed the gap. `"auto"` tracks 2.5 gaps, and rises while the overlap stays large.
        process_group: The `torch.distributed` group over which all samplers are split, or None.

    Reference:
        Pathak et al., J. Chem. Phys. 154, 034101 (2021).
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        states: Iterable[tuple[nn.Module, Sampler]],
        penalty: float | Literal["auto"] = "auto",
        *,
        process_group: ProcessGroup | None = None,
    ) -> None:
        if not isinstance(hamiltonian, Hamiltonian) or isinstance(hamiltonian, Penalised):
            raise TypeError(f"Orthogonal takes the plain Hamiltonian first, got {type(hamiltonian).__name__}.")
        self.unpenalised, self.states = hamiltonian, _checked_states(hamiltonian, states)
        self._fixed = None if penalty == "auto" else checks.positive('The penalty, if not "auto",', penalty)
        self._group: ProcessGroup | None = None
        self.process_group = process_group
        self._progress: _Progress | None = None
        self._anchored: list[Anchored] = []
        self._latest: Tensor | None = None
        self._warned = False

    @property
    def penalty(self) -> float | None:
        """The penalty now in use, in the Hamiltonian's unit of energy. With `"auto"` it is None before any batch."""
        return self._fixed if self._progress is None else self._progress.penalty

    @property
    def process_group(self) -> ProcessGroup | None:
        """The `torch.distributed` group whose ranks share the batches, or None. All ranks must set it together."""
        return self._group

    @process_group.setter
    def process_group(self, group: ProcessGroup | None) -> None:
        for _, sampler in self.states if group is not self._group else ():
            AnySampler(sampler).share(group)
        self._group = group

    def local_energy(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the local energy of `H`, plus `penalty Σ φ(x) ⟨φ|ψ⟩ / (ψ(x) ⟨φ|φ⟩)`, `(n,)`."""
        given, samples = samples, configurations_of(samples)
        energies, ranks = self.unpenalised.local_energy(model, samples), Ranks(self._group)
        with full_precision(samples.device):
            if is_new := self._is_new(samples):
                self._draw(model, samples)
            projections = [each.projection(model, ranks) for each in self._anchored]
            if is_new:
                self._progress = self._advanced(energies, projections, weighting_of(given).weights, ranks)
            assert self._progress is not None
            self._latest = energies
            penalties = self._progress.penalty * like(torch.stack(projections).sum(0), energies.dtype.to_real())
            return from_samples(energies + penalties, given)

    def without_penalty(self, energies: Tensor) -> tuple[Tensor, dict[str, float]]:
        """Return the last batch's local energies of `H` alone, and a dict of the penalty and recent squared overlap."""
        assert self._progress is not None
        assert self._latest is not None
        return self._latest, {"penalty": self._progress.penalty, "overlap_with_lower": self._progress.overlap}

    def overlaps(self, model: nn.Module, sampler: Sampler, n_batches: int = 100) -> list[Estimate]:
        """Estimate the normalised `|⟨φ|ψ⟩|²` for each lower state `φ`, and warn if `model` has collapsed onto one."""
        self._follow(model)
        found = [
            estimate_overlap((model, sampler), each, checks.integer("n_batches", n_batches)) for each in self.states
        ]
        if (message := collapse(found)) is not None:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return found

    def state_dict(self) -> dict[str, Any]:
        """Return the penalty and the lower states' walkers, but not their models. All ranks must call it together."""
        return {
            "version": _STATE_VERSION,
            "progress": self._progress and asdict(self._progress),
            "samplers": [sampler.state_dict() for _, sampler in self.states],
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Restore the penalty and the lower states' walkers from the result of `state_dict()`."""
        checks.stored_version("a state of Orthogonal", state, _STATE_VERSION)
        if len(state["samplers"]) != len(self.states):
            raise ValueError(
                f"This state has {len(state['samplers'])} lower states, and Orthogonal {len(self.states)}."
            )
        for (_, sampler), saved in zip(self.states, state["samplers"], strict=True):
            sampler.load_state_dict(saved)
        self._progress, self._batch = state["progress"] and _Progress(**state["progress"]), None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_group": None, "_batch": None, "_anchored": []}

    def _follow(self, model: nn.Module) -> None:
        """Bring the lower states to the model's device, as Lightning moves only the model."""
        device = wavefunction.placement(model)[1]
        for lower, _ in self.states:
            if lower is model:
                raise ValueError("A model cannot be orthogonal to itself. Train a new one, or a copy.deepcopy of it.")
            if wavefunction.placement(lower)[1] != device:
                lower.to(device)

    def _draw(self, model: nn.Module, samples: Tensor) -> None:
        self._follow(model)
        self._batch = None
        if molecule := getattr(self, "molecule", None):
            for each in (model, *(lower for lower, _ in self.states)):
                own = samples.to(wavefunction.placement(each)[0])
                checked_electrons(molecule, each, own)
                require_sign(molecule, each, own, "An overlap")
        if not self._warned and not any(
            wavefunction.can_change_sign(each, converted(samples, each)) for each in (model, self.states[0][0])
        ):
            self._warned = True
            warnings.warn(
                "The model and the lower state are both positive, so they cannot be orthogonal. Give the model complex "
                "parameters, or a method signed(x).",
                stacklevel=3,
            )
        self._anchored = [Anchored.drawn(lower, sampler, samples) for lower, sampler in self.states]
        self._remember(samples)

    def _advanced(self, energies: Tensor, projections: list[Tensor], weights: Tensor | None, ranks: Ranks) -> _Progress:
        energy, variance = moments(energies, weights, ranks)
        spread = math.sqrt(variance)
        overlap = moments(torch.stack(projections).sum(0), weights, ranks)[0]
        if self._progress is not None:
            return self._progress.after(energy, spread, overlap, self._fixed is None)
        lowest = min(self._energy_of(*each, ranks) for each in self.states)
        first = self._fixed or max(_GAPS * (energy - lowest), spread, _SMALLEST * (abs(lowest) or 1))
        return _Progress(first, lowest, energy - lowest, spread, min(overlap, 1))

    def _energy_of(self, model: nn.Module, sampler: Sampler, ranks: Ranks) -> float:
        batches = (AnySampler(sampler).draw(model) for _ in range(_FIRST_BATCHES))
        energies = ((self.unpenalised.local_energy(model, each.configurations), each.weights) for each in batches)
        return sum(moments(*each, ranks)[0] for each in energies) / _FIRST_BATCHES


def collapse(overlaps: list[Estimate]) -> str | None:
    """Return a warning if the overlaps are too large for the energy to be an excited level's."""
    total = sum(each.mean for each in overlaps)
    if not total > _TOO_LARGE:
        return None
    place = max(range(len(overlaps)), key=lambda index: overlaps[index].mean)
    finding = "has collapsed onto" if total > COLLAPSED else "is not yet orthogonal to"
    return (
        f"The state {finding} lower state {place + 1}: their squared overlap is {overlaps[place].mean:.2g}, so the "
        "energy is too low for the excited level. Train for longer, with a penalty above the gap or a larger model."
    )


def _checked_states(hamiltonian: Hamiltonian, states: Any) -> list[tuple[nn.Module, Sampler]]:
    pairs = list(states) if isinstance(states, Iterable) else []
    if not pairs or not all(
        isinstance(each, tuple | list)
        and len(each) == 2
        and isinstance(each[0], nn.Module)
        and AnySampler.accepts(each[1])
        for each in pairs
    ):
        raise TypeError("Orthogonal takes a list of the lower states, each as a pair: [(model, sampler), ...].")
    for model, sampler in pairs:
        check_same_space(sampler, hamiltonian)
        if len({basis_of(sampler), basis_of(hamiltonian)} - {None}) > 1:
            warnings.warn(
                "A lower state's sampler has another sign rule than the Hamiltonian, so the overlap with that state "
                "is probably wrong. Train the lower state on this Hamiltonian.",
                stacklevel=3,
            )
        for part in (model, sampler):
            theirs, ours = (getattr(each, "molecule", None) for each in (part, hamiltonian))
            if theirs and ours and theirs != ours:
                raise ValueError(
                    f"A lower state is of {theirs}, and the Hamiltonian of {ours}, or their nuclei differ. Train the "
                    "lower state on this Hamiltonian."
                )
    return [(model, sampler) for model, sampler in pairs]
