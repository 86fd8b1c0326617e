"""Opening the folders that `prime-sr run` writes."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_prime_sr._runs.checkpoints import newest_whole, restore_model
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.problem import build
from torch_prime_sr.training._module import CHECKPOINT_KEY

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
    files = RunFolder(Path(folder).expanduser())
    problem = build(files.read_config(devices=1), torch.device(device))
    checkpoint, _ = newest_whole(files)
    if checkpoint is None:
        raise FileNotFoundError(f"{folder} has no checkpoint yet. Train it with 'prime-sr resume {folder}'.")
    restore_model(problem, checkpoint)
    stored = checkpoint[CHECKPOINT_KEY]
    problem.sampler.load_state_dict(stored["sampler"])
    counts = checkpoint["global_step"], stored["recovery"]["count"]
    return Run(problem.model.to(device), problem.hamiltonian, problem.sampler, problem.unit, *counts)
