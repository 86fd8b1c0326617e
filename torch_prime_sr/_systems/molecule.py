"""`prime-sr run molecule`."""

import os
import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import torch
from pydantic import Field, PositiveInt
from torch import nn

from torch_prime_sr._molecules.antisymmetry import require_sign
from torch_prime_sr._molecules.mean_field import default_mean_field
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._molecules.orbitals import FittedOrbitals
from torch_prime_sr._molecules.pseudopotentials import Choice
from torch_prime_sr._molecules.xyz import count_frames
from torch_prime_sr._systems.base import Problem, RestartData, anchored_path
from torch_prime_sr._systems.built_in import BuiltInSystem
from torch_prime_sr._systems.measurements import offers_of
from torch_prime_sr._systems.recipes.base import Task, model_settings
from torch_prime_sr._systems.units import HARTREE
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, Reference
from torch_prime_sr.hamiltonians._references import published_molecule_level
from torch_prime_sr.models._determinants import DeterminantNetwork
from torch_prime_sr.samplers import ElectronSampler

_MOST_FOR_FERMINET = 4
_FERMINET_ONLY = "pair_width", "layers", "cusp", "pretrain_steps"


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


def _has_pyscf() -> bool:
    return find_spec("pyscf") is not None


def _hartree_fock_energy(molecule: Molecule, orbitals: FittedOrbitals | None) -> float | None:
    if orbitals is not None:
        return orbitals.hartree_fock_energy
    return default_mean_field(molecule, 0).hartree_fock_energy if _has_pyscf() else None


