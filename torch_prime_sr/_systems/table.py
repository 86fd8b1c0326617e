"""The table of systems, and the way from typed settings to one of them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args, get_origin

from torch_prime_sr._systems.config import SHARED_PATHS, Config, fields_of
from torch_prime_sr._systems.defaults import CONFIG_VERSION, resolve
from torch_prime_sr._systems.recipes.base import named_subclasses
from torch_prime_sr._systems.system import System

SYSTEMS = named_subclasses(System, __name__.rpartition(".")[0])
# The settings that hold several values.
CONTAINERS = {
    name
    for system in SYSTEMS.values()
    for name, field in fields_of(system).items()
    if {list, dict} & set(map(get_origin, (field.annotation, *get_args(field.annotation))))
}


def system_class(system: object) -> type[System]:
    """Return the class for a system's name."""
    if system not in SYSTEMS:
        problem = "No system is named" if system is None else f"Unknown system {system!r}"
        raise ValueError(f"{problem}. Give one of {', '.join(SYSTEMS)}, or 'system:' in a config, or a --preset.")
    return SYSTEMS[str(system)]


def validate(values: Mapping[str, Any]) -> Config:
    """Return the config for settings that include `system`, or raise an error that lists what is wrong."""
    settings = dict(values)
    cls = system_class(settings.pop("system", None))
    version = str(settings.pop("version", CONFIG_VERSION))
    if version not in map(str, range(1, CONFIG_VERSION + 1)):
        raise ValueError(
            f"The config has version {version}, and this release reads up to {CONFIG_VERSION}. Upgrade it."
        )
    return resolve(cls, settings, int(version))


def anchored(settings: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return `settings` with their files found from `folder`, whichever system they turn out to be for."""
    finders = SHARED_PATHS | {name: find for system in SYSTEMS.values() for name, find in system.path_settings.items()}

    def found(name: str, value: Any) -> Any:
        if name in finders and isinstance(value, list):
            return [each and found(name, str(each)) for each in value]
        return finders[name](value, folder) if name in finders and isinstance(value, str) else value

    return {name: found(name, value) for name, value in settings.items()}
