"""Pair products, whose start and size a run finds by itself."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, NonNegativeInt, PositiveInt
from torch import nn

from torch_prime_sr._systems.pairs.space import PairSpace
from torch_prime_sr._systems.problem import Task
from torch_prime_sr._systems.recipes.base import Claim, Recipe, Strength, unused_by
from torch_prime_sr._systems.settings import words_of
from torch_prime_sr.models._pairs.layout import spin_counts

# Up to these numbers of sites, a projected RBM or backflow is nearly exact. The ground state of an odd number of spins
# has little symmetry to project on.
_FEW_SPINS, _FEW_ODD_SPINS, _FEW_ELECTRON_SITES, _FEW_SPINS_WITHOUT_SIGNS = 16, 11, 20, 24
# Beyond these an RBM is so much cheaper that it gets further, if it need not learn any signs. Beyond the second number
# even the smallest pair product takes several seconds for a step.
_MOST_SITES_WITHOUT_SIGNS, _MOST_SITES = 100, 400
_STEPS, _EVAL_BATCHES, _BURN_IN_SWEEPS, _WALKERS = 300, 60, 5, 400


def _sides(given: object) -> object:
    return [side for word in words_of(given) for side in word.lower().replace("×", "x").split("x") if side] or None


def _has_pairs(space: Any) -> bool:
    try:
        return bool(spin_counts(space))
    except ValueError:
        return False


class PairProductRecipe(Recipe):
    cell: Annotated[list[PositiveInt] | None, BeforeValidator(_sides)] = None
    """The unit cell over which a pair product's pairs repeat, in primitive cells, as in 2 or 6x2. By default the run
    starts with a small cell, and enlarges it as far as its time allows."""
    filters: NonNegativeInt | None = None
    """The number of filters in the RBM that multiplies a pair product. By default the run adds 8 or 16 if its time
    allows."""
    singlet: bool | None = None
    """Whether the pairs are singlets, which halves their cost but leaves no room for magnetic order. By default the run
    tries both."""
    in_plane: bool | None = None
    """Whether a pair product holds magnetic order in the xy plane, and not pairing. By default the run tries both."""
    antiperiodic: Annotated[list[bool] | None, BeforeValidator(lambda given: words_of(given) or None)] = None
    """Whether the pairs of spins change sign across the boundary of each axis, as in true false. The state is periodic
    either way. By default the run tries both."""

    name = "pair-product"
    families: ClassVar[tuple[str, ...]] = ("spins", "fermions")
    is_searched = True
    growing = ("cell", "filters", "singlet")

    @property
    def is_projected(self) -> bool:
        return True

    @classmethod
    def claim(cls, task: Task) -> Claim | None:
        config, n_sites = task.config, task.space.n_sites
        if any(getattr(config, name) is not None for name in cls.model_fields):
            return Claim(Strength.NEEDED, "its settings are given")
        if config.run.orthogonal_to or config.given & {*unused_by(config.system.family, cls.name)}:
            return None
        if n_sites > _MOST_SITES or not _has_pairs(task.hamiltonian.space):
            return None
        strength = Strength.NEEDED if config.names_sector else Strength.BEST
        if task.space.is_fermionic:
            reason = f"the lattice has more than {_FEW_ELECTRON_SITES} sites, and pairs are cheap to project"
            return Claim(strength, reason) if n_sites > _FEW_ELECTRON_SITES else None
        if task.hamiltonian.needs_signs:
            reason = "the ground state may change sign, which an RBM learns poorly on so many sites"
            return Claim(strength, reason) if n_sites > (_FEW_ODD_SPINS if n_sites % 2 else _FEW_SPINS) else None
        is_antiferromagnet = getattr(task.hamiltonian, "delta", None) == 1 and task.hamiltonian.rotated_sites
        is_planar = task.crystal is not None and len(task.crystal.shape) > 1
        if is_antiferromagnet and is_planar and _FEW_SPINS_WITHOUT_SIGNS < n_sites <= _MOST_SITES_WITHOUT_SIGNS:
            return Claim(strength, "a mean field describes an isotropic antiferromagnet well")
        return None

    @classmethod
    def can_follow(cls, config: Any, sizes: Mapping[str, Any]) -> bool:
        return super().can_follow(config, sizes) and _has_pairs(config.system.checked_hamiltonian().space)

    def fill_defaults(self, task: Task) -> None:
        if task.config.run.orthogonal_to:
            raise ValueError(
                "pair-product reaches an excited state by its quantum numbers, and not by --orthogonal-to. Name them "
                "with --magnetization, --electrons, --wavevector or --spin-parity, or leave --model out."
            )
        if self.in_plane and (self.singlet or task.config.spin_parity):
            raise ValueError("Order in the plane is no singlet, and has no spin parity. Leave out --in-plane or those.")
        reason = "this model is trained already when its last stage begins"
        task.fill(reason, burn_in=_BURN_IN_SWEEPS * task.space.n_modes)
        if task.config.run.start_from:
            task.fill("a sample of a pair product is costly, and has little noise", walkers=_WALKERS)
        if task.config.run.minutes is None:
            task.fill(reason, steps=_STEPS, eval_batches=_EVAL_BATCHES)

    def build(self, task: Task) -> nn.Module:
        spin_counts(task.hamiltonian.space)
        asked = dict(self) | ({"in_plane": False} if task.config.spin_parity or self.singlet else {})
        search = PairSpace(task.hamiltonian, task.sectors, asked, task.dtype)
        if task.config.run.start_from is None:
            task.findings["search_space"] = search
        return search.build(search.first_design())
