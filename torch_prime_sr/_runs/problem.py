"""From a config to a model, a Hamiltonian and a sampler."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from torch_prime_sr import _memory
from torch_prime_sr._lattice import Lattice
from torch_prime_sr._optim.system import solve_bytes
from torch_prime_sr._runs.config import HeisenbergConfig, IsingConfig, LatticeConfig, RunConfig
from torch_prime_sr.hamiltonians import Heisenberg, TransverseFieldIsing
from torch_prime_sr.models import RBM
from torch_prime_sr.samplers import SpinSampler


@dataclass(frozen=True)
class Problem:
    """The parts of a run, and the unit that its energies are in."""

    model: nn.Module
    hamiltonian: Any
    sampler: Any
    unit: str


def choose_device(accelerator: str) -> torch.device:
    """Return the kind of device for a setting of `accelerator`."""
    if accelerator == "cuda" and not torch.cuda.is_available():
        raise ValueError("The accelerator is cuda, but torch finds no CUDA device. Use --accelerator cpu.")
    return torch.device("cuda" if accelerator != "cpu" and torch.cuda.is_available() else "cpu")


def build(config: RunConfig, device: torch.device) -> Problem:
    """Build a run's parts on the CPU, after checking that they fit `device`. Torch's generator is left as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        assert isinstance(config, LatticeConfig)
        return _lattice_problem(config, device)


def _lattice_problem(config: LatticeConfig, device: torch.device) -> Problem:
    kind, sides = config.shape
    n_sites = sides[0] * (sides[-1] if kind == "square" else 1)
    n_hidden = round(config.alpha * n_sites)
    n_parameters = n_sites * n_hidden
    needed = solve_bytes(config.walkers, n_parameters) + 8 * (16 * n_parameters + 4 * config.walkers * n_hidden)
    _memory.require(needed, device, "This run", "Use fewer walkers, fewer sites or a smaller alpha.")

    lattice = getattr(Lattice, kind)(*sides, periodic=not config.open)
    hamiltonian: Heisenberg | TransverseFieldIsing
    if isinstance(config, IsingConfig):
        hamiltonian = TransverseFieldIsing(lattice, config.field, config.coupling)
    else:
        assert isinstance(config, HeisenbergConfig)
        hamiltonian = Heisenberg(lattice, config.coupling, magnetization=config.magnetization)
    model = RBM(lattice.n_sites, config.alpha, getattr(torch, config.dtype))
    sampler = SpinSampler(
        hamiltonian, config.walkers, n_proposals=config.proposals, burn_in=config.burn_in, seed=config.seed
    )
    return Problem(model, hamiltonian, sampler, "Pauli")
