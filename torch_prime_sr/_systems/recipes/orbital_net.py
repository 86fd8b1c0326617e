"""OrbitalNet, and the mean field that it starts from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from pydantic import PositiveInt
from torch import nn

from torch_prime_sr._molecules.mean_field import hartree_fock_energy
from torch_prime_sr._molecules.molecule import MOST_ELECTRONS
from torch_prime_sr._molecules.orbital_source import has_pyscf, orbitals_of
from torch_prime_sr._molecules.orbitals import FittedOrbitals, signature
from torch_prime_sr._systems.orbital_net_space import WIDTHS, OrbitalNetSpace, has_time_to_grow, n_parameters
from torch_prime_sr._systems.problem import Task
from torch_prime_sr._systems.recipes.base import Claim, Recipe, Strength
from torch_prime_sr._systems.recipes.determinant_networks import FermiNetRecipe
from torch_prime_sr.models._orbital_net.growth import carried_over
from torch_prime_sr.models._orbital_net.model import is_usually_dense, usual_determinants

_FEW_ELECTRONS, _USUAL = 4, "that is usual for orbital-net"
# By the most electrons that each is for. With few, a step is mostly its solve, which grows as the walkers' square.
_SIZES = {
    1: {"walkers": 256, "steps": 300, "eval_batches": 400},
    2: {"walkers": 512, "steps": 600},
    _FEW_ELECTRONS: {"walkers": 512, "steps": 2000},
    MOST_ELECTRONS: {"walkers": 1024, "steps": 2000},
}


class OrbitalNetRecipe(Recipe):
    width: PositiveInt | None = None
    """For orbital-net the default is 32, and a run with many minutes grows from there."""
    determinants: PositiveInt | None = None
    """For orbital-net the default follows from the width and the mean field."""
    dense: bool | None = None
    """Whether each of orbital-net's determinants joins both spins. By default that suits the molecule."""
    orbitals: str | None = None
    """A PySCF checkpoint file, whose mean field orbital-net starts from. By default one is computed."""

    name = "orbital-net"
    families = ("electrons",)
    start_settings = ("orbitals",)
    passes_on_sizes = False
    # For a given time, a run ends lowest with about as many steps as walkers.
    wanted_steps = 600
    growing = ("width", "determinants", "dense")

    @classmethod
    def claim(cls, task: Task) -> Claim | None:
        if task.config.orbitals or task.config.dense is not None:
            return Claim(Strength.NEEDED, "its settings are given")
        molecule = task.hamiltonian.molecule
        is_small_anion = molecule.charge < 0 and molecule.n_electrons <= _FEW_ELECTRONS
        return Claim(Strength.BETTER, "it learns fastest") if has_pyscf() and not is_small_anion else None

    @classmethod
    def can_follow(cls, config: Any, sizes: Mapping[str, Any]) -> bool:
        return FermiNetRecipe.can_follow(config, sizes)

    @classmethod
    def inherited(cls, earlier: Mapping[str, Any]) -> dict[str, Any]:
        """Keep the form, which was products before it had a setting, and a width that the default could not hold."""
        width = earlier.get("width") or 0
        found = {"dense": earlier.get("dense", False), "width": width if width > WIDTHS[0] else None}
        return {name: value for name, value in found.items() if value is not None}

    def fill_defaults(self, task: Task) -> None:
        n_electrons = task.hamiltonian.molecule.n_electrons
        if not self._grows(task):
            sizes = next(row for most, row in _SIZES.items() if n_electrons <= most)
            task.fill(f"that suits {n_electrons} electron{'s' * (n_electrons > 1)}", **sizes)
            task.fill(_USUAL, width=WIDTHS[0])
        task.fill(_USUAL, proposals=20, burn_in=300)

    def build(self, task: Task) -> nn.Module:
        molecule, width = task.hamiltonian.molecule, self.width or WIDTHS[0]
        task.require_memory(n_parameters(molecule, width, self.determinants or 1), 4 * width * molecule.n_electrons)
        orbitals = task.findings["orbitals"] = self._mean_field(task)
        dense = is_usually_dense(molecule, orbitals) if self.dense is None else self.dense
        n_determinants = self.determinants or usual_determinants(molecule, width, orbitals, dense)
        task.fill("that suits the width and the mean field", determinants=n_determinants, dense=dense)
        space = OrbitalNetSpace(task.hamiltonian, orbitals, n_determinants, dense, task.dtype)
        if self.width is None:
            task.findings["search_space"] = space
        return space.build({"width": width})

    def _grows(self, task: Task) -> bool:
        """Return whether the width and the walkers are left to stages. Those train with `lr="auto"`, from scratch."""
        run, molecule = task.config.run, task.hamiltonian.molecule
        if self.width or task.restart.has_stages:
            return not self.width
        is_plain = task.config.method.lr == "auto" and not (run.start_from or run.orthogonal_to)
        seconds = 60 * (run.minutes or 0) * (run.threads or torch.get_num_threads())
        return is_plain and molecule.n_electrons > _FEW_ELECTRONS and has_time_to_grow(molecule, seconds)

    def adapted(self, model: Any, saved: dict[str, Any]) -> tuple[dict[str, Any], str]:
        parameters, has_backflow = carried_over(model, saved)
        return parameters, "" if has_backflow else ", but with a new backflow, since the determinants are others"

    def _mean_field(self, task: Task) -> FittedOrbitals:
        molecule, start, n_below = task.hamiltonian.molecule, task.restart.start_orbitals, task.config.run.n_below
        goes_on = start and start.molecule == signature(molecule) and not (self.orbitals or n_below)
        given = task.restart.orbitals or (start if goes_on else self.orbitals)
        try:
            found = orbitals_of(molecule, given, n_below, start, self.determinants, task.config.total_spin != "free")
        except ImportError as error:
            raise ValueError(f"{error} Or use --model ferminet.") from error
        if not isinstance(given, str):
            return found
        # A small basis would flatter the run.
        lowest = min(found.hartree_fock_energy, hartree_fock_energy(molecule))
        return replace(found, hartree_fock_energy=lowest)
