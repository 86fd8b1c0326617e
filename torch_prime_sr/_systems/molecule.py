"""`prime-sr run molecule`."""

import os
import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Literal

import torch
from pydantic import PositiveInt

from torch_prime_sr._molecules.antisymmetry import gives_signs, require_sign
from torch_prime_sr._molecules.mean_field import hartree_fock_energy
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._molecules.orbital_source import has_pyscf
from torch_prime_sr._molecules.orbitals import FittedOrbitals
from torch_prime_sr._molecules.pseudopotentials import Choice
from torch_prime_sr._molecules.xyz import count_frames
from torch_prime_sr._systems import assembly
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.measurements import offers_of
from torch_prime_sr._systems.problem import Problem, Task
from torch_prime_sr._systems.system import System, anchored_path
from torch_prime_sr._systems.total_spin import TotalSpin, doubled_spin
from torch_prime_sr._systems.units import HARTREE
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, Reference
from torch_prime_sr.hamiltonians._references import published_molecule_level
from torch_prime_sr.samplers import ElectronSampler

_NO_SIGN = (
    "The model gives only log|ψ|, so its total spin can be neither held nor measured. Give it a method signed, or run "
    "with --total-spin free."
)


def _is_file(molecule: str) -> bool:
    return bool(re.search(r"[./\\]", molecule))


def _anchored(word: str, folder: Path) -> str:
    return anchored_path(word, folder) if _is_file(word) else word


def _pseudopotentials(text: str | None) -> Choice:
    if text is None or "=" not in text or "\n" in text or os.path.isfile(text):
        return text
    start, *rest = re.split(r"(?:^[\s(]*|[\s,]+)(\w+)\s*=\s*", text.rstrip("), "))
    if start or not all(rest):
        raise ValueError(f"ecp must be one name or file, or pairs such as Si=ccecp,Cl=bfd, got {text!r}.")
    return dict(zip(rest[::2], rest[1::2], strict=True))


def _anchored_tables(text: str, folder: Path) -> str:
    """Find those that are files from `folder`. The others are names, or files that older runs found from elsewhere."""

    def found(word: Any) -> str:
        return path if os.path.isfile(path := anchored_path(word, folder)) else str(word)

    choice = _pseudopotentials(text)
    if not isinstance(choice, Mapping) or all(found(each) == each for each in choice.values()):
        return found(text)
    return ",".join(f"{element}={found(each)}" for element, each in choice.items())


def _names(molecule: Molecule) -> list[str | None] | None:
    return [each.name if each else None for each in molecule.pseudopotentials] or None


def _hartree_fock_energy(molecule: Molecule, orbitals: FittedOrbitals | None) -> float | None:
    if orbitals is not None:
        return orbitals.hartree_fock_energy
    return hartree_fock_energy(molecule) if has_pyscf() else None


