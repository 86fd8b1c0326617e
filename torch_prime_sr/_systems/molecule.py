"""`prime-sr run molecule`."""

import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import torch
from pydantic import Field, NonNegativeInt, PositiveInt, model_validator
from torch import nn

from torch_prime_sr._estimates.antisymmetry import require_sign
from torch_prime_sr._geometry.molecule import MOST_ELECTRONS, Molecule
from torch_prime_sr._geometry.pseudopotentials import Choice
from torch_prime_sr._geometry.xyz import count_frames
from torch_prime_sr._systems.base import Problem, anchored_path
from torch_prime_sr._systems.built_in import BuiltInSystem
from torch_prime_sr._systems.measurements import for_electrons
from torch_prime_sr._systems.settings import words_of
from torch_prime_sr._systems.units import HARTREE
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, Reference
from torch_prime_sr.hamiltonians._references import published_molecule_level
from torch_prime_sr.models import FermiNet, Psiformer
from torch_prime_sr.models._determinants import DeterminantNetwork
from torch_prime_sr.samplers import ElectronSampler

# Networks that train in reasonable time on two cores, by the most electrons that each is for.
_NETWORKS: dict[str, dict[int, dict[str, int]]] = {
    "ferminet": {
        2: {"width": 16, "pair_width": 8, "layers": 2, "determinants": 2, "steps": 600},
        3: {"width": 32, "pair_width": 8, "layers": 3, "determinants": 4},
        4: {"width": 32, "pair_width": 8, "layers": 3, "determinants": 4, "steps": 1100},
        10: {"width": 64, "pair_width": 8, "layers": 3, "determinants": 8},
        MOST_ELECTRONS: {"width": 128, "pair_width": 16, "layers": 3, "determinants": 8},
    },
    "psiformer": {
        2: {"width": 16, "layers": 2, "heads": 2, "determinants": 2, "steps": 600},
        4: {"width": 32, "layers": 2, "heads": 2, "determinants": 4, "steps": 1100},
        10: {"width": 64, "layers": 2, "heads": 4, "determinants": 8},
        MOST_ELECTRONS: {"width": 128, "layers": 3, "heads": 4, "determinants": 8},
    },
}
# The settings that each model would ignore.
_UNUSED = {"ferminet": ("heads",), "psiformer": ("pair_width", "cusp")}


def _is_file(molecule: str) -> bool:
    return bool(re.search(r"[./\\]", molecule))


def _anchored(molecule: str, folder: Path) -> str:
    return anchored_path(molecule, folder) if _is_file(molecule) else molecule


def _pseudopotentials(text: str | None) -> Choice:
    if text is None or "=" not in text:
        return text
    pairs = [word.split("=") for word in words_of(re.sub(r"\s*=\s*", "=", text))]
    if any(len(pair) != 2 or not all(pair) for pair in pairs):
        raise ValueError(f"ecp must be one name, or pairs such as Si=ccecp,Cl=bfd, got {text!r}.")
    return dict(pairs)


