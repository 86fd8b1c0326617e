"""Opening the folders that `prime-sr run` writes."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_prime_sr._runs.excited import open_run
from torch_prime_sr._runs.folder import RunFolder

__all__ = ["Run", "load_run"]


@dataclass(frozen=True)
class Run:
    """A trained wavefunction, with its Hamiltonian and its sampler's equilibrated walkers."""

    model: nn.Module
    hamiltonian: Any
    sampler: Any
    unit: str
    """Of its energies: "Pauli" or "Hartree"."""
    steps: int
    recoveries: int


def load_run(folder: str | os.PathLike[str], device: torch.device | str = "cpu") -> Run:
    """Load the newest whole checkpoint of a run, finished or not. Nothing is written."""
    problem, *counts = open_run(RunFolder(Path(folder).expanduser()), torch.device(device))
    return Run(problem.model, problem.hamiltonian, problem.sampler, problem.unit.name, *counts)
