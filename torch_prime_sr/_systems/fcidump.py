"""`prime-sr run fcidump`."""

import hashlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import torch
from pydantic import NonNegativeInt

from torch_prime_sr._devices import CPU
from torch_prime_sr._input.text import read_text
from torch_prime_sr._systems import assembly
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.problem import Problem, Task
from torch_prime_sr._systems.settings import LatticeSampling
from torch_prime_sr._systems.system import System, anchored_path
from torch_prime_sr._systems.total_spin import TotalSpin, doubled_spin
from torch_prime_sr._systems.units import HARTREE
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.operators import from_fcidump
from torch_prime_sr.operators._fcidump.hamiltonian import OrbitalHamiltonian
from torch_prime_sr.operators._fcidump.header import split_header


class FcidumpSystem(System):
    """A molecule in a basis of orbitals, from an FCIDUMP file, in Hartree. The model starts as the Hartree-Fock
    determinant of those orbitals, or else as a low one."""

    file: str
    """The FCIDUMP file. It may follow the word fcidump directly."""
    isym: NonNegativeInt | None = None
    """The irreducible representation to seek, counted from 1, or 0 for any. By default it is the file's ISYM."""
    total_spin: TotalSpin = "auto"
    """The total spin S that the state is held to: 0, 0.5, 1 and so on, or free. By default it is half of the file's
    MS2."""

    name = "fcidump"
    family = "orbitals"
    parts = (LatticeSampling,)
    positional = "file"
    inherited = ("isym",)
    defaults: ClassVar[Mapping[str, Any]] = {"model": "backflow"}
    path_settings: ClassVar[Mapping[str, Callable[[str, Path], str]]] = {"file": anchored_path}

    @property
    def label(self) -> str:
        return Path(self.file).stem

    def input_files(self, config: Config) -> dict[str, dict[Path, str]]:
        return {"file": {Path(self.file): f"{self.label}.fcidump"}}

    @property
    def hamiltonian_identity(self) -> dict[str, Any]:
        digest = hashlib.sha256(Path(self.file).read_bytes()).hexdigest()[:8]
        return {"system": self.name, "integrals": digest, "isym": self.isym, "MS2": self._ms2()}

    def build(self, task: Task) -> Problem:
        hamiltonian = task.hamiltonian = from_fcidump(self.file, isym=self.isym, ms2=self._ms2())
        energy, occupations = _lowest_determinant(hamiltonian)
        sector, is_hartree_fock, space = hamiltonian.sector, hamiltonian.start.is_hartree_fock, hamiltonian.space
        if sector:  # Single hops cannot reach all states of one symmetry.
            reasons = {name: reason for name, reason in task.config.reasons.items() if name != "moves"}
            task.config = replace(task.config.updated(moves="hamiltonian"), reasons=reasons)
        units = torch.eye(space.n_sites, dtype=torch.float64, device=CPU)
        task.space, task.orbitals = space, [units[:, filled > 0] for filled in occupations.chunk(2)]
        task.notes.append(f"{space}, with the symmetry ISYM={sector.irrep + 1}" if sector else str(space))
        if not is_hartree_fock:
            note = f"The starting determinant, at {energy:.6f}, is no Hartree-Fock solution in these orbitals"
            task.notes.append(note)
        model = hamiltonian.projected(assembly.model_for(task, lambda: {"space": space, "n_sites": space.n_sites}))
        problem = assembly.on_space(task, model, HARTREE, may_sum=True)
        if sector:  # Few moves keep the symmetry, so random walkers would take long to find the determinant.
            AnySampler(problem.sampler).adopt_walkers({"walkers": occupations[None]})
        return replace(
            problem,
            digest=self.hamiltonian_identity["integrals"],
            own_caveat=self._overruled() if self.isym == 0 else hamiltonian.doubt_of_default(),
            hartree_fock_energy=lambda: energy if is_hartree_fock else None,
            has_spin=True,
            holds_spin=self.total_spin != "free",
        )

    def _ms2(self) -> int | None:
        """Return it if the total spin calls for another than the file's. All its projections have the same energy."""
        if not isinstance(self.total_spin, float):
            return None
        space = split_header(path := Path(self.file).expanduser(), read_text(path))[0].space()
        n_electrons, least = sum(space.totals), abs(space.totals[0] - space.totals[1])
        most = min(n_electrons, space.n_modes - n_electrons)
        wanted = doubled_spin(self.total_spin, n_electrons, least, most, f"the MS2 of {path.name}")
        return None if wanted == least else wanted

    def _overruled(self) -> str | None:
        """Return a caveat if allowing every symmetry, as a run of an earlier release does, misses the file's state."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # They have been given, or are about the ISYM that is overruled.
                as_asked = from_fcidump(self.file, ms2=self._ms2())
        except ValueError:
            return "This run has isym 0, and no state has the symmetry that its file asks for."
        if (sector := as_asked.sector) is None or not (rival := as_asked.lower_state_elsewhere):
            return None
        return f"This run has isym 0, so it allows every symmetry. Its file has ISYM={sector.irrep + 1}, and {rival}."


def _lowest_determinant(hamiltonian: OrbitalHamiltonian) -> tuple[float, torch.Tensor]:
    """Return the energy of the determinant that training starts from, and its occupations, `(n_modes,)`."""
    return hamiltonian.start.energy, torch.tensor(hamiltonian.start.occupations, device=CPU).flatten()
