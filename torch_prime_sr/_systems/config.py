"""All settings of a run. To the user they are one flat list, and here they are the parts that they belong to."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Self

import torch
from pydantic import BaseModel, ValidationError

from torch_prime_sr._input.spelling import suggestion
from torch_prime_sr._systems import user_code
from torch_prime_sr._systems.problem import Problem, RestartData, Task
from torch_prime_sr._systems.recipes.base import Recipe, model_settings, recipes_for, unused_by
from torch_prime_sr._systems.settings import Method, ModelSettings, RunSettings, Sampling, SectorSettings
from torch_prime_sr._systems.system import System, anchored_path
from torch_prime_sr._wavefunctions.caveats import caveat_of

SHARED_PATHS = {"start_from": anchored_path, "orthogonal_to": anchored_path, "model": user_code.anchored}
_PARTS = "system", "wavefunction", "sector", "sampling", "method", "run"


def part_classes(system: type[System]) -> dict[str, type[BaseModel]]:
    """Return the class of each part that a system's config has."""
    sampling, sector = (*system.parts, None)[:2]
    classes = system, system.family and model_settings(system.family), sector, sampling, Method, RunSettings
    return {name: cls for name, cls in zip(_PARTS, classes, strict=True) if isinstance(cls, type)}


def fields_of(system: type[System]) -> dict[str, Any]:
    """Return pydantic's description of each setting of a system, by name."""
    return {name: info for cls in part_classes(system).values() for name, info in cls.model_fields.items()}


def default_of(system: type[System], name: str) -> Any:
    return system.defaults.get(name, fields_of(system)[name].get_default())


def derived_settings(system: type[System]) -> Mapping[str, tuple[str, ...]]:
    """Return the settings whose defaults follow from others, each with those others."""
    own = (*system.model_fields,)
    # A stored config holds the sector that was chosen for its own Hamiltonian.
    of_sector = {"wavevector": own, **dict.fromkeys(("representation", "spin_parity"), (*own, "wavevector"))}
    return {**system.derived_settings, **(of_sector if SectorSettings in system.parts else {})}


def preset_for(system: type[System], preset: Mapping[str, Any], model: object) -> dict[str, Any]:
    """Return those of a preset's settings that still apply if the user asks for this `model`."""
    return {name: value for name, value in preset.items() if name not in unused_by(system.family, str(model))}


def varied(system: type[System], settings: Mapping[str, Any], name: str, value: str) -> dict[str, Any]:
    """Return the changes to `settings` that give one point of a scan."""
    if (own := system.varied(settings, name, value)) is not None:
        return own
    kinds = {setting: str(info.annotation) for setting, info in fields_of(system).items() if setting != "minutes"}
    numeric = [setting for setting, kind in kinds.items() if re.search(r"\b(int|float)\b", kind) and "list" not in kind]
    if name not in numeric:
        raise ValueError(
            f"--vary takes a numeric setting of one value, got {name!r}. {system.name} has {', '.join(numeric)}."
        )
    return {name: value}


