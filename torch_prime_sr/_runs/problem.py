"""From a config to a model, a Hamiltonian and a sampler."""

from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import nn

from torch_prime_sr import _memory
from torch_prime_sr._chemistry.molecule import MOST_ELECTRONS, Molecule
from torch_prime_sr._lattice import Lattice
from torch_prime_sr._optim.system import solve_bytes
from torch_prime_sr._runs.config import (
    HeisenbergConfig,
    IsingConfig,
    LatticeConfig,
    MoleculeConfig,
    RunConfig,
)
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, Heisenberg, TransverseFieldIsing
from torch_prime_sr.models import RBM, FermiNet
from torch_prime_sr.samplers import ElectronSampler, SpinSampler

Config = TypeVar("Config", bound=RunConfig)

# Networks that train in reasonable time on a CPU, by the most electrons that each is for.
_NETWORKS = {
    2: {"width": 16, "pair_width": 8, "layers": 2, "determinants": 2, "steps": 600},
    4: {"width": 32, "pair_width": 8, "layers": 3, "determinants": 4},
    10: {"width": 64, "pair_width": 8, "layers": 3, "determinants": 8},
    MOST_ELECTRONS: {"width": 128, "pair_width": 16, "layers": 3, "determinants": 8},
}


@dataclass(frozen=True)
class Problem:
    """The parts of a run, the unit that its energies are in, and its config with every default filled in."""

    config: RunConfig
    model: nn.Module
    hamiltonian: Any
    sampler: Any
    unit: str


def choose_device(accelerator: str, devices: int = 1) -> torch.device:
    """Return the kind of device for a setting of `accelerator`."""
    if accelerator == "cuda" and not torch.cuda.is_available():
        raise ValueError("The accelerator is cuda, but torch finds no CUDA device. Use --accelerator cpu.")
    if accelerator == "cpu" or not torch.cuda.is_available():
        return torch.device("cpu")
    if devices > torch.cuda.device_count():
        raise ValueError(f"devices is {devices}, but torch finds {torch.cuda.device_count()} GPUs. Lower --devices.")
    return torch.device("cuda")


def build(config: RunConfig, device: torch.device) -> Problem:
    """Build a run's parts on the CPU, after checking that they fit `device`. Torch's generator is left as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        if isinstance(config, MoleculeConfig):
            return _molecule_problem(config, device)
        assert isinstance(config, LatticeConfig)
        return _lattice_problem(config, device)


def _lattice_problem(config: LatticeConfig, device: torch.device) -> Problem:
    kind, sides = config.shape
    n_sites = sides[0] * (sides[-1] if kind == "square" else 1)
    n_hidden = round(config.alpha * n_sites)
    _require_memory(config, n_sites * n_hidden, 2 * (n_sites + n_hidden), device)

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
    resolved = _with_defaults(config, proposals=sampler.n_proposals, burn_in=sampler.burn_in)
    return Problem(resolved, model, hamiltonian, sampler, "Pauli")


def _molecule_problem(config: MoleculeConfig, device: torch.device) -> Problem:
    if config.file is None:
        molecule = Molecule.named(config.molecule, config.charge, config.multiplicity)
    else:
        molecule = Molecule.from_xyz(
            config.file, config.charge, config.multiplicity, frame=config.frame, unit=config.unit
        )
    network = next(sizes for most, sizes in _NETWORKS.items() if molecule.n_electrons <= most)
    config = _with_defaults(config, multiplicity=molecule.multiplicity, proposals=10, burn_in=1000, **network)
    sizes: Any = config.width, config.pair_width, config.layers, config.determinants
    width, pair_width, layers, determinants = sizes
    with torch.device("meta"):
        n_parameters = sum(parameter.numel() for parameter in FermiNet(molecule, *sizes).parameters())
    _require_memory(config, n_parameters, 2 * molecule.n_electrons * width * layers, device)

    hamiltonian = ElectronicHamiltonian(molecule)
    model = FermiNet(molecule, width, pair_width, layers, determinants, getattr(torch, config.dtype), cusp=config.cusp)
    moves: Any = {"n_proposals": config.proposals, "burn_in": config.burn_in}
    return Problem(
        config, model, hamiltonian, ElectronSampler(hamiltonian, config.walkers, seed=config.seed, **moves), "Hartree"
    )


def _with_defaults(config: Config, **defaults: int) -> Config:
    given = config.model_dump(exclude_unset=True, exclude_none=True)
    return config.model_copy(update={name: value for name, value in defaults.items() if name not in given})


def _require_memory(config: RunConfig, n_parameters: int, numbers_per_walker: int, device: torch.device) -> None:
    """Refuse a run by what no chunking can shrink: the solve, copies of the parameters, and the layers' factors."""
    needed = solve_bytes(config.walkers, n_parameters) + 8 * (16 * n_parameters + config.walkers * numbers_per_walker)
    _memory.require(
        needed * (config.devices if device.type == "cpu" else 1),
        device,
        "This run",
        "Use fewer walkers or a smaller model.",
    )