class MoleculeSystem(BuiltInSystem):
    """An atom or molecule with FermiNet or Psiformer, in Hartree. The paper's network is --width 256 --pair-width 16
    --layers 4 --determinants 16 --no-cusp."""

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
    """Pseudopotentials from PySCF: a name such as ccecp for all atoms, or Si=ccecp,Cl=bfd for some elements."""
    model: str = "ferminet"
    """ferminet, psiformer, or your own class as file.py:Class or module:Class."""
    width: PositiveInt | None = None
    """Features of each electron. By default sized for the molecule, as the next four are."""
    pair_width: PositiveInt | None = None
    """Features of each pair of electrons, in ferminet."""
    heads: PositiveInt | None = None
    """Attention heads of psiformer."""
    layers: PositiveInt | None = None
    """Residual layers."""
    determinants: PositiveInt | None = None
    """Determinants in the sum."""
    cusp: bool = True
    """Multiply by a factor with the exact electron-electron cusp."""
    pretrain_steps: NonNegativeInt = 1000
    """Steps of fitting to Hartree-Fock orbitals, which needs PySCF; 0 for none."""
    steps: PositiveInt = 1500
    """Optimizer steps. The default is 600 for one or two electrons, and 1100 for four (or three, with psiformer)."""
    walkers: Annotated[int, Field(ge=2)] = 500
    """Samples in each step."""
    eval_batches: PositiveInt = 800
    """Batches in the final evaluation."""
    clip_scale: Literal["std", "mad"] = "mad"
    """The deviation: standard, or mean absolute."""
    dtype: Literal["float32", "float64"] = "float32"
    """The model's precision."""

    name = "molecule"
    positional = "molecule"
    plot_window = 3000
    built_in_models = tuple(_NETWORKS)
    built_in_settings = ("width", "pair_width", "heads", "layers", "determinants", "cusp", "pretrain_steps")
    hamiltonian_settings = ("molecule", "charge", "multiplicity", "frame", "unit", "ecp")
    derived_settings: ClassVar[Mapping[str, tuple[str, ...]]] = {"multiplicity": ("molecule", "charge")}
    path_settings: ClassVar[Mapping[str, Callable[[str, Path], str]]] = {
        **BuiltInSystem.path_settings,
        "molecule": _anchored,
    }

    @model_validator(mode="after")
    def _settings_are_used(self) -> Self:
        self._refuse_unused(_UNUSED.get(self.model, ()))
        return self

    @classmethod
    def preset_for(cls, preset: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        unused = _UNUSED.get(str(given.get("model")), ())
        return {name: value for name, value in super().preset_for(preset, given).items() if name not in unused}

    @property
    def label(self) -> str:
        return Path(self.molecule).stem

    @property
    def input_files(self) -> dict[str, tuple[Path, str]]:
        return {"molecule": (Path(self.molecule), f"{self.label}.xyz")} if _is_file(self.molecule) else {}

    @property
    def model_identity(self) -> dict[str, Any]:
        shaping = {name: value for name, value in super().model_identity.items() if name != "pretrain_steps"}
        return {
            "system": self.name,
            "charge": self.charge,
            "multiplicity": self.multiplicity,
            "ecp": self.ecp,
        } | shaping

    @property
    def hamiltonian_identity(self) -> dict[str, Any]:
        molecule = self._read()
        cores = [each and each.name for each in molecule.pseudopotentials] or None
        return {"system": self.name, "elements": molecule.symbols, "charge": molecule.charge, "ecp": cores} | {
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

    def build_new(self, device: torch.device) -> Problem:
        if not self._pretrains or find_spec("pyscf") is not None:
            return self.build(device)
        from torch_prime_sr.training._pretrain import PYSCF_HINT

        warnings.warn(f"{PYSCF_HINT} Carrying on without it, which takes many more steps to converge.", stacklevel=2)
        return self.model_copy(update={"pretrain_steps": 0}).build(device)

    def prepare(self, model: nn.Module, device: torch.device) -> None:
        # Imported late, since it loads Lightning, which `--help` should not wait for.
        from torch_prime_sr.training import pretrain

        if self._pretrains and isinstance(model, DeterminantNetwork):
            print("Pretraining on Hartree-Fock orbitals", flush=True)
            try:
                pretrain(model.to(device), self.pretrain_steps, seed=self.seed, level=self.n_below)
            except ImportError as error:
                raise ValueError(f"{error} Or start a new run with --pretrain-steps 0.") from error

    @property
    def _pretrains(self) -> bool:
        return not self.user_code and self.pretrain_steps > 0 and not self.start_from

    def _build(self, device: torch.device) -> Problem:
        molecule = self._read()
        hamiltonian = ElectronicHamiltonian(molecule)
        config = self.with_defaults(
            charge=molecule.charge, multiplicity=molecule.multiplicity, proposals=10, burn_in=1000
        )
        if self.user_code:
            model = self._user_model(molecule=molecule)
            samples = torch.randn(8, molecule.n_electrons, 3, dtype=self._dtype)
            self._try(model, hamiltonian, samples, device)
            if self.orthogonal_to or ("spin" in self.observe and molecule.n_down):
                require_sign(molecule, model, samples, "An overlap" if self.orthogonal_to else "Observing the spin")
        else:
            # Valence electrons share one shell, and are harder to describe than as many in a light atom.
            has_valence_shell = molecule.n_electrons > 2 and any(
                each and each.n_core for each in molecule.pseudopotentials
            )
            count = max(molecule.n_electrons, 5 * has_valence_shell)
            sizes = next(each for most, each in _NETWORKS[self.model].items() if count <= most)
            config = config.with_defaults(**sizes)
            model = config._network(molecule, device)
        moves: Any = {"n_proposals": config.proposals, "burn_in": config.burn_in, "seed": self.seed}
        sampler = ElectronSampler(hamiltonian, self.walkers, **moves)
        atoms = [list(molecule.symbols), molecule.positions.round(decimals=6).tolist()]
        return Problem(config, model, hamiltonian, sampler, HARTREE, for_electrons(hamiltonian), str(molecule), atoms)

    def _network(self, molecule: Molecule, device: torch.device) -> nn.Module:
        sizes: Any = {"width": self.width, "n_layers": self.layers, "n_determinants": self.determinants}
        own: Any = {"n_heads": self.heads} if self.heads else {"pair_width": self.pair_width, "cusp": self.cusp}
        network = partial(Psiformer if self.heads else FermiNet, molecule, **sizes, **own)
        with torch.device("meta"):
            n_parameters = sum(parameter.numel() for parameter in network().parameters())
        per_electron = (8 if self.heads else 2) * sizes["width"] * sizes["n_layers"]
        self.require_memory(n_parameters, molecule.n_electrons * per_electron, device, 1)
        return network(dtype=self._dtype)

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
