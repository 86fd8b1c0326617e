"""Runs that keep orthogonal to other runs."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn

from torch_prime_sr._estimates.loop import Energy, estimate_all
from torch_prime_sr._estimates.statistics import Estimate, with_error
from torch_prime_sr._runs.checkpoints import choices_in, newest_whole, read_choices, read_orbitals, restore
from torch_prime_sr._runs.folder import RunFolder, lower_runs
from torch_prime_sr._runs.start import with_start
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.defaults import with_choices_of
from torch_prime_sr._systems.problem import Problem, RestartData
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.hamiltonians import Orthogonal
from torch_prime_sr.hamiltonians._orthogonal import collapse
from torch_prime_sr.protocols import Sampler

# The overlap's noise enters squared, so it needs fewer batches than an energy.
_MOST_OVERLAP_BATCHES = 100
_SIGNIFICANT, _DEGENERATE = 5, 1e-3
_BELOW = (
    "The state lies below those that were named as lower. They are poorly trained, or were held to another symmetry or "
    "spin."
)


def built(config: Config, device: torch.device, folder: RunFolder | None = None) -> Problem:
    """Build a run's parts, with the penalty of any lower states. Without a folder the run is yet to start."""
    own = read_orbitals(folder) if folder else None
    config, before = (config, None) if own or (folder and folder.saved_checkpoints()) else with_start(config)
    chooser = folder
    if config.run.orthogonal_to:  # A gap is best between like models, and needs like sectors.
        config = with_choices_of(config, (chooser := lower_runs(config)[0]).read_config().flat())
    choices, has_stages = read_choices(chooser) if chooser else None, folder is not None and folder.stages.exists()
    restart = RestartData(own, before, choices, folder is not None, has_stages)
    problem = config.build(device, restart)
    if not config.run.orthogonal_to:
        return problem
    folders = lower_runs(config)
    if len({each.path.resolve() for each in folders}) < len(folders):
        raise ValueError("orthogonal_to names one run twice. Name each lower state once.")
    lower = [_lower_state(each, problem.config, device) for each in folders]
    states: list[tuple[nn.Module, Sampler]] = [(each.model, each.sampler) for each in lower]
    # The reference counts levels from the ground state, which a sector, a spin or a gap in the list would upset.
    counted = sorted(each.config.run.n_below for each in lower) == list(range(len(lower)))
    is_plain = counted and not (problem.is_excited or problem.holds_spin or any(map(_may_skip_levels, lower)))
    return replace(
        problem,
        hamiltonian=Orthogonal(problem.hamiltonian, states, config.run.penalty or "auto"),
        is_excited=True,
        level=config.system.level_above(problem, len(lower)) if is_plain else None,
    )


def _may_skip_levels(run: Problem) -> bool:
    """Return whether a run's state may lie above levels of another symmetry or spin."""
    if run.is_excited or not run.holds_spin:
        return run.is_excited
    own, lowest = run.reference, run.hamiltonian.reference_energy()
    return not (own and lowest and math.isclose(own.energy, lowest.energy, abs_tol=1e-7))


def _required_checkpoint(folder: RunFolder) -> dict[str, Any]:
    if (checkpoint := newest_whole(folder)[0]) is None:
        raise FileNotFoundError(f"{folder.path} has no checkpoint yet. Train it with: {folder.resume_command}")
    return checkpoint


def _lower_state(folder: RunFolder, config: Config, device: torch.device) -> Problem:
    stored = folder.read_config(devices=1, observe=[])
    identity = stored.system.hamiltonian_identity
    for name, value in config.system.hamiltonian_identity.items():
        if (theirs := identity.get(name)) != value:
            raise ValueError(
                f"{folder.path} is a state of another system: it has {name} {theirs!r}, and this run has {value!r}. "
                "Train the lower state with this run's settings."
            )
    checkpoint = _required_checkpoint(folder)
    if checkpoint["global_step"] < stored.run.steps:
        warnings.warn(
            f"The lower state {folder.path} has only {checkpoint['global_step']} of its {stored.run.steps} steps. Its "
            "error carries over to this run.",
            stacklevel=2,
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # That run has said what there is to say about itself.
        problem = stored.build(
            device, RestartData(read_orbitals(folder), None, choices_in(checkpoint), has_folder=True)
        )
    restore(problem, checkpoint)
    problem.model.requires_grad_(False)
    AnySampler(problem.sampler).reseed(config.run.seed + 1)
    return problem


def open_run(folder: RunFolder, device: torch.device, **changes: object) -> tuple[Problem, int, int]:
    """Return a run's parts at its newest whole checkpoint, with its numbers of steps and of recoveries."""
    problem = built(folder.read_config(devices=1, **changes), device, folder)
    checkpoint = _required_checkpoint(folder)
    n_recoveries = restore(problem, checkpoint)
    problem.model.to(device)
    return problem, checkpoint["global_step"], n_recoveries


@dataclass(frozen=True)
class Excitation:
    """How a state stands to the lower ones."""

    energy: Estimate
    lower_energies: list[Estimate]
    overlaps: list[Estimate]

    @classmethod
    def measure(cls, run: Problem, energy: Estimate) -> "Excitation | None":
        if not isinstance(penalised := run.hamiltonian, Orthogonal):
            return None
        n_batches = run.config.run.eval_batches
        overlaps = penalised.overlaps(run.model, run.sampler, min(n_batches, _MOST_OVERLAP_BATCHES))
        wanted = {"energy": Energy(penalised)}
        lower = [estimate_all(model, wanted, sampler, n_batches)["energy"] for model, sampler in penalised.states]
        return cls(energy, lower, overlaps)

    @property
    def gap(self) -> tuple[float, float]:
        """The distance from the lowest of the lower states, and its error."""
        lowest = min(self.lower_energies, key=lambda each: each.mean)
        return self.energy.mean - lowest.mean, math.hypot(self.energy.error, lowest.error)

    @property
    def caveat(self) -> str | None:
        gap, error = self.gap
        return collapse(self.overlaps) or (_BELOW if gap < -_SIGNIFICANT * error - _DEGENERATE else None)

    def as_json(self) -> dict[str, Any]:
        lists = {"overlaps": self.overlaps, "lower_energies": self.lower_energies}
        return dict(zip(("gap", "gap_error"), self.gap, strict=True)) | {
            name: {"mean": [each.mean for each in found], "error": [each.error for each in found]}
            for name, found in lists.items()
        }

    def as_lines(self) -> list[str]:
        overlaps = ", ".join(with_error(each.mean, each.error) for each in self.overlaps)
        return [f"Gap        {with_error(*self.gap)}", f"Overlaps   {overlaps} (squared, with each lower state)"]
