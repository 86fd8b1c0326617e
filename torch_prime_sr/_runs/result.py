"""The outcome of a run, as `result.json` and as text."""

import json
import math
import re
import warnings
from dataclasses import dataclass, field

from torch import Tensor

from torch_prime_sr._estimates.lanczos import LanczosEstimate
from torch_prime_sr._estimates.loop import HEAVY_TAILS, Energy, estimate_sparing
from torch_prime_sr._estimates.statistics import Estimate, with_error
from torch_prime_sr._output.files import write_atomically
from torch_prime_sr._runs.excited import Excitation
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.model_error import ModelError, model_error
from torch_prime_sr._runs.observed import Observed
from torch_prime_sr._runs.spin import Spin, impurity
from torch_prime_sr._runs.stages import has_chosen_sector
from torch_prime_sr._runs.trend import Trend
from torch_prime_sr._systems.problem import Problem
from torch_prime_sr._systems.units import HARTREE, Unit
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr._wavefunctions.caveats import caveat_of
from torch_prime_sr.hamiltonians import Reference
from torch_prime_sr.samplers._chain import ChainSampler
from torch_prime_sr.spaces._recognition import space_of
from torch_prime_sr.training._metrics import energy_errors

RESULT_VERSION = 1
# In Hartree. Hartree-Fock is exact for one electron, and for hydrogen atoms far apart.
_SAME_ENERGY = 1e-4
_WIDEST_SPIN_GAP = 0.5
_NOT_BELOW = (
    "The energy is not below that of Hartree-Fock, {}. Train it for longer, or start again with --model orbital-net."
)
_FROZEN = (
    "Nearly all walkers ended the evaluation where they began it. Unless the state really is a single configuration, "
    "the model has collapsed onto one, and neither its variance nor its error bar means anything. Train again with "
    "another --seed, or with --power 1."
)
_MOST_UNMOVED = 0.95


def _not_below(run: Problem) -> str:
    is_alone = (molecule := getattr(run.hamiltonian, "molecule", None)) and molecule.n_electrons == 1
    return _NOT_BELOW.format(
        "which is exact for one electron" if is_alone else "so this run has captured no correlation"
    )


def _walkers(run: Problem) -> Tensor | None:
    """Return those of a lattice's Markov chains, unless the space has a single state."""
    is_chain = isinstance(run.sampler, ChainSampler) and (space := space_of(run.hamiltonian)) and space.n_states > 1
    return run.sampler.state_dict()["walkers"] if is_chain else None


def _are_frozen(before: Tensor | None, after: Tensor | None) -> bool:
    """Turning all spins over does not count as a move, since it is always accepted."""
    if before is None or after is None:
        return False
    return bool(((before == after).all(1) | (before == -after).all(1)).double().mean() > _MOST_UNMOVED)


def lies_below(energy: float, error: float, reference: Reference, spin_squared: float = 0) -> bool:
    """Return whether an energy is lower than any wavefunction's can be. A variational reference may be beaten."""
    # The constant is for a level at zero, from which round-off alone leads below.
    uncertainty = (1e-6 if reference.source.startswith("exact") else 1e-4) * abs(reference.energy) + 1e-12
    # The reference is that of one spin, and an admixed higher one may lie lower.
    uncertainty += _WIDEST_SPIN_GAP * impurity(spin_squared)
    return not reference.source.startswith("variational") and energy < reference.energy - 5 * error - uncertainty


