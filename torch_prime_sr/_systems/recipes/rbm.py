"""The restricted Boltzmann machines."""

import warnings
from typing import Any, ClassVar

import torch
from pydantic import PositiveFloat
from torch import nn

from torch_prime_sr._systems.recipes.base import Recipe, Task
from torch_prime_sr.models import RBM, SymmetricRBM


class PlainRecipe(Recipe):
    complex: bool = False
    """Give the RBM complex parameters, which a state with signs needs. projected-rbm always has them, and an
    excited state by default."""
    alpha: PositiveFloat = 5.0
    """Hidden units for each site. For symmetric-rbm the default is 256 / sites, kept between 8 and 16. For
    projected-rbm it gives 20 units, or one for each site if that is more."""

    name = "rbm"
    families: ClassVar[tuple[str, ...]] = ("spins", "bosons", "fermions", "orbitals")

    def fill_defaults(self, task: Task) -> None:
        if task.config.orthogonal_to:
            task.fill(complex=True)
            if not task.config.complex:
                raise ValueError("An excited state changes sign, which a real RBM cannot. Pass --complex.")

    def build(self, task: Task) -> nn.Module:
        dtype = self._checked_dtype(task, task.space.n_modes)
        rbm = RBM(task.space, self.alpha, dtype, node=bool(task.config.orthogonal_to) and not self.is_projected)
        if self.is_projected and not task.space.is_fermionic:
            return task.sectors.projected_rbm(rbm)  # type: ignore[no-any-return]
        return task.sectors.projected(task.with_signs(rbm)) if self.is_projected else task.with_signs(rbm)

    def _checked_dtype(self, task: Task, weights_per_unit: int) -> torch.dtype:
        n_modes, n_hidden = task.space.n_modes, round(self.alpha * task.space.n_modes)
        # The tables of weights count as if they were spread over the walkers.
        per_walker = 2 * (n_modes + n_hidden) + 8 * n_modes * n_hidden // task.config.walkers
        task.require_memory(n_hidden * weights_per_unit, per_walker, self.complex)
        task.require_tables(n_hidden)
        return task.dtype.to_complex() if self.complex else task.dtype


class SymmetricRecipe(PlainRecipe):
    name = "symmetric-rbm"
    families = ("spins", "bosons", "fermions")

    def fill_defaults(self, task: Task) -> None:
        super().fill_defaults(task)
        # A filter has one weight for each site, so a small lattice needs more of them.
        task.fill(alpha=float(min(max(round(256 / task.space.n_modes), 8), 16)))

    def build(self, task: Task) -> nn.Module:
        dtype = self._checked_dtype(task, 1)
        return task.with_signs(SymmetricRBM(task.hamiltonian.lattice, self.alpha, dtype, space=task.space))

    def former_defaults(self, version: int) -> dict[str, Any]:
        if version > 1:
            return {}
        return (
            {"alpha": 16.0, "damping": 0.05, "steps": 1500} if self.complex else {"alpha": 8.0, "norm_constraint": 3e-4}
        )


class ProjectedRecipe(PlainRecipe):
    name = "projected-rbm"
    families = ("spins", "bosons", "fermions")
    is_projected = True

    def fill_defaults(self, task: Task) -> None:
        task.fill(alpha=max(20 / task.space.n_modes, 1.0), complex=True)
        if not task.config.complex:
            warnings.warn(
                "complex is false, but projected-rbm always has complex parameters, and gets them. Leave the setting "
                "out, or use --model symmetric-rbm for a real model with symmetry.",
                stacklevel=2,
            )
            task.config = task.config.model_copy(update={"complex": True})
