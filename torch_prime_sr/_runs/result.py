"""The outcome of a run, as `result.json` and as text."""

import json
import math
import re
import warnings
from dataclasses import dataclass, field

from torch_prime_sr._estimates.caveats import caveat_of
from torch_prime_sr._estimates.loop import Energy, estimate_all
from torch_prime_sr._estimates.statistics import Estimate
from torch_prime_sr._runs.excited import Excitation
from torch_prime_sr._runs.observed import Observed
from torch_prime_sr._runtime.errors import NoEstimateError
from torch_prime_sr._systems.base import Problem
from torch_prime_sr._systems.units import Unit
from torch_prime_sr.hamiltonians import Reference
from torch_prime_sr.protocols import unpenalised
from torch_prime_sr.training._metrics import energy_errors

RESULT_VERSION = 1


def lies_below(energy: float, error: float, reference: Reference) -> bool:
    """Return whether an energy is lower than any wavefunction's can be. A variational reference may be beaten."""
    uncertainty = (1e-6 if reference.source.startswith("exact") else 1e-4) * abs(reference.energy)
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

    @classmethod
    def measure(cls, run: Problem, steps: int, recoveries: int) -> "Result":
        """Estimate the energy of a run's model, and its observables on the same samples."""
        measurements, hamiltonian = run.measurements(), unpenalised(run.hamiltonian)
        while True:
            wanted = {name: each.observable for name, each in measurements.items()}
            try:
                with warnings.catch_warnings():
                    if caveat := caveat_of(hamiltonian, run.model):
                        warnings.filterwarnings("ignore", re.escape(caveat))  # It is printed with the result.
                    estimates = estimate_all(
                        run.model, {"energy": Energy(hamiltonian), **wanted}, run.sampler, run.config.eval_batches
                    )
                break
            except NoEstimateError as error:
                # An observable that fails must not cost the run its energy.
                if measurements.pop(error.quantity, None) is None:
                    raise
                warnings.warn(
                    f"{error.quantity} is left out, since too many of its values are not finite.", stacklevel=2
                )
        observables = {name: Observed.among(estimates, name, each) for name, each in measurements.items()}
        excitation = Excitation.measure(run, estimates["energy"])
        caveat = " ".join(filter(None, (run.caveat, excitation.caveat if excitation else None))) or None
        return cls(estimates["energy"], run.reference, run.unit, steps, recoveries, caveat, observables, excitation)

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
            "unit": self.unit.name,
            "steps": self.steps,
            "recoveries": self.recoveries,
            "reference": reference and reference.energy,
            "reference_source": reference and reference.source,
            "relative_error": self.relative_error,
        }
        values |= self.excitation.as_json() if self.excitation else {}
        if self.observables:
            values["observables"] = {name: each.as_json() for name, each in self.observables.items()}
        return json.dumps(values | ({"caveat": self.caveat} if self.caveat else {}), indent=2) + "\n"

    def warn_if_impossible(self) -> None:
        """Warn of an energy below the exact one, which no wavefunction has."""
        if (
            self.reference
            and not self.excitation
            and lies_below(self.estimate.mean, self.estimate.error, self.reference)
        ):
            warnings.warn(
                "The energy lies below the ground state by more than its error bar allows, so the samples miss part of "
                "the distribution, or the model is not a valid wavefunction. Raise --eval-batches, or train again with "
                "more --proposals.",
                stacklevel=2,
            )

    def __str__(self) -> str:
        lines = [f"Energy     {self.estimate}"]
        if self.reference is not None:
            lines.append(f"Reference  {self.reference.energy:.10g} ({self.reference.source})")
        reference = self.reference.energy if self.reference else None
        if line := self.unit.error_line(self.estimate.mean, self.estimate.error, reference):
            lines.append(line)
        lines += self.excitation.as_lines() if self.excitation else []
        lines += [each.as_text(name) for name, each in self.observables.items()]
        if self.recoveries:
            lines.append(f"Recoveries {self.recoveries}: training blew up, and went back to an earlier state")
        if self.caveat:
            lines.append(f"Caveat     {self.caveat}")
        return "\n".join([*lines, f"Energies are {self.unit.phrase}."])
