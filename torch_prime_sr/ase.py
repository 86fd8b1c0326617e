"""A calculator for the Atomic Simulation Environment, which must be installed."""

import os
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar

import numpy as np

try:
    from ase import units
    from ase.calculators.calculator import Calculator, all_changes
except ImportError as error:
    raise ImportError("PrimeSRCalculator needs ASE: install it with 'pip install ase'.") from error

from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.lifecycle import carry_on, run
from torch_prime_sr._systems.base import System
from torch_prime_sr._systems.defaults import refuse_two_lengths
from torch_prime_sr._systems.table import anchored, validate

__all__ = ["PrimeSRCalculator"]

# What the atoms give, and what belongs to one geometry alone.
_NOT_SETTINGS = "molecule", "frame", "unit", "orbitals", "system"


class PrimeSRCalculator(Calculator):  # type: ignore[misc]
    """Energies in eV and forces in eV/Å, from one `prime-sr run molecule` for each geometry.

    Each run starts from the last one's network and walkers, if it has the same atoms, charge and spin. `results` also
    holds `energy_error` and `forces_error`, one standard error each. Ask a relaxation for no `fmax` below the latter.

    Args:
        settings: Those of `prime-sr run molecule`, such as `minutes=2` or `ecp="ccecp"`. Charge and multiplicity are by
            default what the atoms state. `out` is the folder that holds the runs, by default `runs`.

    Attributes:
        folder: The latest run's.
    """

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy", "forces"]
    discard_results_on_any_change = True

    def __init__(self, **settings: Any) -> None:
        self.folder: Path | None = None
        self._species: object = None
        super().__init__(**settings)

    def set(self, **settings: Any) -> Any:
        """Change settings, if they are valid. The next run then starts afresh."""
        if refused := [name for name in _NOT_SETTINGS if name in settings]:
            raise ValueError(f"{refused[0]} is no setting of the calculator, whose geometries come from the atoms.")
        _config({**self.parameters, **settings, "molecule": "H"})
        if changed := super().set(**settings):
            self._species = None
        return changed

    def calculate(
        self, atoms: Any = None, properties: Sequence[str] = ("energy",), system_changes: Sequence[str] = all_changes
    ) -> None:
        """Train for a new geometry. Forces at the last one take only a new evaluation."""
        began, is_new = time.time(), bool(system_changes) or not self.results
        super().calculate(atoms, properties, system_changes)
        observe = ["forces"] if "forces" in properties else []
        if is_new or self.folder is None:
            self.results: dict[str, Any] = {}
            self.folder = self._train(observe, began)
        else:
            with (files := RunFolder(self.folder)).locked():
                carry_on(files, files.read_config(observe=observe), began)
        result = RunFolder(self.folder).read_result()
        energy = units.Hartree * result["energy"]
        self.results = {"energy": energy, "free_energy": energy, "energy_error": units.Hartree * result["error"]}
        if forces := result.get("observables", {}).get("forces"):
            scale = units.Hartree / units.Bohr
            self.results |= {
                "forces": scale * np.array(forces["mean"]),
                "forces_error": scale * np.array(forces["error"]),
            }

    def check_state(self, atoms: Any, tol: float = 1e-15) -> list[str]:
        """Return what has changed, which includes a charge or a spin in `atoms.info`."""
        changes: list[str] = super().check_state(atoms, tol)
        return changes or (["info"] if self._species != _species(self._molecule(atoms)) else [])

    def _molecule(self, atoms: Any) -> Molecule:
        return Molecule.from_ase(atoms, self.parameters.get("charge"), self.parameters.get("multiplicity"))

    def _train(self, observe: list[str], began: float) -> Path:
        molecule, settings = self._molecule(self.atoms), dict(self.parameters)
        settings |= {"charge": molecule.charge, "multiplicity": molecule.multiplicity, "unit": "bohr"}
        settings["observe"] = [*_config(settings | {"molecule": "H"}).observe, *observe]
        if self._species == _species(molecule):
            settings["start_from"] = self.folder
        root = Path(settings.pop("out", None) or Path(self.directory, "runs")).expanduser()
        with TemporaryDirectory() as scratch:
            file = Path(scratch, f"{self.atoms.get_chemical_formula()}.xyz")
            rows = zip(molecule.symbols, molecule.positions.tolist(), strict=True)
            lines = [len(molecule.symbols), "In Bohr", *(f"{symbol} {x!r} {y!r} {z!r}" for symbol, (x, y, z) in rows)]
            file.write_text("".join(f"{line}\n" for line in lines))
            folder = run(_config(settings | {"molecule": file}), began, root)
        self._species = _species(molecule)
        return folder.path.absolute()


def _species(molecule: Molecule) -> object:
    return molecule.symbols, molecule.charge, molecule.multiplicity


def _config(settings: dict[str, Any]) -> System:
    refuse_two_lengths(settings)
    plain = {name: os.fspath(each) if isinstance(each, os.PathLike) else each for name, each in settings.items()}
    return validate(anchored(plain, Path()) | {"system": "molecule"})
