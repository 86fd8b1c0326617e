"""The restricted Boltzmann machines."""

import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from pydantic import PositiveFloat
from torch import nn

from torch_prime_sr._systems.problem import Task
from torch_prime_sr._systems.recipes.backflow import with_signs
from torch_prime_sr._systems.recipes.base import Claim, Recipe, Strength
from torch_prime_sr.models import RBM, SymmetricRBM

# Up to these a projection costs little. It is more accurate in fewer steps, and follows an evolution for longer.
_FEW_RUNGS, _FEW_SYMMETRIES, _FEW_STEPS = 24, 48, 400
# Beyond this the Hamiltonian is not built before the run's memory has been checked.
_MOST_SITES = 10_000


class PlainRecipe(Recipe):
    complex: bool = False
    """Give the RBM complex parameters, which a state with signs needs. projected-rbm always has them, and so has an
    excited state by default."""
    alpha: PositiveFloat = 5.0
    """The RBM's number of hidden units for each site. For symmetric-rbm the default is 256 / sites, kept between 8 and
    16. For projected-rbm it gives 20 units in all, or one for each site if that is more."""

    name = "rbm"
    families: ClassVar[tuple[str, ...]] = ("spins", "bosons", "fermions", "orbitals")
    growing = ("alpha",)

    @classmethod
    def claim(cls, task: Task) -> Claim | None:
        if task.space.is_fermionic:
            return None
        if task.config.run.orthogonal_to:
            return Claim(Strength.ASKED_FOR, "this is an excited state")
        return Claim(Strength.ASKED_FOR, "its settings are given") if task.config.given & {"alpha", "complex"} else None

    @classmethod
    def can_follow(cls, config: Any, sizes: Mapping[str, Any]) -> bool:
        if not super().can_follow(config, sizes):
            return False
        # A real model cannot hold a state with signs.
        is_real = not sizes.get("complex", True) and config.system.crystal.n_sites <= _MOST_SITES
        return not (is_real and config.system.checked_hamiltonian().needs_signs)

    def fill_defaults(self, task: Task) -> None:
        if task.config.run.orthogonal_to:
            task.fill("an excited state changes sign", complex=True)
            if not task.config.complex:
                raise ValueError("An excited state changes sign, which a real RBM cannot. Pass --complex.")

    def build(self, task: Task) -> nn.Module:
        dtype = self._checked_dtype(task, task.space.n_modes)
        rbm = RBM(task.space, self.alpha, dtype, node=bool(task.config.run.orthogonal_to) and not self.is_projected)
        if self.is_projected and not task.space.is_fermionic:
            return task.sectors.projected_rbm(rbm)  # type: ignore[no-any-return]
        return task.sectors.projected(with_signs(task, rbm, True)) if self.is_projected else with_signs(task, rbm)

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

    @classmethod
    def claim(cls, task: Task) -> Claim | None:
        reason = "the ground state is positive, and so has the lattice's symmetry"
        return None if task.space.is_fermionic else Claim(Strength.USUAL, reason)

    def fill_defaults(self, task: Task) -> None:
        super().fill_defaults(task)
        alpha = float(min(max(round(256 / task.space.n_modes), 8), 16))
        task.fill("a filter has one weight for each site, so a smaller lattice needs more filters", alpha=alpha)

    def build(self, task: Task) -> nn.Module:
        dtype = self._checked_dtype(task, 1)
        return with_signs(task, SymmetricRBM(task.hamiltonian.lattice, self.alpha, dtype, space=task.space))


class ProjectedRecipe(PlainRecipe):
    name = "projected-rbm"
    families = ("spins", "bosons", "fermions")
    unprojected = "rbm"

    @classmethod
    def claim(cls, task: Task) -> Claim | None:
        if task.space.is_fermionic:
            return None
        if task.config.names_sector:
            return Claim(Strength.NEEDED, "a sector is named")
        if task.hamiltonian.needs_signs:
            return Claim(Strength.BETTER, "the ground state may change sign")
        if _is_small(task) and len(task.hamiltonian.lattice.symmetries()) <= _FEW_SYMMETRIES:
            return Claim(Strength.BETTER, "the lattice is small enough for a projection to be cheap")
        return None

    def fill_defaults(self, task: Task) -> None:
        if "model" in task.config.reasons and _is_small(task):
            task.fill("a projection converges quickly on a small lattice", steps=_FEW_STEPS)
        task.fill("a projection needs few units, with phases", alpha=max(20 / task.space.n_modes, 1.0), complex=True)
        if not task.config.complex:
            warnings.warn(
                "complex is false, but projected-rbm always has complex parameters, and gets them. Leave the setting "
                "out, or use --model symmetric-rbm for a real model with symmetry.",
                stacklevel=2,
            )
            task.config = task.config.updated(complex=True)


def _is_small(task: Task) -> bool:
    return bool(task.space.n_modes * (len(task.space.values) - 1) <= _FEW_RUNGS)
