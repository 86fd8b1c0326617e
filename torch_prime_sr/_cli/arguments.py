"""From the words after `prime-sr run`, `sweep` or `scan` to a config."""

import argparse
import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NoReturn

from pydantic_settings import CliSettingsSource, SettingsError

from torch_prime_sr._optim.settings import DEFAULT_LR
from torch_prime_sr._runs.config_file import read_settings
from torch_prime_sr._runtime.text import typed
from torch_prime_sr._studies.grid import Grid
from torch_prime_sr._studies.presets import find_preset
from torch_prime_sr._systems.base import System
from torch_prime_sr._systems.defaults import overridden
from torch_prime_sr._systems.table import CONTAINERS, SYSTEMS, anchored, suggestion, system_class, validate

_RUN_HELP = f"""usage: prime-sr run {{{",".join(SYSTEMS)}}} [settings]
       prime-sr run --config FILE [settings]
       prime-sr run --preset NAME [settings]

Train a wavefunction and print its energy. Flags override the file or preset.
'prime-sr run SYSTEM --help' lists the settings. For example:

  prime-sr run tfi --lattice chain:10 --field 1
  prime-sr run heisenberg --lattice square:4x4
  prime-sr run hubbard --lattice square:4x4 --interaction 4 --electrons 5 5
  prime-sr run molecule LiH
  prime-sr run custom problem.py:build"""

_SWEEP_HELP = """Train once for each combination of the values below, with recovery off, and print a table. The other
arguments are those of 'prime-sr run', with --out for the sweep's folder. Repeat the command to continue
an interrupted sweep. For example:

  prime-sr sweep tfi --lattice chain:10 --momenta 0 0.9 0.99 --seeds 0 1 2
  prime-sr sweep --preset heisenberg-100-momentum --steps 3000"""
_SCAN_HELP = """Train once for each value of a setting, each time starting from the point before, and draw the results.
The other arguments are those of 'prime-sr run', with --out for the scan's folder. Repeat the command to
continue an interrupted scan. For example:

  prime-sr scan tfi --lattice chain:10 --vary field 3 2 1 --observe magnetization-x
  prime-sr scan molecule stretch.xyz --vary frame"""
# Each axis of a sweep, with the setting that it runs over and its help.
_AXES = {
    "optimizers": ("optimizer", "any of prime-sr, spring, minsr and adam; with --momenta, by default the first two"),
    "momenta": ("momentum", "fixed momenta for spring"),
    "lrs": ("lr", "learning rates, by default 0.02; auto is for prime-sr alone"),
    "seeds": ("seed", "seeds of the parameters and the walkers"),
}


