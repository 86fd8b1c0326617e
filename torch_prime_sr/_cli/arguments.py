"""From the words after `prime-sr run` to a config."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from pydantic_settings import CliSettingsSource

from torch_prime_sr._runs.config import SYSTEMS, RunConfig, config_class, suggestion, validate
from torch_prime_sr._runs.config_file import anchored, read_settings, typed

_RUN_HELP = f"""usage: prime-sr run {{{",".join(SYSTEMS)}}} [settings]
       prime-sr run --config FILE [settings]

Train a wavefunction and print its energy. Flags override the file.
'prime-sr run SYSTEM --help' lists the settings. For example:

  prime-sr run tfi --lattice chain:10 --field 1
  prime-sr run heisenberg --lattice square:4x4
  prime-sr run molecule LiH"""


class Parser(argparse.ArgumentParser):
    """A parser whose errors reach the user in the same form as all others."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")


def run_config(words: Sequence[str]) -> RunConfig:
    """Combine the defaults, a config file and flags, in rising order of priority."""
    sources = Parser(prog="prime-sr run", add_help=False, allow_abbrev=False)
    sources.add_argument("--config", type=Path)
    given, flags = sources.parse_known_args(words)
    settings = read_settings(given.config) if given.config else {}
    if flags and not flags[0].startswith("-"):
        settings["system"] = flags.pop(0)
    if settings.get("system") == "molecule" and flags and not flags[0].startswith("-"):
        flags.insert(0, "--molecule")
    if "system" not in settings and {"-h", "--help"} & set(flags):
        print(_RUN_HELP)
        raise SystemExit(0)

    overrides = _parse_flags(config_class(settings.get("system")), settings["system"], flags)
    if overrides.get("optimizer", "spring") != "spring":
        settings.pop("momentum", None)
    if ":" in (overrides.get("model") or ""):
        overrides["model"] = anchored(overrides["model"], Path())
    if isinstance(overrides.get("model_args"), dict):
        given_args = {name: typed(value) for name, value in overrides["model_args"].items()}
        overrides["model_args"] = dict(settings.get("model_args") or {}) | given_args
    return validate(settings | overrides)


def _parse_flags(cls: type[RunConfig], system: str, flags: list[str]) -> dict[str, Any]:
    parser = Parser(prog=f"prime-sr run {system}", usage="%(prog)s [settings]", description=cls.__doc__)
    parser.allow_abbrev = False
    parser.add_argument_group("sources").add_argument(
        "--config", metavar="FILE", default=argparse.SUPPRESS, help="A YAML file of settings, which flags override."
    )
    source: CliSettingsSource[Any] = CliSettingsSource(
        cls,
        root_parser=parser,
        cli_kebab_case=True,
        cli_implicit_flags=True,
        cli_hide_none_type=True,
        cli_parse_none_str="null",
    )
    parsed, unknown = parser.parse_known_args(flags)
    if unknown:
        name = unknown[0].lstrip("-").split("=")[0]
        raise ValueError(f"Unknown argument {unknown[0]!r} for {system}. {suggestion(name, cls).replace('_', '-')}")
    return source(parsed_args=parsed)()
