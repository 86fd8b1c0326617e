"""Neural-network variational Monte Carlo with stochastic reconfiguration whose momentum sets itself."""

from torch_prime_sr._chemistry.molecule import Molecule
from torch_prime_sr._estimate import estimate_energy
from torch_prime_sr._jacobian.derivatives import log_derivatives
from torch_prime_sr._jacobian.jacobian import Jacobian
from torch_prime_sr._lattice import Lattice
from torch_prime_sr._memory import memory_budget
from torch_prime_sr._optim.batch import NonFiniteError
from torch_prime_sr._optim.optimizers import SPRING, MinSR, PrimeSR
from torch_prime_sr._optim.schedule import cooldown_schedule
from torch_prime_sr._optim.step import Diagnostics
from torch_prime_sr._statistics import Estimate

__version__ = "0.2.0"

__all__ = [
    "SPRING",
    "Diagnostics",
    "Estimate",
    "Jacobian",
    "Lattice",
    "MinSR",
    "Molecule",
    "NonFiniteError",
    "PrimeSR",
    "cooldown_schedule",
    "estimate_energy",
    "log_derivatives",
    "memory_budget",
]
