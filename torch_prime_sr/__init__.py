"""Neural-network variational Monte Carlo with stochastic reconfiguration whose momentum sets itself."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from torch_prime_sr._moved import register_old_names as _register_old_names

if TYPE_CHECKING:
    from torch_prime_sr._devices.memory import memory_budget
    from torch_prime_sr._estimates.lanczos import lanczos_step
    from torch_prime_sr._estimates.loop import estimate_energy
    from torch_prime_sr._estimates.statistics import Estimate
    from torch_prime_sr._gfmc.projection import gfmc
    from torch_prime_sr._input.errors import NonFiniteError
    from torch_prime_sr._jacobian.derivatives import log_derivatives
    from torch_prime_sr._jacobian.jacobian import Jacobian
    from torch_prime_sr._laplacian.forward import forward_laplacian
    from torch_prime_sr._lattices.lattice import Lattice
    from torch_prime_sr._molecules.molecule import Molecule
    from torch_prime_sr._optim.optimizers import SPRING, MinSR, PrimeSR
    from torch_prime_sr._optim.schedule import cooldown_schedule
    from torch_prime_sr._optim.solve import natural_gradient
    from torch_prime_sr._optim.step import Diagnostics
    from torch_prime_sr._wavefunctions.samples import Samples

_register_old_names()

__version__ = "0.3.0"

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
    "Samples",
    "cooldown_schedule",
    "estimate_energy",
    "forward_laplacian",
    "gfmc",
    "lanczos_step",
    "log_derivatives",
    "memory_budget",
    "natural_gradient",
]

# Each name is loaded on first use, so that the command line can answer before torch is.
_HOMES = {
    "estimate_energy": "_estimates.loop",
    "lanczos_step": "_estimates.lanczos",
    "gfmc": "_gfmc.projection",
    "Estimate": "_estimates.statistics",
    "Lattice": "_lattices.lattice",
    "Molecule": "_molecules.molecule",
    "log_derivatives": "_jacobian.derivatives",
    "Jacobian": "_jacobian.jacobian",
    "forward_laplacian": "_laplacian.forward",
    "SPRING": "_optim.optimizers",
    "MinSR": "_optim.optimizers",
    "PrimeSR": "_optim.optimizers",
    "cooldown_schedule": "_optim.schedule",
    "natural_gradient": "_optim.solve",
    "Samples": "_wavefunctions.samples",
    "Diagnostics": "_optim.step",
    "NonFiniteError": "_input.errors",
    "memory_budget": "_devices.memory",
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
