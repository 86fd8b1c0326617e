"""What the systems with a built-in Hamiltonian share: the choice between a recipe and a user's model."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator
from torch import Tensor, nn

from torch_prime_sr._devices.precision import with_precision
from torch_prime_sr._systems import user_code
from torch_prime_sr._systems.base import System
from torch_prime_sr._systems.recipes.base import Recipe, Task, recipes_for
from torch_prime_sr._wavefunctions import wavefunction


class BuiltInSystem(System):
    """A subclass also inherits from `model_settings(family)`."""

    dtype: Literal["float32", "float64"] = "float64"
    """The model's precision."""
    model: str
    """The wavefunction."""
    model_args: dict[str, Any] = Field(default_factory=dict)
    """Keywords for your own model class, as key=value or JSON."""

    family: ClassVar[str]
    path_settings: ClassVar[Mapping[str, Callable[[str, Path], str]]] = {
        **System.path_settings,
        "model": user_code.anchored,
    }

    @model_validator(mode="after")
    def _settings_suit_the_model(self) -> Self:
        recipes = recipes_for(self.family)
        if not (self.user_code or self.model in (*recipes, type(self).model_fields["model"].default)):
            raise ValueError(f"model must be {', '.join(recipes)} or file.py:Class, got {self.model!r}")
        if self.model_args and not self.user_code:
            raise ValueError(f"model_args is for your own model class, and {self.model!r} would ignore it")
        return self.without_unused()

    def without_unused(self) -> Self:
        """Return the config, if it sets nothing that its model would ignore. A stored one spells defaults out."""
        for name in self._unused_by(self.model):
            fields = (each.model_fields.get(name) for each in recipes_for(self.family).values())
            if getattr(self, name) in (None, *(each.default for each in fields if each)):
                continue
            if self.user_code:
                raise ValueError(f"{name} is for the built-in models. Pass settings to your own in model_args")
            raise ValueError(f"{name} is not a setting of the model {self.model!r}, which would ignore it")
        return self

    @classmethod
    def _unused_by(cls, model: str) -> list[str]:
        recipes = recipes_for(cls.family)
        own = recipes[model].model_fields if model in recipes else ()
        everything = (name for each in recipes.values() for name in each.model_fields)
        return [name for name in everything if name not in own] if own or ":" in model else []

    @property
    def recipe(self) -> Recipe | None:
        """The built-in model with its settings, or None for a user's or for auto."""
        if (kind := recipes_for(self.family).get(self.model)) is None:
            return None
        return kind(**self.model_dump(include={*kind.model_fields}, exclude_none=True))

    @property
    def user_code(self) -> str | None:
        return self.model if ":" in self.model else None

    @property
    def model_identity(self) -> dict[str, Any]:
        sizes = recipe.model_dump(exclude={*recipe.start_settings}) if (recipe := self.recipe) else {}
        return {"system": self.name, "model": self.model.rpartition(":")[2], **sizes}

    @classmethod
    def preset_for(cls, preset: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in preset.items() if name not in cls._unused_by(str(given.get("model")))}

    def former_defaults(self, version: int) -> dict[str, Any]:
        return super().former_defaults(version) | (self.recipe.former_defaults(version) if self.recipe else {})

    def _model(self, task: Task, offered: Callable[[], dict[str, object]]) -> nn.Module:
        """Follow the recipe, or call the user's class with `model_args` and those of `offered` that it names."""
        if task.config.recipe is not None:
            task.config.recipe.fill_defaults(task)
            return task.config.recipe.build(task)  # type: ignore[no-any-return]
        cure = f"It is called with model_args, and with {' and '.join(offered())} if it has such a parameter."
        model = user_code.call(self.model, user_code.load(self.model), offered(), self.model_args, cure)
        if not isinstance(model, nn.Module):
            raise ValueError(f"The model {self.model} must give a torch.nn.Module, got {type(model).__name__}.")
        return with_precision(model, task.dtype)

    def _try(self, model: nn.Module, task: Task, samples: Tensor) -> None:
        """Check on a few samples that the model is a wavefunction for the Hamiltonian, and that its solve fits."""
        failure = f"The model fails on samples of shape {tuple(samples.shape)}"
        with user_code.explained(self.user_code, failure):
            is_complex = wavefunction.profile(model, samples).is_complex
        task.require_memory(sum(parameter.numel() for parameter in model.parameters()), samples[0].numel(), is_complex)
        with user_code.explained(self.user_code, failure):
            task.hamiltonian.local_energy(model, samples)
