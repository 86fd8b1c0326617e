"""What the systems with a built-in Hamiltonian share: the choice between their own models and a user's."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from torch_prime_sr._runtime import wavefunction
from torch_prime_sr._runtime.precision import with_precision
from torch_prime_sr._systems import user_code
from torch_prime_sr._systems.base import System


class BuiltInSystem(System):
    dtype: Literal["float32", "float64"] = "float64"
    """The model's precision."""
    model: str
    """The wavefunction."""
    model_args: dict[str, Any] = Field(default_factory=dict)
    """Keywords for your own model class, as key=value or JSON."""

    built_in_models: ClassVar[tuple[str, ...]]
    built_in_settings: ClassVar[tuple[str, ...]]
    """Those that only the built-in models read."""
    path_settings: ClassVar[Mapping[str, Callable[[str, Path], str]]] = {
        **System.path_settings,
        "model": user_code.anchored,
    }

    @model_validator(mode="after")
    def _settings_suit_the_model(self) -> Self:
        if self.user_code:
            for name in self.built_in_settings:
                if getattr(self, name) != type(self).model_fields[name].default:
                    raise ValueError(f"{name} is for the built-in models. Pass settings to your own in model_args")
        elif self.model not in self.built_in_models:
            raise ValueError(f"model must be {', '.join(self.built_in_models)} or file.py:Class, got {self.model!r}")
        elif self.model_args:
            raise ValueError(f"model_args is for your own model class, and {self.model!r} would ignore it")
        return self

    def refuse_unused(self, names: tuple[str, ...]) -> None:
        for name in names:
            if getattr(self, name) != type(self).model_fields[name].default:
                raise ValueError(f"{name} is not a setting of the model {self.model!r}, which would ignore it")

    @property
    def user_code(self) -> str | None:
        return self.model if ":" in self.model else None

    @property
    def model_identity(self) -> dict[str, Any]:
        sizes = {} if self.user_code else {name: getattr(self, name) for name in self.built_in_settings}
        return {"system": self.name, "model": self.model.rpartition(":")[2], **sizes}

    @classmethod
    def preset_for(cls, preset: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        unused = cls.built_in_settings if ":" in str(given.get("model")) else ()
        return {name: value for name, value in preset.items() if name not in unused}

    @property
    def _dtype(self) -> torch.dtype:
        return torch.float32 if self.dtype == "float32" else torch.float64

    def _user_model(self, **offered: object) -> nn.Module:
        """Call the user's class with `model_args`, and with those of `offered` that its signature names."""
        cure = f"It is called with model_args, and with {' and '.join(offered)} if it has such a parameter."
        model = user_code.call(self.model, user_code.load(self.model), offered, self.model_args, cure)
        if not isinstance(model, nn.Module):
            raise ValueError(f"The model {self.model} must give a torch.nn.Module, got {type(model).__name__}.")
        return with_precision(model, self._dtype)

    def _try(self, model: nn.Module, hamiltonian: Any, samples: Tensor, device: torch.device) -> None:
        """Check on a few samples that the model is a wavefunction for the Hamiltonian, and that its solve fits."""
        failure = f"The model fails on samples of shape {tuple(samples.shape)}"
        with user_code.explained(self.user_code, failure):
            is_complex = wavefunction.profile(model, samples).is_complex
        n_parameters = sum(parameter.numel() for parameter in model.parameters())
        self.require_memory(n_parameters, samples[0].numel(), device, 2 if is_complex else 1)
        with user_code.explained(self.user_code, failure):
            hamiltonian.local_energy(model, samples)
