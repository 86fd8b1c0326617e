"""The total spin in the result of a molecule or an FCIDUMP file."""

import math
import warnings
from typing import NamedTuple

from torch_prime_sr._estimates.loop import estimate_all
from torch_prime_sr._estimates.statistics import Estimate, with_error
from torch_prime_sr._input.errors import NoEstimateError
from torch_prime_sr._systems.problem import Problem
from torch_prime_sr.hamiltonians._total_spin import SpinExcess

# The spin's noise vanishes with its excess, so it needs only this share of the energy's batches.
_SHARE, _FEWEST_BATCHES = 0.1, 4
_LARGEST_EXCESS = 0.03


def impurity(spin_squared: float) -> float:
    """Return how far a value of `S²` lies from the nearest `S (S + 1)` of a whole or half spin."""
    spin = round(math.sqrt(max(1 + 4 * spin_squared, 1)) - 1) / 2
    return abs(spin_squared - spin * (spin + 1))


class Spin(NamedTuple):
    """A measurement of `S²`, and the spin projection that it belongs to."""

    mean: float
    error: float
    projection: float
    is_held: bool

    @classmethod
    def measure(cls, run: Problem, observed: Estimate | None) -> "Spin | None":
        """Take `observed` if the run has measured `S²` already. Return None if it has none, or cannot tell."""
        if not run.has_spin:
            return None
        excess = SpinExcess(getattr(run.hamiltonian, "unpenalised", run.hamiltonian))
        pure, mean, error = excess.spin * (excess.spin + 1), 0.0, 0.0
        if observed is not None:
            mean, error = observed.mean - pure, observed.error
        elif not excess.is_zero:
            n_batches = max(round(_SHARE * run.config.run.eval_batches), _FEWEST_BATCHES)
            try:
                with warnings.catch_warnings(action="ignore"):  # The energy's longer series has judged the sampler.
                    found = estimate_all(run.model, {"spin": excess}, run.sampler, n_batches)["spin"]
            except NoEstimateError:
                warnings.warn("S² is left out, since too many of its values are not finite.", stacklevel=2)
                return None
            mean, error = found.mean, found.error
        return cls(pure + mean, error, excess.spin, run.holds_spin)

    @property
    def caveat(self) -> str | None:
        """A state that was left free may have any spin, but no mixture of spins is an eigenstate."""
        spins = [self.projection + step for step in range(1 if self.is_held else 100)]
        if min(abs(self.mean - spin * (spin + 1)) for spin in spins) <= _LARGEST_EXCESS + 2 * self.error:
            return None
        found = f"S² is {with_error(self.mean, self.error)}"
        if not self.is_held:
            return (
                f"{found}, so the state is a mixture of spins. Give --total-spin {self.projection:g} or a higher one."
            )
        return (
            f"{found} and not {self.projection * (self.projection + 1):g}, so higher spins are mixed in, and the "
            "energy may be too low for this spin. Train for longer, or give an active space with --orbitals."
        )

    def as_line(self) -> str:
        value = with_error(self.mean, self.error) if self.error else f"{self.mean:.6g}"
        held = f"held to {self.projection * (self.projection + 1):g}" if self.is_held else "left free"
        return f"Spin       S² = {value}, {held}"