class Parser(argparse.ArgumentParser):
    """A parser whose errors reach the user in the same form as all others."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")


def run_config(words: Sequence[str]) -> System:
    """Combine the defaults, a preset, a config file and flags, in rising order of priority."""
    given, flags = _sources("run").parse_known_args(words)
    if given.preset and find_preset(given.preset).grid:
        raise ValueError(f"{given.preset} is a sweep. Start it with 'prime-sr sweep --preset {given.preset}'.")
    in_file = read_settings(given.config) if given.config else {}
    return validate(overridden(*_settings_and_flags("run", given.preset, in_file, flags)))


def sweep_options(words: Sequence[str]) -> dict[str, Any]:
    """Return the arguments of a sweep: its config, its grid, a name for its folder, and any reference."""
    parser = _sources("sweep", "[options]", _SWEEP_HELP)
    for axis, (setting, text) in _AXES.items():
        parser.add_argument(f"--{axis}", nargs="+", action="extend", metavar=setting.upper(), help=text)
    parser.add_argument("--reference", type=float, metavar="ENERGY", help="the energy to measure errors from")
    given, flags = parser.parse_known_args(words)
    in_file = read_settings(given.config) if given.config else {}
    settings, overrides = _settings_and_flags("sweep", given.preset, in_file, flags)
    if str(overrides.get("max_recoveries", 0)) != "0":
        raise ValueError("A sweep turns recovery off, so that it cannot hide a divergence. Remove --max-recoveries.")

    axes = dict(find_preset(given.preset).grid) if given.preset else {}
    for axis, (setting, _) in _AXES.items():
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
    return {"config": config, "grid": Grid(**axes), "name": given.preset or config.label, "reference": given.reference}


def scan_options(words: Sequence[str]) -> dict[str, Any]:
    """Return the arguments of a scan: a config for each value, the setting that they differ in, and the pass."""
    parser = _sources("scan", "--vary NAME VALUE... [options]", _SCAN_HELP)
    parser.add_argument(
        "--vary",
        required=True,
        action="append",
        metavar="NAME VALUE...",
        help="a numeric setting, a keyword of your own problem, or frame, which by default runs through an XYZ file",
    )
    passes = parser.add_mutually_exclusive_group()
    for order, text in {
        "reverse": "start from the last value; a second pass shows hysteresis",
        "independent": "start each point afresh",
    }.items():
        passes.add_argument(f"--{order}", dest="order", action="store_const", const=order, default="forward", help=text)
    given, flags = parser.parse_known_args(_joined(words, ["vary"]))
    if len(given.vary) > 1:
        raise ValueError("A scan varies one setting. Give --vary once.")
    name, *values = given.vary[0].replace(",", " ").split() or [""]
    name = name.replace("-", "_")
    in_file = read_settings(given.config) if given.config else {}
    settings, overrides = _settings_and_flags("scan", given.preset, in_file, flags)
    if name in overrides:
        raise ValueError(f"--{name} and --vary {name} contradict each other. Give one of them.")
    cls, shared = system_class(settings["system"]), overridden(settings, overrides)
    changes = [cls.varied(shared, name, value) for value in values or cls.all_values(shared, name)]
    _warn_of_stale_settings(cls, in_file, overrides | changes[-1])
    configs = [validate(overridden(settings, overrides | each)) for each in changes]
    found = [each.value_of(name) for each in configs]
    if not all(isinstance(each, int | float) for each in found) or len(set(found)) < len(found):
        raise ValueError(
            f"--vary takes distinct numbers, got {' '.join(values)}. To come back, scan again with --reverse."
        )
    return {"configs": configs, "setting": name, "order": given.order}


def _joined(words: Sequence[str], names: Collection[str]) -> list[str]:
    """Make one word of each of these flags with its values, some of which may begin with a minus sign."""
    joined: list[str] = []
    is_open = False
    for word in words:
        if is_open and not word.startswith("--") and word != "-h":
            # pydantic would split the list in key=[1,2] at its commas.
            value = re.sub(r"^(\w+)=([\[{].*)", r'{"\1": \2}', word)
            joined[-1] += f"{',' if '=' in joined[-1] else '='}{value}"
        elif re.match(r"-\.?\d", word) and joined and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"  # argparse takes -1e-3 for a flag.
        else:
            joined.append(word)
            is_open = word.startswith("--") and word[2:].partition("=")[0].replace("-", "_") in names
    return joined


def _sources(command: str, usage: str = "", description: str | None = None) -> Parser:
    """Return a parser of where settings come from. Without a `description`, `--help` is left to the system's parser."""
    parser = Parser(
        prog=f"prime-sr {command}",
        usage=f"%(prog)s [SYSTEM] [settings] {usage}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=description is not None,
        allow_abbrev=False,
    )
    parser.add_argument("--config", type=Path, metavar="FILE", help="a YAML file of settings")
    parser.add_argument("--preset", metavar="NAME", help="an experiment of the paper; 'prime-sr presets' lists them")
    return parser


def _settings_and_flags(
    command: str, preset: str | None, in_file: dict[str, Any], flags: list[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the settings of the preset and the file, and those of the flags."""
    in_preset = dict(find_preset(preset).settings) if preset else {}
    system = flags.pop(0) if flags and not flags[0].startswith("-") else (in_preset | in_file).get("system")
    if system is None and {"-h", "--help"} & set(flags):
        print(_RUN_HELP)
        raise SystemExit(0)
    cls = system_class(system)
    if cls.positional and flags and not flags[0].startswith("-"):
        flags.insert(0, f"--{cls.positional}")
    overrides = anchored(_parse_flags(cls, command, flags), Path())
    _warn_of_stale_settings(cls, in_file, overrides)
    for name, keywords in overrides.items():
        if isinstance(keywords, dict):
            overrides[name] = dict(in_file.get(name) or {}) | {key: typed(value) for key, value in keywords.items()}
    return overridden(cls.preset_for(in_preset, in_file | overrides), in_file) | {"system": system}, overrides


def _warn_of_stale_settings(cls: type[System], in_file: dict[str, Any], overrides: dict[str, Any]) -> None:
    for name, sources in cls.derived_settings.items():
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


def _parse_flags(cls: type[System], command: str, flags: list[str]) -> dict[str, Any]:
    parser = Parser(prog=f"prime-sr {command} {cls.name}", usage="%(prog)s [settings]", description=cls.__doc__)
    parser.allow_abbrev = False
    sources = parser.add_argument_group("sources, which flags override")
    sources.add_argument("--config", metavar="FILE", default=argparse.SUPPRESS, help="A YAML file of settings.")
    sources.add_argument("--preset", metavar="NAME", default=argparse.SUPPRESS, help="An experiment of the paper.")
    source: CliSettingsSource[Any] = CliSettingsSource(
        cls,
        root_parser=parser,
        cli_kebab_case=True,
        cli_implicit_flags=True,
        cli_hide_none_type=True,
        cli_parse_none_str="null",
    )
    parsed, unknown = parser.parse_known_args(_joined(flags, CONTAINERS))
    if unknown:
        name = unknown[0].lstrip("-").split("=")[0]
        raise ValueError(f"Unknown argument {unknown[0]!r} for {cls.name}. {suggestion(name, cls).replace('_', '-')}")
    try:
        return source(parsed_args=parsed)()
    except SettingsError as error:
        raise ValueError(f"{str(error).partition(':')[0]}. Write key=value, with any list or dict in JSON.") from None
