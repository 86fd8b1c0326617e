"""The choice of a lattice's model, and of its symmetry sector."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal, Self

import torch
from pydantic import NonNegativeInt, field_validator, model_validator
from torch import nn

from torch_prime_sr._systems import user_code
from torch_prime_sr._systems.lattices import OnLattice
from torch_prime_sr._systems.recipes.base import Task, recipes_for
from torch_prime_sr._systems.sector_choice import SectorChoice
from torch_prime_sr._systems.settings import fractions_of
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.spaces import Space

_MOST_SITES = 10_000
# Up to these a projection costs little. It is more accurate in fewer steps, and follows an evolution for longer.
_FEW_RUNGS, _FEW_SYMMETRIES, _FEW_STEPS = 24, 48, 400
SECTOR_SETTINGS = "wavevector", "representation", "spin_parity"


class WithSectors(OnLattice):
    model: str = "auto"
    """auto is projected-rbm where the ground state may change sign or the lattice is small, and else symmetric-rbm.
    It is rbm with alpha, complex, orthogonal_to or a numeric lr."""
    wavevector: list[float] | None = None
    """Seek the lowest level at this wavevector: Cartesian, in units of pi, as in 1 1 or 2/3. For a projected model
    or your own."""
    representation: NonNegativeInt | None = None
    """The same for the rotations and reflections that keep the wavevector. 0 is even under all of them."""
    spin_parity: Literal[1, -1] | None = None
    """The same for turning all spins over. Of these three, the run chooses those that are not given."""

    plain_model: ClassVar[str] = "rbm"
    """The one without symmetry. Its projection is named after it."""

    @classmethod
    def __pydantic_init_subclass__(cls, **_: Any) -> None:
        super().__pydantic_init_subclass__()
        # A stored config holds the sector that was chosen for its own Hamiltonian.
        own = cls.hamiltonian_settings
        within = dict.fromkeys(("representation", "spin_parity"), (*own, "wavevector"))
        cls.derived_settings = {**cls.derived_settings, "wavevector": own, **within}

    @field_validator("wavevector", mode="before")
    @classmethod
    def _read_components(cls, given: object) -> object:
        return fractions_of(given, "in units of pi, such as 1 1/2")

    @field_validator("spin_parity", mode="before")
    @classmethod
    def _read_parity(cls, given: object) -> object:
        return {"1": 1, "+1": 1, "-1": -1}.get(str(given), given)

    @model_validator(mode="after")
    def _settings_are_used(self) -> Self:
        if self._names_sector and self.recipe and not self.recipe.is_projected:
            raise ValueError(
                f"{self.model!r} cannot be given a symmetry sector. Add --model projected-{self.plain_model}, "
                "or set wavevector, representation and spin_parity to null"
            )
        if self.representation is not None and self.wavevector is None and any(self._crystal.wraps):
            raise ValueError("representation is numbered for each wavevector anew. Give the wavevector too")
        return self

    @property
    def model_identity(self) -> dict[str, Any]:
        return super().model_identity | {name: getattr(self, name) for name in SECTOR_SETTINGS}

    @property
    def level_settings(self) -> tuple[str, ...]:
        return *super().level_settings, *SECTOR_SETTINGS

    @property
    def _names_sector(self) -> bool:
        return any(getattr(self, name) is not None for name in SECTOR_SETTINGS)

    @classmethod
    def varied(cls, settings: Mapping[str, Any], name: str, value: str) -> dict[str, Any]:
        is_single = name == "wavevector" and str(settings.get("lattice")).strip().lower().startswith("chain")
        return {name: value} if is_single else super().varied(settings, name, value)

    def value_of(self, name: str) -> Any:
        return self.wavevector[0] if name == "wavevector" and self.wavevector else super().value_of(name)

    def former_defaults(self, version: int) -> dict[str, Any]:
        return super().former_defaults(version) | ({"model": self.plain_model} if version < 3 else {})

    def with_choices_of(self, earlier: Mapping[str, Any]) -> Self:
        recipe = recipes_for(self.family).get(earlier.get("model", ""))
        if recipe is None or self.model not in ("auto", f"projected-{recipe.name}"):
            return self
        sizes = {name: earlier[name] for name in recipe.model_fields if name in earlier}
        if self.model != "auto":
            return self.with_defaults(**{name: each for name, each in sizes.items() if name != "complex"})
        # Only a choice that can hold this state is followed.
        lacks_signs = not sizes.get("complex", True) and self._crystal.n_sites <= _MOST_SITES
        if self.orthogonal_to or self._names_sector or (lacks_signs and self._hamiltonian(self._lattice()).needs_signs):
            return self
        return self.model_copy(update={"model": recipe.name}).with_defaults(**sizes)

    def shared_with(self, theirs: Mapping[str, Any], ours: dict[str, Any]) -> dict[str, Any]:
        # A symmetry may be added to a trained model.
        is_added = theirs.get("model") == self.plain_model or (self.user_code and not theirs.get("wavevector"))
        free = ("complex", *SECTOR_SETTINGS) if is_added and self._names_sector else ()
        shared = {name: each for name, each in super().shared_with(theirs, ours).items() if name not in free}
        return shared | ({"model": shared["model"].removeprefix("projected-")} if free else {})

    def _usual_model(self, task: Task) -> tuple[str, str]:
        """Return the model of a ground state, and the reason for it."""
        if self.model_fields_set & {"alpha", "complex"}:
            return "rbm", "its settings are given"
        if task.hamiltonian.needs_signs:
            return "projected-rbm", "the ground state may change sign"
        if _is_small(task.space) and len(task.hamiltonian.lattice.symmetries()) <= _FEW_SYMMETRIES:
            return "projected-rbm", "the lattice is small enough for a projection to be cheap"
        return "symmetric-rbm", "the ground state is positive, and so has the lattice's symmetry"

    def _choose_model(self, task: Task) -> list[str]:
        if self.model != "auto":
            return []
        task.require_memory(task.space.n_modes, task.space.n_modes**2 // self.walkers)
        task.require_tables(task.space.n_modes)
        if self._names_sector:
            name, reason = f"projected-{self.plain_model}", "a sector is named"
        else:
            name, reason = (
                (self.plain_model, "this is an excited state") if self.orthogonal_to else self._usual_model(task)
            )
        task.config = task.config.model_copy(update={"model": name}).without_unused()
        if name == "projected-rbm" and _is_small(task.space):
            task.fill(steps=_FEW_STEPS)
        is_rotated = getattr(task.hamiltonian, "sign_rule", False)
        rule = "Marshall's, since the lattice is bipartite" if is_rotated else "none"
        return [f"Model: {name}, since {reason}", *[f"Sign rule: {rule}"] * (self.family == "spins")]

    def _model(self, task: Task, offered: Callable[[], dict[str, object]]) -> nn.Module:
        """Project the model on the sector that is given, or that the evidence points to."""
        wavevector = None if self.wavevector is None else [math.pi * each for each in self.wavevector]
        task.make_sectors = lambda: SectorChoice(
            task.hamiltonian, wavevector, self.representation, self.spin_parity, self.seed
        )
        model = super()._model(task, offered)
        if not (self._names_sector or (task.config.recipe and task.config.recipe.is_projected)):
            return model
        sector = task.sectors.sector
        if self.user_code:
            with user_code.explained(self.user_code, "The model fails"), torch.no_grad():
                model, samples = (
                    task.sectors.projected(model),
                    task.hamiltonian.space.random_states(64, dtype=task.dtype),
                )
                vanishes = (wavefunction.evaluate(model, samples).real == -math.inf).all()
            if vanishes:
                raise ValueError(
                    f"The model has no part in the sector ({sector}), since it has another symmetry already, or is "
                    "nearly constant. Name one that suits it, with --wavevector, --representation and --spin-parity."
                )
        is_excited, level, caveat = task.sectors.assess()
        task.hamiltonian.note_symmetry(model, caveat)
        if (ambiguity := task.sectors.ambiguity) and self._names_sector and not task.restart.has_folder:
            if getattr(self, "magnetization", None) is None:
                raise ValueError(f"{ambiguity} Or let the run choose the sector.")
            warnings.warn(ambiguity, stacklevel=2)
        task.fill(
            wavevector=list(sector.wavevector), representation=sector.representation, spin_parity=sector.spin_parity
        )
        task.findings |= {
            "is_excited": is_excited,
            "level": level,
            "choices": [f"Sector: {sector}{task.sectors.reason}", *filter(None, [ambiguity])],
        }
        return model


def _is_small(space: Space) -> bool:
    return space.n_modes * (len(space.values) - 1) <= _FEW_RUNGS
