"""Neural-network variational Monte Carlo with stochastic reconfiguration whose momentum sets itself."""

from torch_prime_sr._estimates.loop import estimate_energy
from torch_prime_sr._estimates.statistics import Estimate
from torch_prime_sr._geometry.lattice import Lattice
from torch_prime_sr._geometry.molecule import Molecule
from torch_prime_sr._jacobian.derivatives import log_derivatives
from torch_prime_sr._jacobian.jacobian import Jacobian
from torch_prime_sr._laplacian.forward import forward_laplacian
from torch_prime_sr._moved import register_old_names as _register_old_names
from torch_prime_sr._optim.optimizers import SPRING, MinSR, PrimeSR
from torch_prime_sr._optim.schedule import cooldown_schedule
from torch_prime_sr._optim.step import Diagnostics
from torch_prime_sr._runtime.errors import NonFiniteError
from torch_prime_sr._runtime.memory import memory_budget

_register_old_names()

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
    "forward_laplacian",
    "log_derivatives",
    "memory_budget",
]
