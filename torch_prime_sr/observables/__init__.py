"""Quantities other than the energy, with error bars.

Spin observables refer to the physical basis, whatever sign rule the Hamiltonian applies. Their `σ` follows the
Hamiltonian's convention, which their attribute `unit` names: spin operators for spins above ½, for a `Heisenberg` with
`spin` given and for a sum of `sx`, `sy` and `sz`, and otherwise Pauli matrices. Any `Operator` is an observable too.
"""

from torch_prime_sr._estimates.loop import estimate_observables
from torch_prime_sr._estimates.replicas import Fidelity, Renyi2
from torch_prime_sr.observables._molecules import DipoleMoment, Forces
from torch_prime_sr.observables._occupations import ChargeStructureFactor, Density, DoubleOccupancy
from torch_prime_sr.observables._pauli import Magnetization, PauliObservable, SpinCorrelation, StructureFactor
from torch_prime_sr.observables._spin_products import DimerCorrelation, SpinSquared
from torch_prime_sr.observables._v_score import VScore

__all__ = [
    "ChargeStructureFactor",
    "Density",
    "DimerCorrelation",
    "DipoleMoment",
    "DoubleOccupancy",
    "Fidelity",
    "Forces",
    "Magnetization",
    "PauliObservable",
    "Renyi2",
    "SpinCorrelation",
    "SpinSquared",
    "StructureFactor",
    "VScore",
    "estimate_observables",
]
