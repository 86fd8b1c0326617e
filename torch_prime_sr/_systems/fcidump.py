"""`prime-sr run fcidump`."""

import hashlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from pydantic import NonNegativeInt
from torch import nn

from torch_prime_sr._devices import CPU
from torch_prime_sr._systems.base import Problem, RestartData, anchored_path
from torch_prime_sr._systems.on_space import OnSpace
from torch_prime_sr._systems.recipes.base import Task, model_settings
from torch_prime_sr._systems.units import HARTREE
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.operators import from_fcidump
from torch_prime_sr.operators._fcidump.hamiltonian import OrbitalHamiltonian

_ALWAYS_STORED = {"model_args", "start_from", "orthogonal_to", "proposals", "checkpoint_every", "determinants"}


class FcidumpSystem(OnSpace, model_settings("orbitals")):  # type: ignore[misc]
    """A molecule in a basis of orbitals, from an FCIDUMP file, in Hartree. The model starts as the Hartree-Fock
    determinant of those orbitals, or else as a low one."""

    file: str
    """The FCIDUMP file. It may follow the word fcidump directly."""
    isym: NonNegativeInt | None = None
    """The irrep to seek, counted from 1, or 0 for the lowest state of any. By default the file's ISYM."""
    model: str = "backflow"
    """The wavefunction."""

    name = "fcidump"
    positional = "file"
    energy_unit = HARTREE
    hamiltonian_settings = ("file", "isym")
    path_settings: ClassVar[Mapping[str, Callable[[str, Path], str]]] = {**OnSpace.path_settings, "file": anchored_path}

    @property
    def label(self) -> str:
        return Path(self.file).stem

    @property
    def input_files(self) -> dict[str, dict[Path, str]]:
        return {"file": {Path(self.file): f"{self.label}.fcidump"}}

    @property
    def hamiltonian_identity(self) -> dict[str, Any]:
        digest = hashlib.sha256(Path(self.file).read_bytes()).hexdigest()[:8]
        return {"system": self.name, "integrals": digest, "isym": self.isym}

    def former_defaults(self, version: int) -> dict[str, Any]:
        # A stored config spells every setting out. One without isym is of a release that allowed every symmetry.
        is_older = self.model_fields_set & {*_ALWAYS_STORED, "isym"} == _ALWAYS_STORED
        return super().former_defaults(version) | ({"isym": 0} if is_older or self.isym == 0 else {})

    def with_choices_of(self, earlier: Mapping[str, Any]) -> Self:
        # Whole settings name their file. Those of an earlier release have no isym, and allowed every symmetry.
        return (
            super().with_choices_of(earlier).with_defaults(isym=earlier.get("isym", 0 if "file" in earlier else None))
        )

    def _sums_over_all(self, n_states: int) -> bool:
        return n_states <= 2 * self.walkers

    def _model(self, task: Task, offered: Callable[[], dict[str, object]]) -> nn.Module:
        hamiltonian: OrbitalHamiltonian = task.hamiltonian
        return hamiltonian.projected(super()._model(task, offered))

    def _build(self, device: torch.device, restart: RestartData) -> Problem:
        hamiltonian = from_fcidump(self.file, isym=self.isym)
        energy, occupations = _lowest_determinant(hamiltonian)
        sector, is_hartree_fock = hamiltonian.sector, hamiltonian.start.is_hartree_fock
        if sector and self.moves == "simple":  # Single hops cannot reach all states of one symmetry.
            return self.model_copy(update={"moves": "hamiltonian"})._build(device, restart)
        task = Task(self, device, restart, lambda: hamiltonian, hamiltonian.space)
        units = torch.eye(hamiltonian.space.n_sites, dtype=torch.float64, device=CPU)
        task.orbitals = [units[:, filled > 0] for filled in occupations.chunk(2)]
        choices = [
            f"{hamiltonian.space}, with the symmetry ISYM={sector.irrep + 1}" if sector else str(hamiltonian.space)
        ]
        if not is_hartree_fock:
            choices.append(f"The starting determinant, at {energy:.6f}, is no Hartree-Fock solution in these orbitals")
        problem = self._assembled(task, choices)
        if sector:  # Few moves keep the symmetry, so random walkers would take long to find the determinant.
            AnySampler(problem.sampler).adopt_walkers({"walkers": occupations[None]})
        return replace(
            problem,
            digest=self.hamiltonian_identity["integrals"],
            own_caveat=self._overruled() if self.isym == 0 else hamiltonian.doubt_of_default(),
            hartree_fock_energy=lambda: energy if is_hartree_fock else None,
        )

    def _overruled(self) -> str | None:
        """Return a caveat if allowing every symmetry, as a run of an earlier release does, misses the file's state."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # They have been given, or are about the ISYM that is overruled.
                as_asked = from_fcidump(self.file)
        except ValueError:
            return "This run has isym 0, and no state has the symmetry that its file asks for."
        if (sector := as_asked.sector) is None or not (rival := as_asked.lower_state_elsewhere):
            return None
        return f"This run has isym 0, so it allows every symmetry. Its file has ISYM={sector.irrep + 1}, and {rival}."


def _lowest_determinant(hamiltonian: OrbitalHamiltonian) -> tuple[float, torch.Tensor]:
    """Return the energy of the determinant that training starts from, and its occupations, `(n_modes,)`."""
    return hamiltonian.start.energy, torch.tensor(hamiltonian.start.occupations, device=CPU).flatten()
