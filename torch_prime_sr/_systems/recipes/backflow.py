"""Backflow determinants of lattice fermions."""

import math
from dataclasses import replace
from typing import Any, ClassVar, Literal

from pydantic import PositiveInt
from torch import Tensor, nn

from torch_prime_sr._lattices.hopping import free_orbitals
from torch_prime_sr._lattices.lattice import Lattice
from torch_prime_sr._systems.problem import Task
from torch_prime_sr._systems.recipes.base import Claim, Recipe, Strength
from torch_prime_sr.models import Backflow, SlaterProduct

# In units of the hopping.
_WEAK_FIELD = 0.5
# A step under the projection costs the fifth power of the sites.
_MOST_PROJECTED_SITES = 20
_OPEN_SHELL = (
    "This filling is an open shell. The start breaks the lattice's symmetry and can decide which state training finds, "
    "so the energy may be several percent too high, and densities uneven. Use --model projected-backflow, or compare "
    "other --seed and --orbitals."
)


def first_orbitals(task: Task) -> tuple[list[Tensor], bool]:
    """Return each spin's free orbitals, and whether a shell is left open. A weak mean field then chooses among them."""
    if task.orbitals is not None:
        return task.orbitals, False
    mean = task.hamiltonian.mean_field
    orbitals, is_open = free_orbitals(mean.matrix, mean.n_particles)
    weak = math.copysign(_WEAK_FIELD * task.hamiltonian.hopping, mean.interaction)
    return (replace(mean, interaction=weak).orbitals() if is_open else orbitals), is_open


def with_signs(task: Task, model: nn.Module, is_projected: bool = False) -> nn.Module:
    """Return a model of spins or bosons as it is, and for fermions times a determinant."""
    if not task.space.is_fermionic:
        return model
    return SlaterProduct(task.space, task.sectors.orbitals() if is_projected else first_orbitals(task)[0], model)


class BackflowRecipe(Recipe):
    width: PositiveInt = 64
    """For backflow, this is the number of hidden units in each layer, by default 64."""
    determinants: PositiveInt | None = None
    """The number of determinants in the backflow's sum. By default 1, or 2 for an open shell without a projection."""
    orbitals: Literal["free", "mean-field"] = "free"
    """The orbitals that backflow starts from. In an open shell, a weak mean field chooses among the free ones.
    projected-backflow always starts from the best projected mean field."""

    name = "backflow"
    families: ClassVar[tuple[str, ...]] = ("fermions", "orbitals")
    start_settings = ("orbitals",)

    @classmethod
    def claim(cls, task: Task) -> Claim | None:
        if task.config.run.orthogonal_to:
            return Claim(Strength.ASKED_FOR, "this is an excited state")
        if task.config.given & {"orbitals", "determinants"}:
            return Claim(Strength.ASKED_FOR, "its settings are given")
        return Claim(Strength.USUAL, f"a projection is slow beyond {_MOST_PROJECTED_SITES} sites")

    def build(self, task: Task) -> nn.Module:
        self._require_memory(task)
        orbitals, is_open = first_orbitals(task)
        if self.orbitals == "mean-field" and task.crystal:
            orbitals = task.hamiltonian.mean_field.orbitals()
        task.fill(f"the highest free level is {'partly filled' if is_open else 'full'}", determinants=1 + is_open)
        task.findings["own_caveat"] = _OPEN_SHELL if is_open else None
        return self._backflow(task, orbitals)

    def _require_memory(self, task: Task) -> None:
        n_entries = (self.determinants or 2) * task.space.n_sites * sum(task.space.totals)
        task.require_memory(self.width * n_entries + task.space.n_sites**2, 2 * n_entries + 4 * task.space.n_sites)

    def _backflow(self, task: Task, orbitals: list[Tensor]) -> Backflow:
        sizes: Any = *task.space.totals, self.width, task.config.determinants
        lattice = task.hamiltonian.lattice or Lattice(task.space.n_sites, [])
        return Backflow(lattice, *sizes, orbitals=orbitals, dtype=task.dtype)


class ProjectedBackflowRecipe(BackflowRecipe):
    name = "projected-backflow"
    families = ("fermions",)
    unprojected = "backflow"

    @classmethod
    def claim(cls, task: Task) -> Claim | None:
        if task.config.names_sector:
            return Claim(Strength.NEEDED, "a sector is named")
        is_small = task.space.n_sites <= _MOST_PROJECTED_SITES
        return Claim(Strength.BETTER, "the lattice is small enough to sum over its symmetries") if is_small else None

    def fill_defaults(self, task: Task) -> None:
        reason = "a projected sample costs as much as hundreds of plain ones, and tells more"
        task.fill(reason, determinants=1, dtype="float32", walkers=200, steps=250, eval_batches=40)
        task.fill(reason, burn_in=8 * task.space.n_modes)

    def build(self, task: Task) -> nn.Module:
        self._require_memory(task)
        return task.sectors.projected(self._backflow(task, task.sectors.orbitals()))  # type: ignore[no-any-return]
