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
from torch_prime_sr._systems.config import Config, fields_of
from torch_prime_sr._systems.measurements import Measurement, Offers, offers_of
from torch_prime_sr._systems.problem import Problem, RestartData, Task, note_on_bonds
from torch_prime_sr._systems.system import System
from torch_prime_sr._systems.units import HARTREE, MODEL_UNITS, PAULI, SPIN_OPERATORS
from torch_prime_sr._wavefunctions.caveats import caveat_of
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
    """The function's keywords, as key=value or as JSON. It also gets walkers and seed, if it has such parameters."""

    name = "custom"
    positional = "problem"
    path_settings: ClassVar[Mapping[str, Callable[[str, Path], str]]] = {"problem": _anchored}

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
    def varied(cls, settings: Mapping[str, Any], name: str, value: str) -> dict[str, Any] | None:
        if name in fields_of(cls):
            taken = _keywords_of(settings["problem"]) if ":" in str(settings.get("problem")) else ()
            if name in taken and name not in _PASSED_ON:
                raise ValueError(
                    f"{name} is both a setting of the run and a keyword of the function. Rename the keyword."
                )
            return None
        if type(typed(value)) not in (int, float):
            raise ValueError(f"--vary takes numbers, got {value!r}.")
        return {"args": {**(settings.get("args") or {}), name: typed(value)}}

    def quenched(self, problem: Problem, changes: Mapping[str, str]) -> Any:
        args = self.args | {name: typed(value) for name, value in changes.items()}
        other = replace(problem.config, system=Config.of(type(self), dict(self) | {"args": args}).system)
        return other.updated(observe=[]).build(CPU, RestartData(has_folder=True)).hamiltonian

    def build(self, task: Task) -> Problem:
        if task.restart.has_folder:
            return self._parts_of(task.config)
        # A second copy takes the trial, since a user's parts may keep state that nothing restores.
        config, function = task.config, user_code.load(self.problem)
        with torch.random.fork_rng(devices=[]):
            (trial := self._parts_of(config)).check_offers()
            caveat_of(trial.hamiltonian, trial.model, warn=True)
            samples, is_complex = user_parts.try_out(trial, self.problem, user_code.definition_of(function))
        n_parameters, n_walkers = sum(parameter.numel() for parameter in trial.model.parameters()), max(len(samples), 2)
        task.require_memory(n_parameters, samples.configurations[0].numel(), is_complex, n_walkers)
        if samples.kind in ("equal", "importance") and "walkers" in config.given and len(samples) != config.walkers:
            raise ValueError(
                f"walkers is {config.walkers}, but {type(trial.sampler).__name__} gives {len(samples)} samples. Give "
                "the function a parameter walkers, and build the sampler with it."
            )
        with warnings.catch_warnings(action="ignore"):  # The trial has warned already.
            problem = self._parts_of(config)
            caveat_of(problem.hamiltonian, problem.model)
        walkers = self._walkers_for(function, config) or n_walkers
        return replace(problem, config=problem.config.with_defaults("your sampler has so many", walkers=walkers))

    def _walkers_for(self, function: Callable[..., Any], config: Config) -> int | None:
        """Return what the function gets as `walkers`, if it takes that. Its own default holds unless one is set."""
        parameter = _keywords_of(self.problem, function).get("walkers")
        if parameter is None:
            return None
        has_own = isinstance(parameter.default, int) and "walkers" not in config.given
        return int(parameter.default) if has_own else config.sampling.walkers

    def _parts_of(self, config: Config) -> Problem:
        function = user_code.load(self.problem)
        offered = {"walkers": self._walkers_for(function, config), "seed": config.run.seed}
        parts = user_code.call(self.problem, function, offered, self.args, "Give its keywords with --args key=value.")
        place = user_code.definition_of(function)
        model, hamiltonian, sampler, observables = user_parts.checked(parts, self.problem, place, config.run.devices)
        self._adjust(sampler, config)
        plain = getattr(hamiltonian, "unpenalised", hamiltonian)
        unit = HARTREE if isinstance(plain, ElectronicHamiltonian) else MODEL_UNITS
        if isinstance(plain, PauliHamiltonian):
            unit = SPIN_OPERATORS if plain.in_spin_operators else PAULI
        own: Offers = {name: partial(Measurement, each) for name, each in observables.items()}
        config = config.with_defaults("that suits this Hamiltonian", clip_scale="mad" if unit is HARTREE else "std")
        return Problem(config, model, hamiltonian, sampler, unit, {**offers_of(plain), **own}, note_on_bonds(plain))

    def _adjust(self, sampler: object, config: Config) -> None:
        """Pass the settings that were given on to a built-in sampler."""
        for setting, attribute in _SAMPLER_SETTINGS.items():
            given = getattr(config, setting) if setting in config.given else None
            if given is not None and isinstance(sampler, RandomSampler) and attribute in vars(sampler):
                setattr(sampler, attribute, given)
            elif given is not None and setting != "walkers":
                raise ValueError(
                    f"{setting} is for the built-in Markov chains, and {type(sampler).__name__} would ignore it."
                )
        if config.sampling.power is not None:
            if not isinstance(sampler, ChainSampler | DirectSampler):
                raise ValueError(
                    f"power is for the built-in Markov chains, and {type(sampler).__name__} would ignore it."
                )
            sampler.power = config.sampling.power
        if isinstance(sampler, MetropolisSampler):
            # A keyword may be the size of a box, and then another run's walkers may stand outside it.
            sampler.origin += repr(sorted(self.args.items()))
        if isinstance(sampler, RandomSampler) and config.run.seed:
            # The function may have fixed the sampler's seed, and a sweep's runs must not share their random numbers.
            sampler.reseed(config.run.seed)