@dataclass(frozen=True, kw_only=True)
class Config:
    """A run's settings. Any of them can also be read by its flat name, as in `config.alpha`."""

    system: System
    wavefunction: ModelSettings | None = None
    sector: SectorSettings | None = None
    sampling: Sampling
    method: Method
    run: RunSettings
    given: frozenset[str] = field(default=frozenset(), compare=False)
    """The settings that the user typed, or that have been chosen since. Later defaults leave them alone."""
    reasons: Mapping[str, str] = field(default_factory=dict, compare=False)
    """Why each chosen setting has its value, as a clause that follows the word "since"."""

    @classmethod
    def of(cls, system: type[System], values: Mapping[str, Any]) -> Self:
        """Convert and check flat settings, or raise an error that lists what is wrong. Nothing else validates them."""
        for name in (name for name in values if name not in fields_of(system)):
            raise ValueError(f"Unknown setting {name!r} for {system.name}. {suggestion(name, fields_of(system))}")
        parts: dict[str, Any] = {}
        faults: dict[object, str] = {}
        for name, part in part_classes(system).items():
            try:
                parts[name] = part(**{key: value for key, value in values.items() if key in part.model_fields})
            except ValidationError as error:
                for fault in error.errors():
                    faults.setdefault(fault["loc"][:1], _describe(fault))
        if faults:
            raise ValueError(" ".join(faults.values()))
        try:
            return cls(**parts).checked()
        except ValueError as error:
            raise ValueError(f"Invalid settings: {error}.") from None

    def checked(self) -> Self:
        """Return the config, if its parts go together, and it sets nothing that its model would ignore."""
        if self.run.devices > self.sampling.walkers:
            raise ValueError(f"{self.sampling.walkers} walkers cannot be split over {self.run.devices} devices")
        if self.wavefunction is not None:
            self._check_model(self.wavefunction.model, recipes_for(self.system.family))
        self.system.check(self)
        return self

    def _check_model(self, model: str, recipes: Mapping[str, type[Recipe]]) -> None:
        if not (self.user_code or model in (*recipes, default_of(type(self.system), "model"))):
            raise ValueError(f"model must be {', '.join(recipes)} or file.py:Class, got {model!r}")
        if self.model_args and not self.user_code:
            raise ValueError(f"model_args is for your own model class, and {model!r} would ignore it")
        for name in unused_by(self.system.family, model):
            # A stored config spells the defaults out.
            defaults = (recipe.model_fields[name].default for recipe in recipes.values() if name in recipe.model_fields)
            if getattr(self, name) in (None, *defaults):
                continue
            if self.user_code:
                raise ValueError(f"{name} is for the built-in models. Pass settings to your own in model_args")
            raise ValueError(f"{name} is not a setting of the model {model!r}, which would ignore it")
        if self.names_sector and self.recipe and not self.recipe.is_projected:
            projected = " or ".join(name for name, recipe in recipes.items() if recipe.unprojected)
            raise ValueError(
                f"{model!r} cannot be given a symmetry sector. Add --model {projected}, or set wavevector, "
                "representation and spin_parity to null"
            )

    def __getattr__(self, name: str) -> Any:
        for part in () if name.startswith("_") else self._parts.values():
            if name in type(part).model_fields:
                return getattr(part, name)
        raise AttributeError(f"This config has no setting {name!r}.")

    @property
    def _parts(self) -> dict[str, BaseModel]:
        return {name: part for name in _PARTS if (part := vars(self)[name]) is not None}

    def flat(
        self, include: Collection[str] | None = None, mode: Literal["python", "json"] = "python"
    ) -> dict[str, Any]:
        """Return the settings by name: all of them, or those to `include`."""
        values = (pair for part in self._parts.values() for pair in part.model_dump(mode=mode).items())
        return {name: value for name, value in values if include is None or name in include}

    def updated(self, **changes: Any) -> Self:
        """Return the config with other values, which are taken as they are and count as given."""
        parts: dict[str, Any] = {
            name: part.model_copy(update={key: changes[key] for key in changes.keys() & type(part).model_fields})
            for name, part in self._parts.items()
        }
        return replace(self, **parts, given=self.given | changes.keys())

    def with_defaults(self, reason: str, **defaults: Any) -> Self:
        """Fill in those of `defaults` that were not given, or were given as null."""
        used = {
            name: value for name, value in defaults.items() if name not in self.given or getattr(self, name) is None
        }
        changed = [name for name, value in used.items() if value != getattr(self, name)]
        return replace(self.updated(**used), reasons={**self.reasons, **dict.fromkeys(changed, reason)})

    def explained(self) -> list[str]:
        """Return a line for each reason, with the settings that it has decided. The sector has a line of its own."""
        chosen: dict[str, list[str]] = {}
        for name, reason in self.reasons.items():
            if name not in SectorSettings.model_fields:
                chosen.setdefault(reason, []).append(f"{name.replace('_', '-')} {getattr(self, name)}")
        lines = (f"Chosen: {', '.join(settings)}, since {reason}" for reason, settings in chosen.items())
        # The model's line comes first.
        return sorted(
            (re.sub(r"^Chosen: model (?=\S+, since)", "Model: ", line) for line in lines),
            key=lambda line: line[0] != "M",
        )

    @property
    def recipe(self) -> Recipe | None:
        """The built-in model with its settings, or None for a user's own model and for auto."""
        if self.wavefunction is None or (kind := recipes_for(self.system.family).get(self.wavefunction.model)) is None:
            return None
        return kind(**self.wavefunction.model_dump(include={*kind.model_fields}, exclude_none=True))

    @property
    def user_code(self) -> str | None:
        """The user's own `file.py:name` or `module:name`, of the system or of the model, if the run calls one."""
        return self.system.user_code or (self.model if self.wavefunction and ":" in self.model else None)

    @property
    def names_sector(self) -> bool:
        return self.sector is not None and self.sector.is_named

    @property
    def level_settings(self) -> tuple[str, ...]:
        """The names of the settings that change the energy which the run seeks."""
        return *type(self.system).model_fields, *dict(self.sector or {})

    @property
    def model_identity(self) -> dict[str, Any]:
        """What another run must agree on, for its parameters to mean the same here."""
        if self.wavefunction is None:
            return {}
        sizes = recipe.model_dump(exclude={*recipe.start_settings}) if (recipe := self.recipe) else {}
        model = {"model": self.model.rpartition(":")[2], **sizes, **dict(self.sector or {})}
        return {"system": self.system.name, **self.system.model_identity, **model}

    def required_of_start(self, theirs: Mapping[str, Any]) -> dict[str, Any]:
        """Return the part of `model_identity` that a run must share for this one to start from it."""
        ours, free = self.model_identity, self.system.free_to_differ(theirs)
        plain = recipe.unprojected if (recipe := self.recipe) else None
        free = *free, *(recipe.growing if recipe else ())
        # A symmetry may be added to a trained model.
        if self.names_sector and (not theirs.get("wavevector") if self.user_code else theirs.get("model") == plain):
            ours, free = ours | {"model": plain or ours["model"]}, (*free, "complex", *SectorSettings.model_fields)
        return {name: value for name, value in ours.items() if name not in free}

    @property
    def path_settings(self) -> set[str]:
        """The settings that may name a file."""
        return {*SHARED_PATHS, *self.system.path_settings}

    @property
    def input_files(self) -> dict[str, dict[Path, str]]:
        """The files that a run's folder keeps a copy of, by setting, each with the name of that copy."""
        return self.system.input_files(self)

    def with_files_as(self, name_of: Callable[[Path, str], str]) -> dict[str, str]:
        """Return the settings that have input files, with what `name_of(file, name of its copy)` gives for each."""
        settings = {setting: getattr(self, setting) for setting in self.input_files}
        for setting, files in self.input_files.items():
            for source, name in files.items():
                settings[setting] = settings[setting].replace(str(source), name_of(source, name))
        return settings

    def value_of(self, name: str) -> Any:
        """Return the value that a scan has given to a setting, or to a keyword of the user's own problem."""
        value = getattr(self, name) if name in fields_of(type(self.system)) else self.args[name]
        return value[0] if name == "wavevector" and value else value

    def build(self, device: torch.device, restart: RestartData | None = None) -> Problem:
        """Build the parts on the CPU, after checking that they fit `device`. Torch's generator is left as it was."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.run.seed)
            problem = self.system.build(Task(self, device, restart or RestartData()))
        problem.check_offers()
        caveat_of(problem.hamiltonian, problem.model, warn=True)
        return problem


def _describe(fault: Mapping[str, Any]) -> str:
    message = str(fault["msg"]).removeprefix("Value error, ")
    if not fault["loc"]:
        return f"Invalid settings: {message}."
    name = str(fault["loc"][0])
    if name == "lr":
        message = "Input should be auto or a positive number"
    if name == "power":
        message = "Input should be auto, or a number above 0 and at most 2, which samples |psi|^2"
    if fault["type"] == "missing":
        return f"The setting {name!r} is required: pass --{name.replace('_', '-')}."
    return f"Invalid {name} {fault['input']!r}: {message[0].lower()}{message[1:]}."
