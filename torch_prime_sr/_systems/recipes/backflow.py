"""Backflow determinants of lattice fermions."""

from typing import Any, ClassVar, Literal

from pydantic import PositiveInt
from torch import Tensor, nn

from torch_prime_sr._lattices.lattice import Lattice
from torch_prime_sr._systems.recipes.base import Recipe, Task
from torch_prime_sr.models import Backflow

_OPEN_SHELL = (
    "This filling is an open shell. The start breaks the lattice's symmetry and can decide which state training finds, "
    "so the energy may be several percent too high, and densities uneven. Use --model projected-backflow, or compare "
    "other --seed and --orbitals."
)


class BackflowRecipe(Recipe):
    width: PositiveInt = 64
    """Hidden units in each layer of the backflow."""
    determinants: PositiveInt | None = None
    """Terms in the backflow's sum of determinants. By default 1, or 2 for an open shell without a projection."""
    orbitals: Literal["free", "mean-field"] = "free"
    """Where backflow starts. In an open shell, a weak mean field chooses among the free orbitals. projected-backflow
    always starts from the best projected mean field."""

    name = "backflow"
    families: ClassVar[tuple[str, ...]] = ("fermions", "orbitals")
    start_settings = ("orbitals",)

    def build(self, task: Task) -> nn.Module:
        self._require_memory(task)
        orbitals, is_open = task.free_orbitals()
        if self.orbitals == "mean-field" and task.crystal:
            orbitals = task.hamiltonian.mean_field.orbitals()
        task.fill(determinants=1 + is_open)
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
    is_projected = True

    def fill_defaults(self, task: Task) -> None:
        # A sample costs as much as hundreds do without the projection, and tells more.
        task.fill(determinants=1, dtype="float32", walkers=200, steps=250, eval_batches=40)
        task.fill(burn_in=8 * task.space.n_modes)

    def build(self, task: Task) -> nn.Module:
        self._require_memory(task)
        return task.sectors.projected(self._backflow(task, task.sectors.orbitals()))  # type: ignore[no-any-return]
