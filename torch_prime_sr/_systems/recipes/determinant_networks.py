"""FermiNet and the Psiformer, in sizes that train in reasonable time on two cores."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import nn

from torch_prime_sr._molecules.molecule import MOST_ELECTRONS
from torch_prime_sr._systems.recipes.base import Recipe, Task
from torch_prime_sr.models import FermiNet, Psiformer


class NetworkRecipe(Recipe):
    width: PositiveInt | None = None
    """Features of each electron. By default sized for the molecule, as layers, heads and determinants are."""
    layers: PositiveInt | None = None
    """Residual layers."""
    determinants: PositiveInt | None = None
    """Determinants in the sum."""
    pretrain_steps: NonNegativeInt = 1000
    """Steps of fitting to Hartree-Fock orbitals, which needs PySCF; 0 for none."""

    families = ("electrons",)
    start_settings = ("pretrain_steps",)
    sizes: ClassVar[dict[int, dict[str, int]]]
    """The defaults, by the most electrons that each is for."""

    def fill_defaults(self, task: Task) -> None:
        molecule = task.hamiltonian.molecule
        # Valence electrons share one shell, and are harder to describe than as many in a light atom.
        has_shell = molecule.n_electrons > 2 and any(each and each.n_core for each in molecule.pseudopotentials)
        task.fill(**next(each for most, each in self.sizes.items() if max(molecule.n_electrons, 5 * has_shell) <= most))

    def _built(self, task: Task, kind: Callable[..., nn.Module], copies: int, **own: object) -> nn.Module:
        sizes: Any = {"width": self.width, "n_layers": self.layers, "n_determinants": self.determinants}
        network = partial(kind, task.hamiltonian.molecule, **sizes, **own)
        with torch.device("meta"):
            n_parameters = sum(parameter.numel() for parameter in network().parameters())
        task.require_memory(
            n_parameters, task.hamiltonian.molecule.n_electrons * copies * sizes["width"] * sizes["n_layers"]
        )
        return network(dtype=task.dtype)


class FermiNetRecipe(NetworkRecipe):
    pair_width: PositiveInt | None = None
    """Features of each pair of electrons, in ferminet."""
    cusp: bool = True
    """Multiply ferminet by a factor with the exact electron-electron cusp."""

    name = "ferminet"
    sizes: ClassVar[dict[int, dict[str, int]]] = {
        2: {"width": 16, "pair_width": 8, "layers": 2, "determinants": 2, "steps": 600},
        3: {"width": 32, "pair_width": 8, "layers": 3, "determinants": 4},
        4: {"width": 32, "pair_width": 8, "layers": 3, "determinants": 4, "steps": 1100},
        10: {"width": 64, "pair_width": 8, "layers": 3, "determinants": 8},
        MOST_ELECTRONS: {"width": 128, "pair_width": 16, "layers": 3, "determinants": 8},
    }

    def build(self, task: Task) -> nn.Module:
        return self._built(task, FermiNet, 2, pair_width=self.pair_width, cusp=self.cusp)


class PsiformerRecipe(NetworkRecipe):
    heads: PositiveInt | None = None
    """Attention heads of psiformer."""

    name = "psiformer"
    sizes: ClassVar[dict[int, dict[str, int]]] = {
        2: {"width": 16, "layers": 2, "heads": 2, "determinants": 2, "steps": 600},
        4: {"width": 32, "layers": 2, "heads": 2, "determinants": 4, "steps": 1100},
        10: {"width": 64, "layers": 2, "heads": 4, "determinants": 8},
        MOST_ELECTRONS: {"width": 128, "layers": 3, "heads": 4, "determinants": 8},
    }

    def build(self, task: Task) -> nn.Module:
        return self._built(task, Psiformer, 8, n_heads=self.heads)
