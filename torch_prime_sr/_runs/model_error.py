"""How far a run's energy probably lies above the exact one, judged without any reference.

Two things go into it. A state that mixes in excitations of energy ω has an error of `Var(E) / ω`, and across problems ω
is of the order of `(E∞ − E) / N`, which makes the error a share of the V-score times `E∞ − E` (Wu et al., Science 386,
296). On a lattice, a short walk of GFMC also measures the gain that a projection would bring, and so does not have to
guess ω. `benchmarks/model_error.py` has the runs that the constants were chosen on.
"""

from dataclasses import asdict, dataclass
from typing import Any

from torch_prime_sr._estimates.statistics import Estimate
from torch_prime_sr._gfmc.exactness import is_connected
from torch_prime_sr._gfmc.short_walk import projected_gain
from torch_prime_sr._systems.problem import Problem
from torch_prime_sr._systems.units import Unit
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.hamiltonians import ElectronicHamiltonian
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian

# Of the V-score times `E∞ − E`.
_SHARE_OF_MOLECULES, _SHARE_BEYOND_THE_WALK = 0.45, 0.04
# A fixed node removes only a part of the error.
_FACTOR_FOR_SIGNS = 2
# The range reaches further up than down, since an error that is thought too small does more harm.
_BELOW, _ABOVE = 3.3, 4.5
_FEWEST_STEPS, _LARGEST_V_SCORE = 30, 0.3
# For each sample of the training. A jump costs at most a quarter as much.
_JUMPS_PER_SAMPLE = 0.15


@dataclass(frozen=True)
class ModelError:
    """A likely distance from the exact energy, and a range that usually holds it."""

    estimate: float
    low: float
    high: float
    method: str

    @classmethod
    def around(cls, estimate: float, method: str) -> "ModelError":
        return cls(estimate, estimate / _BELOW, estimate * _ABOVE, method)

    def scaled(self, factor: float) -> "ModelError":
        return ModelError(factor * self.estimate, factor * self.low, factor * self.high, self.method)

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    def rounded(self, unit: Unit) -> list[str]:
        """Return the estimate and the range's two ends, in the unit that errors are given in."""
        return [_rounded(value * (1000 if unit.error_unit else 1)) for value in (self.estimate, self.low, self.high)]

    def as_text(self, unit: Unit) -> str:
        (estimate, low, high), name = self.rounded(unit), f" {unit.error_unit}" if unit.error_unit else ""
        return f"probably {estimate}{name} above the exact energy ({low} to {high})"


def _rounded(value: float) -> str:
    """Return one digit, or two if the first is a 1, which is all that such an estimate has."""
    return f"{float(f'{value:.2g}' if f'{value:e}'[0] == '1' else f'{value:.1g}'):g}"


def model_error(run: Problem, energy: Estimate, steps: int) -> ModelError | str:
    """Return the error of a state that is meant to be the ground state, or a clause on why there is no telling.

    All ranks must call it together.
    """
    if isinstance(hamiltonian := run.hamiltonian, LatticeHamiltonian):
        if not (space := hamiltonian.space).totals and not is_connected(hamiltonian):
            return "the model may have settled in the wrong sector of a conserved quantity"
        mean_level = hamiltonian.connections.mean_level(space)
        size = sum(space.totals) if space.is_fermionic else space.n_sites
    elif isinstance(hamiltonian, ElectronicHamiltonian):
        mean_level, size = 0.0, hamiltonian.molecule.n_electrons
    else:
        return "the estimate is calibrated only for lattices and molecules"
    if not energy.mixing or energy.heavy_tails:
        return "the samples do not give a reliable variance"
    depth = mean_level - energy.mean
    if steps < _FEWEST_STEPS:
        return "the run is too short"
    if not size * energy.variance < _LARGEST_V_SCORE * depth * abs(depth):
        return "the run is far from converged"
    scale = size * energy.variance / depth
    if isinstance(hamiltonian, ElectronicHamiltonian):
        return ModelError.around(_SHARE_OF_MOLECULES * scale, "v-score")
    n_jumps = _JUMPS_PER_SAMPLE * steps * run.config.sampling.walkers
    gain = projected_gain(run.model, hamiltonian.connections, AnySampler(run.sampler), n_jumps)
    estimate = (_FACTOR_FOR_SIGNS if hamiltonian.needs_signs else 1) * gain + _SHARE_BEYOND_THE_WALK * scale
    return ModelError.around(estimate, "short GFMC and v-score")
