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
    """What `load_run` returns: a trained `model`, its `hamiltonian`, and its `sampler` with equilibrated walkers.

    `steps` counts the training steps so far, and `recoveries` the returns to a good state after a blow-up.
    """

    model: nn.Module
    hamiltonian: Any
    sampler: Any
    unit: str
    """The unit of the run's energies, which is "Pauli", "spin operators", "Hartree", "t" or "model units"."""
    steps: int
    recoveries: int


def load_run(folder: str | os.PathLike[str], device: torch.device | str = "cpu") -> Run:
    """Load the run in `folder`, finished or not, from its newest complete checkpoint. Nothing is written."""
    problem, *counts = open_run(RunFolder(Path(folder).expanduser()), torch.device(device))
    return Run(problem.model, problem.hamiltonian, problem.sampler, problem.unit.name, *counts)
