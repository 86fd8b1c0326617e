"""`prime-sr run custom`."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import torch
from pydantic import Field, field_validator

from torch_prime_sr._devices import CPU
from torch_prime_sr._input.text import typed
from torch_prime_sr._systems import user_code, user_parts
from torch_prime_sr._systems.base import Problem, RestartData, System, note_on_bonds
from torch_prime_sr._systems.measurements import Measurement, Offers, offers_of
from torch_prime_sr._systems.units import HARTREE, MODEL_UNITS, PAULI, SPIN_OPERATORS
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, PauliHamiltonian
from torch_prime_sr.samplers import DirectSampler, MetropolisSampler
from torch_prime_sr.samplers._base import RandomSampler
from torch_prime_sr.samplers._chain import ChainSampler

# The settings that the built-in samplers take, and their names there.
_SAMPLER_SETTINGS = {"walkers": "n_walkers", "proposals": "n_proposals", "burn_in": "burn_in"}
# The settings that the function gets, if it has such parameters.
_PASSED_ON = ("walkers", "seed")


def _keywords_of(problem: str, function: Callable[..., Any] | None = None) -> Mapping[str, inspect.Parameter]:
    function = function or user_code.load(problem)
    with user_code.explained(problem, f"Could not call {problem}"):
        return inspect.signature(function).parameters


def _anchored(problem: str, folder: Path) -> str:
    return user_code.anchored(f"{problem}:build" if problem.endswith(".py") else problem, folder)


class CustomSystem(System):
    """Your own problem: a function that returns (model, hamiltonian, sampler), and if you like a dict of observables.
    --walkers, --proposals, --burn-in and --power change a built-in sampler, which otherwise stays as it was made."""

    problem: str
    """The function, as file.py:build or module:build. It may follow the word custom directly."""
    args: dict[str, Any] = Field(default_factory=dict)
    """Keywords for the function, as key=value or JSON. It also gets walkers and seed, if it has such parameters."""

    name = "custom"
    positional = "problem"
    hamiltonian_settings = ("problem", "args")
    path_settings: ClassVar[Mapping[str, Callable[[str, Path], str]]] = {**System.path_settings, "problem": _anchored}

    @field_validator("problem")
    @classmethod
    def _names_a_function(cls, text: str) -> str:
        if not all(text.rpartition(":")):
            raise ValueError("expected file.py:function or module:function")
        return text

    @field_validator("args")
    @classmethod
    def _has_no_setting(cls, args: dict[str, Any]) -> dict[str, Any]:
        if both := args.keys() & _PASSED_ON:
            raise ValueError(f"give {min(both)} as --{min(both)}, which is passed on to the function")
        return args

    @property
    def label(self) -> str:
        return Path(self.problem.rpartition(":")[0]).name.removesuffix(".py")

    @property
    def user_code(self) -> str:
        return self.problem

    @classmethod
    def varied(cls, settings: Mapping[str, Any], name: str, value: str) -> dict[str, Any]:
        if name in cls.model_fields:
            taken = _keywords_of(settings["problem"]) if ":" in str(settings.get("problem")) else ()
            if name in taken and name not in _PASSED_ON:
                raise ValueError(
                    f"{name} is both a setting of the run and a keyword of the function. Rename the keyword."
                )
            return super().varied(settings, name, value)
        if type(typed(value)) not in (int, float):
            raise ValueError(f"--vary takes numbers, got {value!r}.")
        return {"args": {**(settings.get("args") or {}), name: typed(value)}}

    def quenched(self, problem: Problem, changes: Mapping[str, str]) -> Any:
        other = self.changed(
            {"args": self.args | {name: typed(value) for name, value in changes.items()}, "observe": []}
        )
        return other.build(CPU).hamiltonian

    def value_of(self, name: str) -> Any:
        return super().value_of(name) if name in type(self).model_fields else self.args[name]

    def build_new(self, device: torch.device, restart: RestartData) -> Problem:
        # A second copy takes the trial, since a user's parts may keep state that nothing restores.
        trial, function = self.build(device), user_code.load(self.problem)
        with torch.random.fork_rng(devices=[]):
            samples, is_complex = user_parts.try_out(trial, self.problem, user_code.definition_of(function))
        n_parameters = sum(parameter.numel() for parameter in trial.model.parameters())
        sized = self.model_copy(update={"walkers": max(len(samples), 2)})
        sized.require_memory(n_parameters, samples.configurations[0].numel(), device, 2 if is_complex else 1)
        if (
            samples.kind in ("equal", "importance")
            and "walkers" in self.model_fields_set
            and len(samples) != self.walkers
        ):
            raise ValueError(
                f"walkers is {self.walkers}, but {type(trial.sampler).__name__} gives {len(samples)} samples. Give the "
                "function a parameter walkers, and build the sampler with it."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The trial has warned already.
            problem = self.build(device)
        return replace(
            problem, config=problem.config.with_defaults(walkers=self._walkers_for(function) or sized.walkers)
        )

    def _walkers_for(self, function: Callable[..., Any]) -> int | None:
        """Return what the function gets as `walkers`, if it takes that. Its own default holds unless one is set."""
        parameter = _keywords_of(self.problem, function).get("walkers")
        if parameter is None:
            return None
        has_own = isinstance(parameter.default, int) and "walkers" not in self.model_fields_set
        return int(parameter.default) if has_own else self.walkers

    def _build(self, device: torch.device, restart: RestartData) -> Problem:
        function = user_code.load(self.problem)
        offered = {"walkers": self._walkers_for(function), "seed": self.seed}
        parts = user_code.call(self.problem, function, offered, self.args, "Give its keywords with --args key=value.")
        place = user_code.definition_of(function)
        model, hamiltonian, sampler, observables = user_parts.checked(parts, self.problem, place, self.devices)
        self._adjust(sampler)
        plain = getattr(hamiltonian, "unpenalised", hamiltonian)
        unit = HARTREE if isinstance(plain, ElectronicHamiltonian) else MODEL_UNITS
        if isinstance(plain, PauliHamiltonian):
            unit = SPIN_OPERATORS if plain.in_spin_operators else PAULI
        own: Offers = {name: partial(Measurement, each) for name, each in observables.items()}
        config = self.with_defaults(clip_scale="mad" if unit is HARTREE else "std")
        return Problem(config, model, hamiltonian, sampler, unit, {**offers_of(plain), **own}, note_on_bonds(plain))

    def _adjust(self, sampler: object) -> None:
        """Pass the settings that were given on to a built-in sampler."""
        for setting, attribute in _SAMPLER_SETTINGS.items():
            given = getattr(self, setting) if setting in self.model_fields_set else None
            if given is not None and isinstance(sampler, RandomSampler) and attribute in vars(sampler):
                setattr(sampler, attribute, given)
            elif given is not None and setting != "walkers":
                raise ValueError(
                    f"{setting} is for the built-in Markov chains, and {type(sampler).__name__} would ignore it."
                )
        if self.power is not None:
            if not isinstance(sampler, ChainSampler | DirectSampler):
                raise ValueError(
                    f"power is for the built-in Markov chains, and {type(sampler).__name__} would ignore it."
                )
            sampler.power = self.power
        if isinstance(sampler, MetropolisSampler):
            # A keyword may be the size of a box, and then another run's walkers may stand outside it.
            sampler.origin += repr(sorted(self.args.items()))
        if isinstance(sampler, RandomSampler) and self.seed:
            # The function may have fixed the sampler's seed, and a sweep's runs must not share their random numbers.
            sampler.reseed(self.seed)
