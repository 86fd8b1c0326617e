"""From the words after `prime-sr run`, `sweep` or `scan` to a config."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_prime_sr._cli.flags import AXES, answer_without_system, parsed_settings, split_words
from torch_prime_sr._optim.settings import DEFAULT_LR
from torch_prime_sr._runs.config_file import read_settings
from torch_prime_sr._studies.grid import Grid
from torch_prime_sr._studies.presets import find_preset
from torch_prime_sr._studies.sizes import check_crystals, scanned_crystal
from torch_prime_sr._systems.config import Config, derived_settings, preset_for, varied
from torch_prime_sr._systems.defaults import overridden, refuse_two_lengths
from torch_prime_sr._systems.system import System
from torch_prime_sr._systems.table import SYSTEMS, anchored, system_class, validate


def run_config(words: Sequence[str]) -> Config:
    """Combine the defaults, a preset, a config file and flags, in rising order of priority."""
    given, flags = split_words("run", words)
    if given.preset and find_preset(given.preset).grid:
        raise ValueError(f"{given.preset} is a sweep. Start it with 'prime-sr sweep --preset {given.preset}'.")
    in_file = read_settings(given.config) if given.config else {}
    return validate(overridden(*_settings_and_flags("run", given.preset, in_file, flags)))


def sweep_options(words: Sequence[str]) -> dict[str, Any]:
    """Return the arguments of a sweep: its config, its grid, a name for its folder, and any reference."""
    given, flags = split_words("sweep", words)
    in_file = read_settings(given.config) if given.config else {}
    settings, overrides = _settings_and_flags("sweep", given.preset, in_file, flags)
    if str(overrides.get("max_recoveries", 0)) != "0":
        raise ValueError("A sweep turns recovery off, so that it cannot hide a divergence. Remove --max-recoveries.")

    axes = dict(find_preset(given.preset).grid) if given.preset else {}
    for axis, (setting, _) in AXES.items():
        if axis in axes and in_file.get(setting) is not None:
            axes[axis] = [settings.pop(setting)]
        values = [value for word in getattr(given, axis) or () for value in word.split(",") if value]
        if values and setting in overrides:
            raise ValueError(f"--{setting} and --{axis} contradict each other. Give one of them.")
        if setting in overrides and (axis in axes or setting != "momentum"):
            values = [overrides.pop(setting)]
        if values:
            axes[axis] = values
    if given.momenta and "spring" not in axes.get("optimizers", ["spring"]):
        raise ValueError("--momenta is for spring, and the other optimizers would ignore it. Add spring, or remove it.")
    if "momentum" in overrides and "spring" in axes.get("optimizers", ()):
        axes["momenta"] = [overrides.pop("momentum")]
    # A sweep compares at a fixed rate unless it is told otherwise.
    rate = {} if settings.get("optimizer") == "adam" else {"lr": DEFAULT_LR}
    config = validate(overridden(rate | settings | {"max_recoveries": 0}, overrides))
    return {
        "config": config,
        "grid": Grid(**axes),
        "name": given.preset or config.system.label,
        "reference": given.reference,
    }


def scan_options(words: Sequence[str]) -> dict[str, Any]:
    """Return the arguments of a scan: a config for each value, the setting that they differ in, and the pass."""
    given, flags = split_words("scan", words)
    if len(given.vary) > 1:
        raise ValueError("A scan varies one setting. Give --vary once.")
    name, *values = given.vary[0].replace(",", " ").split() or [""]
    name = name.replace("-", "_")
    in_file = read_settings(given.config) if given.config else {}
    settings, overrides = _settings_and_flags("scan", given.preset, in_file, flags)
    if name in overrides:
        raise ValueError(f"--{name} and --vary {name} contradict each other. Give one of them.")
    cls, shared = system_class(settings["system"]), overridden(settings, overrides)
    changes = [varied(cls, shared, name, value) for value in values or cls.all_values(shared, name)]
    refuse_two_lengths(overrides | changes[-1])
    _warn_of_stale_settings(cls, in_file, overrides | changes[-1])
    configs = [validate(overridden(settings, overrides | each)) for each in changes]
    found = [each.value_of(name) for each in configs]
    if crystals := [crystal for config in configs if (crystal := scanned_crystal(config, name))]:
        check_crystals(crystals)
        if configs[0].run.start_from:
            raise ValueError("--vary lattice trains each size afresh, and not from another run. Remove --start-from.")
    elif not all(isinstance(each, int | float) for each in found) or len(set(found)) < len(found):
        raise ValueError(
            f"--vary takes distinct numbers, got {' '.join(values)}. To come back, scan again with --reverse."
        )
    return {"configs": configs, "setting": name, "order": given.order}


def _settings_and_flags(
    command: str, preset: str | None, in_file: dict[str, Any], flags: list[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the settings of the preset and the file, and those of the flags."""
    in_preset = dict(find_preset(preset).settings) if preset else {}
    system = flags.pop(0) if flags and not flags[0].startswith("-") else (in_preset | in_file).get("system")
    if system is None:
        answer_without_system(flags, SYSTEMS)
    cls = system_class(system)
    overrides = anchored(parsed_settings(command, cls.name, flags), Path())
    refuse_two_lengths(overrides)
    _warn_of_stale_settings(cls, in_file, overrides)
    for name, keywords in overrides.items():
        if isinstance(keywords, dict):
            overrides[name] = dict(in_file.get(name) or {}) | keywords
    return overridden(preset_for(cls, in_preset, (in_file | overrides).get("model")), in_file) | {
        "system": system
    }, overrides


def _warn_of_stale_settings(cls: type[System], in_file: dict[str, Any], overrides: dict[str, Any]) -> None:
    for name, sources in derived_settings(cls).items():
        changed = [
            each
            for each in sources
            if each in in_file and str(overrides.get(each, in_file[each])) != str(in_file[each])
        ]
        if changed and in_file.get(name) is not None and name not in overrides:
            warnings.warn(
                f"--{changed[0]} differs from the config file's, but the file's {name} of {in_file[name]} still "
                f"applies. Pass --{name.replace('_', '-')} null for the default.",
                stacklevel=2,
            )
