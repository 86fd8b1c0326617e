"""The units of energy, and how an error reads in each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Unit:
    name: str
    """As `result.json` has it."""
    phrase: str
    """Ends the sentence "Energies are"."""
    error_unit: str | None = None
    """A thousandth of the unit, where errors are given in that. Otherwise they are relative."""

    @property
    def error_label(self) -> str:
        return f"error ({self.error_unit})" if self.error_unit else "relative error"

    def error_scale(self, reference: float) -> float:
        """Return what turns a difference in energy into the error that `error_label` names."""
        return 1000 if self.error_unit else 1 / abs(reference or 1)

    def error_line(self, energy: float, error: float, reference: float | None) -> str | None:
        """Return the line of a printed result that says how far off it is."""
        if self.error_unit and reference is None:
            return f"Error bar  {1000 * error:.3f} {self.error_unit}; no reference is known for this molecule"
        if self.error_unit and reference is not None:
            return f"Error      {1000 * (energy - reference):+.3f} ± {1000 * error:.3f} {self.error_unit}"
        return f"Relative error {abs(energy / reference - 1):.1e} ± {error / abs(reference):.1e}" if reference else None


PAULI = Unit("Pauli", "in Pauli matrices (4 times the spin-1/2 value for a bond)")
SPIN_OPERATORS = Unit(
    "spin operators", "in spin operators (a quarter of the value in Pauli matrices for a spin-1/2 bond)"
)
HARTREE = Unit("Hartree", "in Hartree", "mHa")
MODEL_UNITS = Unit("model units", "in the Hamiltonian's own unit")
HOPPING = Unit("t", "in the unit of the hopping and the interaction, which is t if the hopping is 1")