class MoleculeSystem(System):
    """An atom or molecule, in Hartree. The paper's network is --width 256 --pair-width 16 --layers 4 --determinants 16
    --no-cusp."""

    molecule: str
    """The molecule: a name such as LiH, or an XYZ file. It may follow the word molecule directly."""
    charge: int | None = None
    """The total charge. By default it is what the XYZ file states, or else 0."""
    multiplicity: PositiveInt | None = None
    """The number of unpaired electrons plus one. By default it is what the XYZ file states. Without that, an atom has
    that of its ground state, and a molecule the lowest possible."""
    total_spin: TotalSpin = "auto"
    """The total spin S that the state is held to: 0, 0.5, 1 and so on, or free. By default it is the one that the
    multiplicity says."""
    frame: int | None = None
    """Which frame of an XYZ file to read: 0 is the first, and -1 the last."""
    unit: Literal["angstrom", "bohr"] = "angstrom"
    """The unit of the lengths in an XYZ file."""
    ecp: str | None = None
    """The pseudopotentials: a name that PySCF knows, such as ccecp, or a file in NWChem's format. To give them only to
    some elements, write Si=ccecp,Cl=bfd."""

    name = "molecule"
    family = "electrons"
    positional = "molecule"
    plot_window = 3000
    defaults: ClassVar[Mapping[str, Any]] = {
        "steps": 1500,
        "walkers": 500,
        "eval_batches": 800,
        "clip_scale": "mad",
        "dtype": "float32",
    }
    derived_settings: ClassVar[Mapping[str, tuple[str, ...]]] = {"multiplicity": ("molecule", "charge")}
    path_settings: ClassVar[Mapping[str, Callable[[str, Path], str]]] = {
        "molecule": _anchored,
        "orbitals": _anchored,
        "ecp": _anchored_tables,
    }

    @property
    def label(self) -> str:
        return Path(self.molecule).stem

    @property
    def pseudopotentials(self) -> Choice:
        """`ecp` as `Molecule` takes it."""
        return _pseudopotentials(self.ecp)

    def input_files(self, config: Config) -> dict[str, dict[Path, str]]:
        files = {
            "molecule": {Path(self.molecule): f"{self.label}.xyz"} if _is_file(self.molecule) else {},
            "orbitals": {Path(config.orbitals): f"{Path(config.orbitals).stem}.chk"} if config.orbitals else {},
            "ecp": {table: f"cores-{number}.ecp" for number, table in enumerate(self._table_files, 1)},
        }
        return {setting: copies for setting, copies in files.items() if copies}

    @property
    def _table_files(self) -> list[Path]:
        choice = self.pseudopotentials
        names = choice.values() if isinstance(choice, Mapping) else [choice]
        return [Path(name) for name in names if name and os.path.isfile(name)]

    @property
    def model_identity(self) -> dict[str, Any]:
        ecp = self.ecp and (_names(self._read()) if self._table_files else self.ecp)
        return {"charge": self.charge, "multiplicity": self.multiplicity, "ecp": ecp}

    @property
    def hamiltonian_identity(self) -> dict[str, Any]:
        molecule = self._read()
        return {
            "system": self.name,
            "elements": molecule.symbols,
            "charge": molecule.charge,
            "ecp": _names(molecule),
        } | {
            "multiplicity": molecule.multiplicity,
            "nuclei": molecule.positions.tolist(),
        }

    def level_above(self, problem: Problem, n_below: int) -> Reference | None:
        return published_molecule_level(problem.hamiltonian.molecule, n_below)

    @classmethod
    def all_values(cls, settings: Mapping[str, Any], name: str) -> list[str]:
        if name != "frame" or not _is_file(str(settings.get("molecule"))):
            return super().all_values(settings, name)
        return [str(frame) for frame in range(count_frames(Path(settings["molecule"])))]

    def build(self, task: Task) -> Problem:
        molecule = self._read()
        hamiltonian = task.hamiltonian = ElectronicHamiltonian(molecule)
        is_held, has_sign = self.total_spin != "free", True
        task.config = task.config.updated(charge=molecule.charge, multiplicity=molecule.multiplicity)
        model, orbitals = assembly.model_for(task, lambda: {"molecule": molecule}), task.findings.get("orbitals")
        if task.config.user_code:
            assembly.try_model(task, model, samples := torch.randn(8, molecule.n_electrons, 3, dtype=task.dtype))
            run, has_sign = task.config.run, not molecule.n_down or gives_signs(molecule, model, samples)
            if run.orthogonal_to or (not has_sign and ("spin" in run.observe or isinstance(self.total_spin, float))):
                require_sign(molecule, model, samples, "An overlap" if run.orthogonal_to else "The total spin")
        task.fill("that is usual for a molecule", proposals=10, burn_in=1000)
        config = task.config
        settings = {"n_proposals": config.proposals, "burn_in": config.burn_in, "power": config.power or 2}
        described = f"{molecule}, from {orbitals.description}" if orbitals else str(molecule)
        return Problem(
            config,
            model,
            hamiltonian,
            ElectronSampler(hamiltonian, config.sampling.walkers, seed=config.run.seed, **settings),
            HARTREE,
            offers_of(hamiltonian),
            heading="\n".join([described, *config.explained()]),
            atoms=[list(molecule.symbols), molecule.positions.round(decimals=6).tolist()],
            cores=_names(molecule),
            hartree_fock_energy=partial(_hartree_fock_energy, molecule, orbitals),
            has_spin=has_sign,
            holds_spin=is_held and has_sign,
            own_caveat=_NO_SIGN if is_held and not has_sign else None,
            **task.findings,
        )

    def _read(self) -> Molecule:
        """All projections of a total spin have the same energy, so the molecule takes the highest."""
        if not isinstance(self.total_spin, float):
            return self._with_multiplicity(self.multiplicity)
        # A first reading counts the electrons. An atom with an open d shell has no multiplicity of its own.
        with warnings.catch_warnings(action="ignore"):
            try:
                n_electrons = self._with_multiplicity(self.multiplicity or round(2 * self.total_spin) + 1).n_electrons
            except ValueError:
                n_electrons = self._with_multiplicity(self.multiplicity).n_electrons
        limits = (self.multiplicity or 1) - 1, n_electrons, f"multiplicity {self.multiplicity}"
        return self._with_multiplicity(doubled_spin(self.total_spin, n_electrons, *limits) + 1)

    def _with_multiplicity(self, multiplicity: int | None) -> Molecule:
        ecp = _pseudopotentials(self.ecp)
        if not _is_file(self.molecule):
            if self.frame not in (None, 0, -1):
                raise ValueError(f"frame is for an XYZ file, and the named molecule {self.molecule} has only one.")
            return Molecule.named(self.molecule, self.charge or 0, multiplicity, ecp=ecp)
        file = Path(self.molecule)
        if file.exists() and not file.is_file():
            raise ValueError(f"{file} is not a regular file, and the run needs a copy of it. Save the geometry first.")
        return Molecule.from_xyz(file, self.charge, multiplicity, frame=self.frame, unit=self.unit, ecp=ecp)
