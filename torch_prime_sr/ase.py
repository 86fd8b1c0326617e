"""A calculator for the Atomic Simulation Environment, which must be installed."""

import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar

import numpy as np

try:
    from ase import units
    from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
    from ase.outputs import Properties
except ImportError as error:
    raise ImportError("PrimeSRCalculator needs ASE: install it with 'pip install ase'.") from error

from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.lifecycle import carry_on, run
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.defaults import refuse_two_lengths
from torch_prime_sr._systems.table import anchored, validate

__all__ = ["PrimeSRCalculator"]

# What the atoms give, and what belongs to one geometry alone.
_NOT_SETTINGS = "molecule", "frame", "unit", "orbitals", "system"
# The properties that a run observes, each with its atomic unit in ASE's units.
_OBSERVED = {"forces": units.Hartree / units.Bohr, "dipole": units.Bohr}


class PrimeSRCalculator(Calculator):  # type: ignore[misc]
    """An ASE calculator of energies (eV), forces (eV/Å) and dipole moments (e·Å) by variational Monte Carlo.

    Each geometry takes one `prime-sr run molecule`, which starts from the previous run's network and walkers if the
    atoms, charge and spin are the same. `results` also holds `energy_error`, `forces_error` and `dipole_error`, one
    standard error each. In a relaxation, keep `fmax` at or above `forces_error`.

    Args:
        settings: Any settings of `prime-sr run molecule`, such as `minutes=2` or `ecp="ccecp"`. Charge and multiplicity
            default to what the atoms state. `out` is the folder that holds the runs, by default `runs`.

    Attributes:
        folder: The folder of the latest run, or None before the first.
    """

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy", "forces", "dipole"]
    discard_results_on_any_change = True

    def __init__(self, **settings: Any) -> None:
        self.folder: Path | None = None
        self._species: object = None
        super().__init__(**settings)

    def set(self, **settings: Any) -> Any:
        """Validate and change the calculator's settings. After a change, the next run trains from scratch."""
        if refused := [name for name in _NOT_SETTINGS if name in settings]:
            raise ValueError(f"{refused[0]} is no setting of the calculator, whose geometries come from the atoms.")
        _config({**self.parameters, **settings, "molecule": "H"})
        if changed := super().set(**settings):
            self._species = None
        return changed

    def calculate(
        self, atoms: Any = None, properties: Sequence[str] = ("energy",), system_changes: Sequence[str] = all_changes
    ) -> None:
        """Fill `results`. A new geometry is trained; more properties of the last geometry need only an evaluation."""
        began, is_new = time.time(), bool(system_changes) or not self.results
        super().calculate(atoms, properties, system_changes)
        observe = [name for name in _OBSERVED if name in properties]
        if is_new or self.folder is None:
            self.results: dict[str, Any] = {}
            self.folder = self._train(observe, began)
        else:
            with (files := RunFolder(self.folder)).locked():
                carry_on(files, files.read_config(observe=observe), began)
        result = RunFolder(self.folder).read_result()
        energy = units.Hartree * result["energy"]
        self.results = {"energy": energy, "free_energy": energy, "energy_error": units.Hartree * result["error"]}
        for name, scale in _OBSERVED.items():
            if found := result.get("observables", {}).get(name):
                self.results |= {
                    name: scale * np.array(found["mean"]),
                    f"{name}_error": scale * np.array(found["error"]),
                }

    def calculate_properties(self, atoms: Any, properties: Sequence[str]) -> Any:
        """Return `properties` for `atoms.get_properties`. Unlike ASE's method, it does not retrain at one geometry."""
        if unknown := [name for name in properties if name not in self.implemented_properties]:
            raise PropertyNotImplementedError(f"{unknown[0]} is not among {', '.join(self.implemented_properties)}.")
        if self.calculation_required(atoms, properties):
            self.calculate(atoms, properties, self.check_state(atoms))
        return self.export_properties()

    def export_properties(self) -> Any:
        """Return the results as ASE's `Properties`, without the error bars, for which ASE has no names."""
        return Properties({name: self.results[name] for name in self.implemented_properties if name in self.results})

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """Return the settings as plain values, which an ASE trajectory or database can store."""
        settings: dict[str, Any] = _plain(super().todict(skip_default))
        return settings

    def check_state(self, atoms: Any, tol: float = 1e-15) -> list[str]:
        """List what has changed in `atoms` since the last calculation, including a charge or spin in `atoms.info`."""
        changes: list[str] = super().check_state(atoms, tol)
        return changes or (["info"] if self._species != _species(self._molecule(atoms)) else [])

    def _molecule(self, atoms: Any) -> Molecule:
        config: Any = _config({**self.parameters, "molecule": "H"})
        return Molecule.from_ase(atoms, config.charge, config.multiplicity, ecp=config.system.pseudopotentials)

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


def _config(settings: dict[str, Any]) -> Config:
    refuse_two_lengths(settings)
    return validate(anchored(_plain(settings), Path()) | {"system": "molecule"})


def _plain(value: Any) -> Any:
    """Turn paths into text, also within lists and mappings."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
