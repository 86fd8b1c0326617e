"""The table of systems, and the way from typed settings to one of them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import ValidationError

from torch_prime_sr._input.spelling import suggestion
from torch_prime_sr._systems.base import System
from torch_prime_sr._systems.defaults import method_defaults
from torch_prime_sr._systems.recipes.base import named_subclasses

CONFIG_VERSION = 3
SYSTEMS = named_subclasses(System, __name__.rpartition(".")[0])
# The settings that hold several values.
CONTAINERS = {
    name
    for system in SYSTEMS.values()
    for name, field in system.model_fields.items()
    if {list, dict} & set(map(get_origin, (field.annotation, *get_args(field.annotation))))
}


def system_class(system: object) -> type[System]:
    """Return the class for a system's name."""
    if system not in SYSTEMS:
        problem = "No system is named" if system is None else f"Unknown system {system!r}"
        raise ValueError(f"{problem}. Give one of {', '.join(SYSTEMS)}, or 'system:' in a config, or a --preset.")
    return SYSTEMS[str(system)]


def validate(values: Mapping[str, Any]) -> System:
    """Return the config for settings that include `system`, or raise an error that lists what is wrong."""
    settings = dict(values)
    cls = system_class(settings.pop("system", None))
    version = str(settings.pop("version", CONFIG_VERSION))
    if version not in map(str, range(1, CONFIG_VERSION + 1)):
        raise ValueError(
            f"The config has version {version}, and this release reads up to {CONFIG_VERSION}. Upgrade it."
        )
    for key in settings:
        if key not in cls.model_fields:
            raise ValueError(f"Unknown setting {key!r} for {values['system']}. {suggestion(key, cls.model_fields)}")
    try:
        config = cls(**method_defaults(settings) | settings)
    except ValidationError as error:
        problems = {str(problem["loc"][:1]): _describe(problem) for problem in reversed(error.errors())}
        raise ValueError(" ".join(reversed(problems.values()))) from None
    # Later defaults go by what was given.
    config.model_fields_set.intersection_update(settings)
    # A numeric rate is the paper's method, and so keeps the paper's model and sampler too.
    former = config.former_defaults(min(int(version), CONFIG_VERSION if config.lr == "auto" else 2))
    return config if former.keys() <= settings.keys() else validate({"system": cls.name} | former | settings)


def as_begun(config: System, stored: Sequence[Mapping[str, Any]]) -> System:
    """Return `config` with the defaults of an earlier version, if a study with `stored` settings began with those."""
    given = {"system": config.name} | config.model_dump(include=config.model_fields_set)
    for version in range(1, CONFIG_VERSION if stored else 0):
        former = validate(given | {"version": version})
        filled = former.model_dump(include=former.model_fields_set - config.model_fields_set)
        if all(each.get(name, value) == value for each in stored for name, value in filled.items()):
            return former
    return config


def anchored(settings: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return `settings` with their files found from `folder`, whichever system they turn out to be for."""
    finders = {name: find for system in SYSTEMS.values() for name, find in system.path_settings.items()}

    def found(name: str, value: Any) -> Any:
        if name in finders and isinstance(value, list):
            return [each and found(name, str(each)) for each in value]
        return finders[name](value, folder) if name in finders and isinstance(value, str) else value

    return {name: found(name, value) for name, value in settings.items()}


def _describe(problem: Mapping[str, Any]) -> str:
    message = str(problem["msg"]).removeprefix("Value error, ")
    if not problem["loc"]:
        return f"Invalid settings: {message}."
    name = str(problem["loc"][0])
    if name == "lr":
        message = "Input should be auto or a positive number"
    if name == "power":
        message = "Input should be auto, or a number above 0 and at most 2, which samples |psi|^2"
    if problem["type"] == "missing":
        return f"The setting {name!r} is required: pass --{name.replace('_', '-')}."
    return f"Invalid {name} {problem['input']!r}: {message[0].lower()}{message[1:]}."
