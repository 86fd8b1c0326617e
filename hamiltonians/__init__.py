"""Hamiltonians. Each has `local_energy(model, samples)`. Spin models are in Pauli matrices unless `spin` is given."""

from torch_prime_sr.hamiltonians._electronic import ElectronicHamiltonian
from torch_prime_sr.hamiltonians._fermion import FermionHamiltonian
from torch_prime_sr.hamiltonians._hubbard import TJ, BoseHubbard, Hubbard
from torch_prime_sr.hamiltonians._lattice_models import Heisenberg, TransverseFieldIsing
from torch_prime_sr.hamiltonians._orthogonal import Orthogonal
from torch_prime_sr.hamiltonians._pauli import PauliHamiltonian
from torch_prime_sr.hamiltonians._references import Reference
from torch_prime_sr.hamiltonians._total_spin import FixedSpin

__all__ = [
    "TJ",
    "BoseHubbard",
    "ElectronicHamiltonian",
    "FermionHamiltonian",
    "FixedSpin",
    "Heisenberg",
    "Hubbard",
    "Orthogonal",
    "PauliHamiltonian",
    "Reference",
    "TransverseFieldIsing",
]
