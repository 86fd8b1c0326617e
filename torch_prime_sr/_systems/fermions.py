"""What the systems of electrons on a lattice share."""

from collections.abc import Mapping
from typing import Any, ClassVar

from pydantic import NonNegativeInt, PositiveInt, field_validator

from torch_prime_sr._systems.recipes.base import Task, model_settings
from torch_prime_sr._systems.sectors import WithSectors
from torch_prime_sr._systems.settings import words_of
from torch_prime_sr._systems.units import HOPPING
from torch_prime_sr.spaces import Space

# A step under the projection costs the fifth power of the sites.
_MOST_PROJECTED_SITES = 20


class FermionSystem(WithSectors, model_settings("fermions")):  # type: ignore[misc]
    hopping: float = 1.0
    """t."""
    electrons: list[NonNegativeInt] | None = None
    """The numbers with spin up and with spin down, as in 5 5. By default one electron for each site."""
    steps: PositiveInt = 800
    """Optimizer steps. For projected-backflow the default is 250, with 200 walkers."""
    model: str = "auto"
    """auto is projected-backflow up to 20 sites. It is backflow beyond, and with orbitals, determinants, orthogonal_to
    or a numeric lr."""

    energy_unit = HOPPING
    plain_model = "backflow"
    derived_settings: ClassVar[Mapping[str, tuple[str, ...]]] = {
        **WithSectors.derived_settings,
        "electrons": ("lattice",),
        "determinants": ("lattice", "electrons"),
    }

    @field_validator("electrons", mode="before")
    @classmethod
    def _read_counts(cls, given: object) -> object:
        if not (words := words_of(given)):
            return None
        if len(words) != 2:
            raise ValueError("expected two numbers, for spin up and for spin down, such as 5 5")
        return words

    @property
    def model_identity(self) -> dict[str, Any]:
        return super().model_identity | {"electrons": self.electrons}

    def _counts(self, n_sites: int) -> tuple[int, int]:
        n_up, n_down = self.electrons or ((n_sites + 1) // 2, n_sites // 2)
        return n_up, n_down

    def _usual_model(self, task: Task) -> tuple[str, str]:
        if self.model_fields_set & {"orbitals", "determinants"}:
            return "backflow", "its settings are given"
        if task.space.n_sites > _MOST_PROJECTED_SITES:
            return "backflow", f"a projection is slow beyond {_MOST_PROJECTED_SITES} sites"
        return "projected-backflow", "the lattice is small enough to sum over its symmetries"

    def _offered_to_a_model(self, task: Task) -> dict[str, object]:
        n_up, n_down = task.space.totals
        return {"lattice": task.hamiltonian.lattice, "space": task.hamiltonian.space, "n_up": n_up, "n_down": n_down}

    def _found(self, space: Space) -> dict[str, object]:
        return {"electrons": [*space.totals]}