class MoleculeSystem(BuiltInSystem, model_settings("electrons")):  # type: ignore[misc]
    """An atom or molecule, in Hartree. The paper's network is --width 256 --pair-width 16 --layers 4 --determinants 16
    --no-cusp."""

    molecule: str
    """A name such as LiH, or an XYZ file. It may follow the word molecule directly."""
    charge: int | None = None
    """The total charge. By default what the XYZ file states, or else 0."""
    multiplicity: PositiveInt | None = None
    """Unpaired electrons plus one. By default as the XYZ file states, or else an atom's ground state or the lowest."""
    frame: int | None = None
    """Which frame of an XYZ file to read: 0 is the first, and -1 the last."""
    unit: Literal["angstrom", "bohr"] = "angstrom"
    """The unit of an XYZ file."""
    ecp: str | None = None
    """Pseudopotentials: a name in PySCF, such as ccecp, or a file in NWChem's format. Si=ccecp,Cl=bfd gives them to
    some elements."""
    model: str = "auto"
    """auto is orbital-net beyond four electrons or with orbitals, and ferminet otherwise or with one of its own
    settings."""
    steps: PositiveInt = 1500
    """Optimizer steps. The default is 2000 for orbital-net. Otherwise it is 600 for one or two electrons, and 1100
    for four (or three, with psiformer)."""
    walkers: Annotated[int, Field(ge=2)] = 500
    """Samples in each step. The default is 1024 for orbital-net."""
    eval_batches: PositiveInt = 800
    """Batches in the final evaluation."""
    clip_scale: Literal["std", "mad"] = "mad"
    """The deviation: standard, or mean absolute."""
    dtype: Literal["float32", "float64"] = "float32"
    """The model's precision."""

    name = "molecule"
    positional = "molecule"
    plot_window = 3000
    hamiltonian_settings = ("molecule", "charge", "multiplicity", "frame", "unit", "ecp")
    derived_settings: ClassVar[Mapping[str, tuple[str, ...]]] = {"multiplicity": ("molecule", "charge")}
    path_settings: ClassVar[Mapping[str, Callable[[str, Path], str]]] = {
        **BuiltInSystem.path_settings,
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

    @property
    def input_files(self) -> dict[str, dict[Path, str]]:
        choice = _pseudopotentials(self.ecp)
        tables = [Path(each) for each in (choice.values() if isinstance(choice, Mapping) else [choice]) if each]
        files = {
            "molecule": {Path(self.molecule): f"{self.label}.xyz"} if _is_file(self.molecule) else {},
            "orbitals": {Path(self.orbitals): f"{Path(self.orbitals).stem}.chk"} if self.orbitals else {},
            "ecp": {each: f"cores-{number}.ecp" for number, each in enumerate(filter(os.path.isfile, tables), 1)},
        }
        return {setting: each for setting, each in files.items() if each}

    @property
    def model_identity(self) -> dict[str, Any]:
        return {
            "system": self.name,
            "charge": self.charge,
            "multiplicity": self.multiplicity,
            "ecp": self.ecp and (_names(self._read()) if "ecp" in self.input_files else self.ecp),
        } | super().model_identity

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

    def with_choices_of(self, earlier: Mapping[str, Any]) -> Self:
        model = earlier.get("model")
        is_open = self.model == "auto" and not self.orbitals and not self._asks_for_ferminet
        return self.model_copy(update={"model": model}) if is_open and model in ("ferminet", "orbital-net") else self

    def within_budget(self, n_batches: int) -> Self:
        return self.with_defaults(pretrain_steps=min(self.pretrain_steps, n_batches // 4)) if self._pretrains else self

    @property
    def preparing_batches(self) -> int:
        # A step of pretraining has few walkers and no Laplacian.
        return self.pretrain_steps // 2 if self._pretrains else 0

    def build_new(self, device: torch.device, restart: RestartData) -> Problem:
        config = self._with_model()
        if not config._pretrains or _has_pyscf():
            return config.build(device, restart)
        from torch_prime_sr.training._pretrain import PYSCF_HINT

        warnings.warn(f"{PYSCF_HINT} Carrying on without it, which takes many more steps to converge.", stacklevel=2)
        return config.model_copy(update={"pretrain_steps": 0}).build(device)

    @property
    def _asks_for_ferminet(self) -> bool:
        return any(name in self.model_fields_set and getattr(self, name) is not None for name in _FERMINET_ONLY)

    def _with_model(self) -> Self:
        """Return the config with a model in place of auto."""
        if self.model != "auto":
            return self
        suits = not self._asks_for_ferminet and self._read().n_electrons > _MOST_FOR_FERMINET and _has_pyscf()
        return self.model_copy(
            update={"model": "orbital-net" if suits or self.orbitals else "ferminet"}
        ).without_unused()

    def prepare(self, model: nn.Module, device: torch.device) -> None:
        # Imported late, since it loads Lightning, which `--help` should not wait for.
        from torch_prime_sr.training import pretrain

        if self._pretrains and isinstance(model, DeterminantNetwork):
            print("Pretraining on Hartree-Fock orbitals", flush=True)
            try:
                pretrain(model.to(device), self.pretrain_steps, seed=self.seed, level=self.n_below, progress=True)
            except ImportError as error:
                raise ValueError(f"{error} Or start a new run with --pretrain-steps 0.") from error

    @property
    def _pretrains(self) -> bool:
        return getattr(self.recipe, "pretrain_steps", 0) > 0 and not self.start_from

    def _build(self, device: torch.device, restart: RestartData) -> Problem:
        molecule = self._read()
        task = Task(self._with_model(), device, restart, partial(ElectronicHamiltonian, molecule))
        task.fill(charge=molecule.charge, multiplicity=molecule.multiplicity)
        model, orbitals = self._model(task, lambda: {"molecule": molecule}), task.findings.get("orbitals")
        if self.user_code:
            self._try(model, task, samples := torch.randn(8, molecule.n_electrons, 3, dtype=task.dtype))
            if self.orthogonal_to or ("spin" in self.observe and molecule.n_down):
                require_sign(molecule, model, samples, "An overlap" if self.orthogonal_to else "Observing the spin")
        task.fill(proposals=10, burn_in=1000)
        config, hamiltonian = task.config, task.hamiltonian
        return Problem(
            config,
            model,
            hamiltonian,
            ElectronSampler(
                hamiltonian,
                config.walkers,
                n_proposals=config.proposals,
                burn_in=config.burn_in,
                power=self.power or 2,
                seed=self.seed,
            ),
            HARTREE,
            offers_of(hamiltonian),
            heading=f"{molecule}, from {orbitals.description}" if orbitals else str(molecule),
            atoms=[list(molecule.symbols), molecule.positions.round(decimals=6).tolist()],
            cores=_names(molecule),
            hartree_fock_energy=partial(_hartree_fock_energy, molecule, orbitals),
            **task.findings,
        )

    def _read(self) -> Molecule:
        ecp = _pseudopotentials(self.ecp)
        if not _is_file(self.molecule):
            if self.frame not in (None, 0, -1):
                raise ValueError(f"frame is for an XYZ file, and the named molecule {self.molecule} has only one.")
            return Molecule.named(self.molecule, self.charge or 0, self.multiplicity, ecp=ecp)
        file = Path(self.molecule)
        if file.exists() and not file.is_file():
            raise ValueError(f"{file} is not a regular file, and the run needs a copy of it. Save the geometry first.")
        return Molecule.from_xyz(file, self.charge, self.multiplicity, frame=self.frame, unit=self.unit, ecp=ecp)
