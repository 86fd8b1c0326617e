"""Configs as YAML files."""

from pathlib import Path
from typing import Any

import yaml

from torch_prime_sr._input.text import read_text, typed
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.defaults import CONFIG_VERSION
from torch_prime_sr._systems.table import CONTAINERS, anchored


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
        if name in CONTAINERS and isinstance(value, yaml.CollectionNode):
            settings[name] = _typed_tree(value, path)
            continue
        if not isinstance(value, yaml.ScalarNode):
            raise ValueError(f"{place}: {name!r} must have a single value. Settings are not nested.")
        if value.value == "" and value.style is None:
            raise ValueError(f"{place}: {name!r} has no value. Give one, write null, or remove the line.")
        is_null = value.style is None and value.value.lower() in ("null", "none", "~")
        settings[name] = None if is_null else value.value
    # Files are found from the config, wherever the command is typed.
    return anchored(settings, path.parent)


def _typed_tree(node: yaml.Node, path: Path) -> Any:
    if isinstance(node, yaml.SequenceNode):
        return [_typed_tree(item, path) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        values = {key.value: _typed_tree(value, path) for key, value in node.value}
        if len(values) < len(node.value):
            raise ValueError(f"{path}, line {node.start_mark.line + 1}: a nested key is set twice. Remove one.")
        return values
    return node.value if getattr(node, "style", None) else typed(node.value)


class _Dumper(yaml.SafeDumper):
    """Quotes the text that `typed` would read as something else."""

    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", data, style=None if typed(data) == data else "'")


_Dumper.add_representer(str, _Dumper.represent_str)


def as_yaml(config: Config) -> str:
    """Return every setting, with the format version."""
    values = {"version": CONFIG_VERSION, "system": config.system.name, **config.flat()}
    return yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
