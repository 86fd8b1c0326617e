"""`prime-sr run fcidump`."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import torch

from torch_prime_sr._devices import CPU
from torch_prime_sr._systems.base import Kept, Problem, anchored_path
from torch_prime_sr._systems.on_space import OnSpace
from torch_prime_sr._systems.recipes.base import Task, model_settings
from torch_prime_sr._systems.units import HARTREE
from torch_prime_sr.operators import Operator, from_fcidump


class FcidumpSystem(OnSpace, model_settings("orbitals")):  # type: ignore[misc]
    """A molecule in a basis of orbitals, from an FCIDUMP file, in Hartree. The model starts as the determinant of the
    orbitals that give the lowest energy."""

    file: str
    """The FCIDUMP file. It may follow the word fcidump directly."""
    model: str = "backflow"
    """The wavefunction."""

    name = "fcidump"
    positional = "file"
    energy_unit = HARTREE
    hamiltonian_settings = ("file",)
    path_settings: ClassVar[Mapping[str, Callable[[str, Path], str]]] = {**OnSpace.path_settings, "file": anchored_path}

    @property
    def label(self) -> str:
        return Path(self.file).stem

    @property
    def input_files(self) -> dict[str, dict[Path, str]]:
        return {"file": {Path(self.file): f"{self.label}.fcidump"}}

    @property
    def hamiltonian_identity(self) -> dict[str, Any]:
        return {"system": self.name, "integrals": hashlib.sha256(Path(self.file).read_bytes()).hexdigest()[:8]}

    def _sums_over_all(self, n_states: int) -> bool:
        return n_states <= 2 * self.walkers

    def _build(self, device: torch.device, kept: Kept) -> Problem:
        hamiltonian = from_fcidump(self.file)
        energy, occupations = _lowest_determinant(hamiltonian)
        task = Task(self, device, kept, lambda: hamiltonian, hamiltonian.space)
        units = torch.eye(hamiltonian.space.n_sites, dtype=torch.float64, device=CPU)
        task.orbitals = [units[:, each > 0] for each in occupations.chunk(2)]
        problem = self._assembled(task, [str(hamiltonian.space)])
        return replace(problem, digest=self.hamiltonian_identity["integrals"], hartree_fock_energy=lambda: energy)


def _lowest_determinant(hamiltonian: Operator) -> tuple[float, torch.Tensor]:
    """Move electrons downhill from the first orbitals, since a file may list those by symmetry and not by energy."""
    space = hamiltonian.space
    state = (
        (torch.arange(space.n_sites, device=CPU) < torch.tensor(space.totals, device=CPU)[:, None]).flatten().double()
    )
    while True:
        states = hamiltonian.connected_states(state[None])[0][0].unique(dim=0)
        energies = torch.cat([hamiltonian.connections.matrix_elements(each)[0] for each in states.split(64)])
        if energies.min() > (energy := float(hamiltonian.connections.matrix_elements(state[None])[0])) - 1e-9:
            return energy, state
        state = states[energies.argmin()]