@dataclass(frozen=True)
class Result:
    """An evaluation of the parameters after `steps` steps."""

    estimate: Estimate
    reference: Reference | None
    unit: Unit
    steps: int
    recoveries: int
    caveat: str | None = None
    """Why this may not be the ground state's energy."""
    observables: dict[str, Observed] = field(default_factory=dict)
    excitation: Excitation | None = None
    hartree_fock_energy: float | None = None
    trend: Trend | None = None
    files: dict[str, bytes] = field(default_factory=dict)
    """What the observables have gathered beside their means, by name."""
    model_error: ModelError | str = "it was not estimated"
    """How far the energy lies above the exact one, or a clause on why there is no telling."""
    spin: Spin | None = None
    lanczos: LanczosEstimate | None = None

    @classmethod
    def measure(cls, run: Problem, folder: RunFolder, steps: int, recoveries: int) -> "Result":
        """Estimate the energy of a run's model, and its observables on the same samples."""
        measurements, hamiltonian = run.measurements(), run.hamiltonian
        wanted = {"energy": Energy(hamiltonian)} | {name: each.observable for name, each in measurements.items()}
        before = _walkers(run)
        with warnings.catch_warnings():
            if caveat := caveat_of(hamiltonian, run.model):
                warnings.filterwarnings("ignore", re.escape(caveat))  # It is printed with the result.
            sampling = run.sampler, run.config.run.eval_batches, "Evaluating", run.basis
            estimates = estimate_sparing(run.model, wanted, "energy", *sampling)
        measurements = {name: each for name, each in measurements.items() if name in estimates}
        observables = {
            name: Observed(estimates[name], each.unit, each.points, each.nuclei) for name, each in measurements.items()
        }
        excitation = Excitation.measure(run, estimates["energy"])
        spin = Spin.measure(run, estimates.get("spin"))
        ranks = AnySampler(run.sampler).ranks
        files = {name: make(ranks) for each in measurements.values() for name, make in each.files.items()}
        energy, mean_field, trend = estimates["energy"], None, None
        if ranks.index == 0:
            mean_field = run.hartree_fock_energy() if run.hartree_fock_energy else None
            trend = Trend.of([row["energy"] for row in folder.read_metrics() if row["step"] <= steps])
        doubt = f"{HEAVY_TAILS} Raise --eval-batches, or lower --power." if energy.heavy_tails else None
        is_high = mean_field is not None and not run.is_excited and energy.mean > mean_field + _SAME_ENERGY
        faults = [_not_below(run) if is_high else None, doubt, _FROZEN if _are_frozen(before, _walkers(run)) else None]
        faults.append(spin.caveat if spin else None)
        caveats = [run.caveat, excitation.caveat if excitation else None, *faults]
        if run.is_excited:
            distance: ModelError | str = "this is an excited state"
        elif any(ranks.gather_objects(any(faults))) or run.own_caveat or (run.caveat and not has_chosen_sector(folder)):
            distance = "of the caveat below"
        else:
            distance = model_error(run, energy, steps)
        outcome = energy, run.reference, run.unit, steps, recoveries, " ".join(filter(None, caveats)) or None
        return cls(*outcome, observables, excitation, mean_field, trend, files, distance, spin)

    def write_files(self, folder: RunFolder) -> None:
        for name, contents in self.files.items():
            write_atomically(folder.path / name, contents)

    @property
    def relative_error(self) -> float | None:
        return energy_errors(self.estimate.mean, self.reference.energy if self.reference else None).get(
            "relative_error"
        )

    def as_json(self) -> str:
        estimate, reference = self.estimate, self.reference
        values: dict[str, object] = {
            "version": RESULT_VERSION,
            "energy": estimate.mean,
            "error": estimate.error,
            "variance": estimate.variance,
            "tau": estimate.tau,
            "r_hat": estimate.r_hat if math.isfinite(estimate.r_hat) else None,
            "mixing": estimate.mixing,
            "heavy_tails": estimate.heavy_tails,
            "unit": self.unit.name,
            "steps": self.steps,
            "recoveries": self.recoveries,
            "reference": reference and reference.energy,
            "reference_source": reference and reference.source,
            "relative_error": self.relative_error,
        }
        if self.unit is HARTREE:
            values["hartree_fock_energy"] = self.hartree_fock_energy
        if self.spin:
            values["spin_squared"] = {"mean": self.spin.mean, "error": self.spin.error}
        values["still_falling"] = self.trend and self.trend.is_falling
        values["model_error"] = self.model_error.as_json() if isinstance(self.model_error, ModelError) else None
        values |= self.excitation.as_json() if self.excitation else {}
        if step := self.lanczos:
            names = (
                "energy",
                "error",
                "variance",
                "extrapolated_energy",
                "extrapolated_error",
                "extrapolated_is_variational",
            )
            values["lanczos"] = dict(
                zip(names, (step.mean, step.error, step.variance, *step.extrapolated, False), strict=True)
            )
        if self.observables:
            values["observables"] = {name: each.as_json() for name, each in self.observables.items()}
        return json.dumps(values | ({"caveat": self.caveat} if self.caveat else {}), indent=2) + "\n"

    def warn_if_impossible(self) -> None:
        """Warn of an energy below the exact one, which no wavefunction has."""
        if (
            self.reference
            and not (self.excitation or (self.spin and self.spin.is_held and self.spin.caveat))
            and lies_below(
                self.estimate.mean,
                self.estimate.error,
                self.reference,
                self.spin.mean if self.spin and self.spin.is_held else 0,
            )
        ):
            warnings.warn(
                "The energy lies below the ground state by more than its error bar allows, so the samples miss part of "
                "the distribution, or the model is not a valid wavefunction. Raise --eval-batches, or train again with "
                "more --proposals.",
                stacklevel=2,
            )

    def _beside_hartree_fock(self) -> str:
        assert self.hartree_fock_energy is not None
        gain = self.hartree_fock_energy - self.estimate.mean
        text = f"this run is {1000 * abs(gain):.1f} mHa {'below' if gain > 0 else 'above'} it"
        whole = self.hartree_fock_energy - self.reference.energy if self.reference and not self.excitation else 0
        return f"{text}, {gain / whole:.1%} of the way to the reference" if gain > 0 and whole > 0.001 else text

    def __str__(self) -> str:
        distance = self.model_error
        lines = [f"Energy     {self.estimate}"]
        if isinstance(distance, ModelError):
            lines.append(f"Accuracy   {distance.as_text(self.unit)}")
        else:
            lines.append(f"Accuracy   cannot tell how far this lies from the exact energy, because {distance}")
        if self.reference is not None:
            lines.append(f"Reference  {self.reference.energy:.10g} ({self.reference.source})")
        reference = self.reference.energy if self.reference else None
        if line := self.unit.error_line(self.estimate.mean, self.estimate.error, reference):
            lines.append(line)
        if self.hartree_fock_energy is not None:
            lines.append(f"Hartree-Fock {self.hartree_fock_energy:.6f}; {self._beside_hartree_fock()}")
        if self.spin:
            lines.append(self.spin.as_line())
        if self.trend is not None:
            lines.append(f"Training   {self.trend.as_text(*((1000, ' mHa') if self.unit is HARTREE else (1, '')))}")
        if step := self.lanczos:
            lines.append(
                f"Lanczos    {with_error(step.mean, step.error)} after one step (variance {step.variance:.3g})"
            )
            lines.append(f"Extrapolated {with_error(*step.extrapolated)} at zero variance; this is not variational")
        lines += self.excitation.as_lines() if self.excitation else []
        lines += [each.as_text(name) for name, each in self.observables.items()]
        lines += [f"Wrote {name} in the run's folder" for name in self.files]
        if self.recoveries:
            lines.append(f"Recoveries {self.recoveries}: training blew up, and went back to an earlier state")
        if self.caveat:
            lines.append(f"Caveat     {self.caveat}")
        return "\n".join([*lines, f"Energies are {self.unit.phrase}."])
