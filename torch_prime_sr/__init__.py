"""Neural-network variational Monte Carlo with stochastic reconfiguration whose momentum sets itself."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from torch_prime_sr._moved import register_old_names as _register_old_names

if TYPE_CHECKING:
    from torch_prime_sr._estimates.loop import estimate_energy
    from torch_prime_sr._estimates.statistics import Estimate
    from torch_prime_sr._geometry.lattice import Lattice
    from torch_prime_sr._geometry.molecule import Molecule
    from torch_prime_sr._jacobian.derivatives import log_derivatives
    from torch_prime_sr._jacobian.jacobian import Jacobian
    from torch_prime_sr._laplacian.forward import forward_laplacian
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

# Each name is loaded on first use, so that the command line can answer before torch is.
_HOMES = {
    "estimate_energy": "_estimates.loop",
    "Estimate": "_estimates.statistics",
    "Lattice": "_geometry.lattice",
    "Molecule": "_geometry.molecule",
    "log_derivatives": "_jacobian.derivatives",
    "Jacobian": "_jacobian.jacobian",
    "forward_laplacian": "_laplacian.forward",
    "SPRING": "_optim.optimizers",
    "MinSR": "_optim.optimizers",
    "PrimeSR": "_optim.optimizers",
    "cooldown_schedule": "_optim.schedule",
    "Diagnostics": "_optim.step",
    "NonFiniteError": "_runtime.errors",
    "memory_budget": "_runtime.memory",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "protocols":
            return _import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals().setdefault(name, getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
