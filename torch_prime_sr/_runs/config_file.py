"""Configs as YAML files."""

from pathlib import Path
from typing import Any

import yaml

from torch_prime_sr._runs.config import CONFIG_VERSION, RunConfig
from torch_prime_sr._text import read_text


def read_settings(path: Path) -> dict[str, Any]:
    """Return a file's settings as strings, for the config classes to convert.

    YAML's own conversions are bypassed: they read `010` as 8, `1e-3` as text and the molecule `NO` as false.
    """
    try:
        root = yaml.compose(read_text(path).expandtabs(1), Loader=yaml.SafeLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else path
        raise ValueError(f"{place}: not valid YAML: {getattr(error, 'problem', error)}.") from None
    if not isinstance(root, yaml.MappingNode):
        raise ValueError(f"{path} must hold lines of the form 'key: value', such as 'system: tfi'.")
    settings: dict[str, Any] = {}
    for key, value in root.value:
        name, place = str(key.value).replace("-", "_"), f"{path}, line {key.start_mark.line + 1}"
        if name in settings:
            raise ValueError(f"{place}: {name!r} is set twice. Remove one.")
        if not isinstance(value, yaml.ScalarNode):
            raise ValueError(f"{place}: {name!r} must have a single value. Settings are not nested.")
        if value.value == "" and value.style is None:
            raise ValueError(f"{place}: {name!r} has no value. Give one, write null, or remove the line.")
        is_null = value.style is None and value.value.lower() in ("null", "none", "~")
        settings[name] = None if is_null else value.value
    if "." in (settings.get("molecule") or ""):
        # A geometry file is found from the config, wherever the command is typed.
        settings["molecule"] = str(path.absolute().parent / Path(settings["molecule"]).expanduser())
    return settings


def as_yaml(config: RunConfig) -> str:
    """Return every setting, with the format version."""
    values = {"version": CONFIG_VERSION, "system": config.system, **config.model_dump()}
    return yaml.safe_dump(values, sort_keys=False, allow_unicode=True)
