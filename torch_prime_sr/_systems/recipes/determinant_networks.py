"""FermiNet and the Psiformer, in sizes that train in reasonable time on two cores."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import nn

from torch_prime_sr._molecules.molecule import MOST_ELECTRONS
from torch_prime_sr._molecules.orbital_source import has_pyscf
from torch_prime_sr._systems.problem import Task
from torch_prime_sr._systems.recipes.base import Claim, Recipe, Strength
from torch_prime_sr.models import FermiNet, Psiformer


def asks_for_ferminet(config: Any) -> bool:
    """Return whether a setting is given that orbital-net does not have."""
    own = config.given & {"pair_width", "layers", "cusp", "pretrain_steps"}
    return any(getattr(config, name) is not None for name in own)


class NetworkRecipe(Recipe):
    width: PositiveInt | None = None
    """The number of features of each electron. By default it suits the molecule, as the network's other sizes do."""
    layers: PositiveInt | None = None
    """The number of residual layers of ferminet or psiformer."""
    determinants: PositiveInt | None = None
    """The number of determinants in the sum."""
    pretrain_steps: NonNegativeInt = 1000
    """The steps in which ferminet or psiformer is first fitted to Hartree-Fock orbitals. Any but 0 need PySCF."""

    families = ("electrons",)
    start_settings = ("pretrain_steps",)
    passes_on_sizes = False
    sizes: ClassVar[dict[int, dict[str, int]]]
    """The defaults, by the most electrons that each is for."""

    def fill_defaults(self, task: Task) -> None:
        molecule = task.hamiltonian.molecule
        # Valence electrons share one shell, and are harder to describe than as many in a light atom.
        has_shell = molecule.n_electrons > 2 and any(each and each.n_core for each in molecule.pseudopotentials)
        sizes = next(row for most, row in self.sizes.items() if max(molecule.n_electrons, 5 * has_shell) <= most)
        task.fill(f"that suits {molecule.n_electrons} electron{'s' * (molecule.n_electrons > 1)}", **sizes)
        if self._pretrains(task.config) and not (task.restart.has_folder or has_pyscf()):
            from torch_prime_sr.training._pretrain import PYSCF_HINT

            warnings.warn(
                f"{PYSCF_HINT} Carrying on without it, which takes many more steps to converge.", stacklevel=2
            )
            task.config = task.config.updated(pretrain_steps=0)

    def within_budget(self, config: Any, n_batches: int) -> tuple[Any, int]:
        if not self._pretrains(config):
            return config, 0
        config = config.with_defaults("time is short", pretrain_steps=min(self.pretrain_steps, n_batches // 4))
        # A step of pretraining has few walkers and no Laplacian.
        return config, config.pretrain_steps // 2

    def prepare(self, config: Any, model: nn.Module, device: torch.device) -> None:
        # Imported late, since it loads Lightning, which an error in the settings should not wait for.
        from torch_prime_sr.training import pretrain

        if self._pretrains(config):
            print("Pretraining on Hartree-Fock orbitals", flush=True)
            network: Any = model.to(device)
            try:
                pretrain(network, self.pretrain_steps, seed=config.run.seed, level=config.run.n_below, progress=True)
            except ImportError as error:
                raise ValueError(f"{error} Or start a new run with --pretrain-steps 0.") from error

    def _pretrains(self, config: Any) -> bool:
        return self.pretrain_steps > 0 and not config.run.start_from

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
    """The number of features of each pair of electrons in ferminet."""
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

    @classmethod
    def claim(cls, task: Task) -> Claim | None:
        if asks_for_ferminet(task.config):
            return Claim(Strength.ASKED_FOR, "its settings are given")
        reason = "Hartree-Fock may not bind a small anion" if has_pyscf() else "orbital-net needs PySCF"
        return Claim(Strength.USUAL, reason)

    @classmethod
    def can_follow(cls, config: Any, sizes: Mapping[str, Any]) -> bool:
        return not (config.orbitals or asks_for_ferminet(config))

    def build(self, task: Task) -> nn.Module:
        return self._built(task, FermiNet, 2, pair_width=self.pair_width, cusp=self.cusp)


class PsiformerRecipe(NetworkRecipe):
    heads: PositiveInt | None = None
    """The number of attention heads of psiformer."""

    name = "psiformer"
    sizes: ClassVar[dict[int, dict[str, int]]] = {
        2: {"width": 16, "layers": 2, "heads": 2, "determinants": 2, "steps": 600},
        4: {"width": 32, "layers": 2, "heads": 2, "determinants": 4, "steps": 1100},
        10: {"width": 64, "layers": 2, "heads": 4, "determinants": 8},
        MOST_ELECTRONS: {"width": 128, "layers": 3, "heads": 4, "determinants": 8},
    }

    def build(self, task: Task) -> nn.Module:
        return self._built(task, Psiformer, 8, n_heads=self.heads)
