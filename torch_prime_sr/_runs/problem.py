"""From a config to a model, a Hamiltonian and a sampler."""

from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import torch
from torch import nn

from torch_prime_sr._estimates.caveats import caveat_of
from torch_prime_sr._geometry.crystal import CELLS, Crystal
from torch_prime_sr._geometry.lattice import Lattice
from torch_prime_sr._geometry.molecule import MOST_ELECTRONS, Molecule
from torch_prime_sr._optim.system import solve_bytes
from torch_prime_sr._runtime import memory, wavefunction
from torch_prime_sr._systems.base import (
    HeisenbergConfig,
    IsingConfig,
    LatticeConfig,
    MoleculeConfig,
    RunConfig,
)
from torch_prime_sr._systems.user_code import build_user_model
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, Heisenberg, TransverseFieldIsing
from torch_prime_sr.models import RBM, FermiNet, SymmetricRBM
from torch_prime_sr.samplers import ElectronSampler, SpinSampler

Config = TypeVar("Config", bound=RunConfig)

# Networks that train in reasonable time on a CPU, by the most electrons that each is for.
_NETWORKS = {
    2: {"width": 16, "pair_width": 8, "layers": 2, "determinants": 2, "steps": 600},
    3: {"width": 32, "pair_width": 8, "layers": 3, "determinants": 4},
    4: {"width": 32, "pair_width": 8, "layers": 3, "determinants": 4, "steps": 1100},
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
            problem = _molecule_problem(config, device)
        else:
            assert isinstance(config, LatticeConfig)
            problem = _lattice_problem(config, device)
    caveat_of(problem.hamiltonian, problem.model, warn=True)
    return problem


def _lattice_problem(config: LatticeConfig, device: torch.device) -> Problem:
    kind, sides = config.shape
    # Checked before the lattice is built, which for an absurd size would itself take long.
    n_sites = Crystal(kind, tuple(sides * (len(CELLS[kind][0]) // len(sides))), True).n_sites
    if config.model == "symmetric-rbm":
        # A filter has one weight for each site, so a small lattice needs more of them.
        config = _with_defaults(config, alpha=float(min(max(round(256 / n_sites), 8), 16)))
    if ":" not in config.model:
        n_hidden = round(config.alpha * n_sites)
        n_parameters = n_hidden * (n_sites if config.model == "rbm" else 1)
        # The tables of weights count as if they were spread over the walkers.
        per_walker = 2 * (n_sites + n_hidden) + 8 * n_sites * n_hidden // config.walkers
        _require_memory(config, n_parameters, per_walker, device, 2 if config.complex else 1)
    else:
        _require_memory(config, n_sites, 4 * n_sites, device)

    lattice = getattr(Lattice, kind)(*sides, periodic=not config.open)
    hamiltonian: Heisenberg | TransverseFieldIsing
    if isinstance(config, IsingConfig):
        hamiltonian = TransverseFieldIsing(lattice, config.field, config.coupling)
    else:
        assert isinstance(config, HeisenbergConfig)
        hamiltonian = Heisenberg(lattice, config.coupling, config.j2, magnetization=config.magnetization)
    dtype = getattr(torch, config.dtype)
    if ":" in config.model:
        model = build_user_model(config, lattice=lattice, n_sites=n_sites)
    else:
        rbm = partial(RBM, n_sites) if config.model == "rbm" else partial(SymmetricRBM, lattice)
        model = rbm(config.alpha, dtype.to_complex() if config.complex else dtype)
    probe = SpinSampler(hamiltonian, 8)._initial_walkers().to(dtype)
    _try(config, model, probe, device)
    hamiltonian._warn_of_signs(model, probe)
    sampler = SpinSampler(
        hamiltonian, config.walkers, n_proposals=config.proposals, burn_in=config.burn_in, seed=config.seed
    )
    resolved = _with_defaults(config, proposals=sampler.n_proposals, burn_in=sampler.burn_in)
    return Problem(resolved, model, hamiltonian, sampler, "Pauli")


def _molecule_problem(config: MoleculeConfig, device: torch.device) -> Problem:
    if config.file is None:
        molecule = Molecule.named(config.molecule, config.charge or 0, config.multiplicity)
    elif config.file.exists() and not config.file.is_file():
        raise ValueError(
            f"{config.file} is not a regular file, and the run needs a copy of it. Save the geometry first."
        )
    else:
        molecule = Molecule.from_xyz(
            config.file, config.charge, config.multiplicity, frame=config.frame, unit=config.unit
        )
    config = _with_defaults(
        config, charge=molecule.charge, multiplicity=molecule.multiplicity, proposals=10, burn_in=1000
    )
    dtype = getattr(torch, config.dtype)
    if ":" in config.model:
        model = build_user_model(config, molecule=molecule)
        _try(config, model, torch.randn(8, molecule.n_electrons, 3, dtype=dtype), device)
    else:
        config = _with_defaults(
            config, **next(each for most, each in _NETWORKS.items() if molecule.n_electrons <= most)
        )
        sizes: Any = config.width, config.pair_width, config.layers, config.determinants
        ferminet: Any = partial(FermiNet, molecule, *sizes, cusp=config.cusp)
        with torch.device("meta"):
            n_parameters = sum(parameter.numel() for parameter in ferminet().parameters())
        _require_memory(config, n_parameters, 2 * molecule.n_electrons * sizes[0] * sizes[2], device)
        model = ferminet(dtype=dtype)
    hamiltonian = ElectronicHamiltonian(molecule)
    moves: Any = {"n_proposals": config.proposals, "burn_in": config.burn_in, "seed": config.seed}
    return Problem(config, model, hamiltonian, ElectronSampler(hamiltonian, config.walkers, **moves), "Hartree")


def _try(config: RunConfig, model: nn.Module, samples: torch.Tensor, device: torch.device) -> None:
    """Check on a few samples that the model is a wavefunction, and that its solve fits."""
    try:
        is_complex = wavefunction.profile(model, samples).is_complex
    except (RuntimeError, TypeError, IndexError) as error:
        raise ValueError(f"The model fails on samples of shape {tuple(samples.shape)}: {error}") from error
    n_parameters = sum(parameter.numel() for parameter in model.parameters())
    _require_memory(config, n_parameters, samples[0].numel(), device, 2 if is_complex else 1)


def _with_defaults(config: Config, **defaults: float) -> Config:
    # A null asks for the default.
    given = {name for name in config.model_fields_set if getattr(config, name) is not None}
    return config.model_copy(update={name: value for name, value in defaults.items() if name not in given})


def _require_memory(
    config: RunConfig, n_parameters: int, numbers_per_walker: int, device: torch.device, n_parts: int = 1
) -> None:
    """Refuse a run by what no chunking can shrink: the solve, copies of the parameters, and the layers' factors."""
    n_rows, n_columns = n_parts * config.walkers, n_parts * n_parameters
    solve = 0 if config.optimizer == "adam" else solve_bytes(n_rows, n_columns)
    needed = solve + 8 * (16 * n_columns + n_parts * n_rows * numbers_per_walker)
    memory.require(
        needed * (config.devices if device.type == "cpu" else 1),
        device,
        "This run",
        "Use fewer walkers or a smaller model.",
    )
