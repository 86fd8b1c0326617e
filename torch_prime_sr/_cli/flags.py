"""The flags of `run`, `sweep` and `scan`, without torch, so that help and mistyped flags are answered at once."""

import argparse
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NoReturn

from torch_prime_sr._cli.declarations import Declarations, Setting
from torch_prime_sr._input.spelling import suggestion

_RUN_HELP = """usage: prime-sr run {%s} [settings]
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
AXES = {
    "optimizers": ("optimizer", "any of prime-sr, spring, minsr and adam; with --momenta, by default the first two"),
    "momenta": ("momentum", "fixed momenta for spring"),
    "lrs": ("lr", "learning rates, by default 0.02; auto is for prime-sr alone"),
    "seeds": ("seed", "seeds of the parameters and the walkers"),
}


class Parser(argparse.ArgumentParser):
    """A parser whose errors reach the user in the same form as all others."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")


def answer_early(command: str, words: Sequence[str]) -> None:
    """Show the help and exit, or raise for an unknown flag, if the words alone call for that."""
    (given, flags), systems = split_words(command, words), Declarations().systems()
    name = flags.pop(0) if flags and not flags[0].startswith("-") else None
    if name is None and not (given.config or given.preset):
        answer_without_system(flags, systems)
    if name not in systems:
        return
    system = systems[str(name)]
    parser = system_parser(command, str(name), system.about)
    for setting, declared in system.settings.items():
        _add_flag(parser, setting.replace("_", "-"), declared)
    if system.positional and flags and not flags[0].startswith("-"):
        flags.insert(0, f"--{system.positional}")
    several = [setting for setting, each in system.settings.items() if each.holds_several]
    parsed_flags(parser, str(name), joined_words(flags, several), system.settings)


def _add_flag(parser: Parser, flag: str, setting: Setting) -> None:
    note = {...: " (required)", None: ""}.get(setting.default, f" (default: {setting.default})")
    text = f"{setting.text}{note}".replace("%", "%%")
    if setting.annotation.startswith("bool"):
        parser.add_argument(f"--{flag}", f"--no-{flag}", action="store_true", help=text)
        return
    choices = re.fullmatch(r"Literal\[(.*?)\]( \| None)?", setting.annotation)
    kind = "N" if "int" in setting.annotation.lower() else "X" if "float" in setting.annotation.lower() else "TEXT"
    value = "{" + re.sub(r"[' ]", "", choices[1]) + "}" if choices else kind + "..." * setting.holds_several
    parser.add_argument(f"--{flag}", metavar=value, help=text)


def answer_without_system(flags: Collection[str], systems: Collection[str]) -> None:
    """Show the help that lists the systems and exit, if that is asked for."""
    if {"-h", "--help"} & set(flags):
        print(_RUN_HELP % ",".join(systems))
        raise SystemExit(0)


def split_words(command: str, words: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """Return the command's own options, and the words that are left for the system."""
    parser = {"run": lambda: _sources("run"), "sweep": _sweep_parser, "scan": _scan_parser}[command]()
    _refuse_decimal_commas(words)
    return parser.parse_known_args(joined_words(words, ["vary"]) if command == "scan" else words)


def _refuse_decimal_commas(words: Sequence[str]) -> None:
    """A comma separates values. Where spaces do that, or a zero follows it, it was meant as a decimal point."""
    for flag, *values in (each.replace("=", " ", 1).split() for each in f" {' '.join(words)}".split(" --")[1:] if each):
        numbers = values[flag == "vary" :] if flag in ("vary", "lrs", "momenta", "wavevector", "twist") else []
        for word in numbers:
            if re.fullmatch(r"[+-]?\d+,\d+(e[+-]?\d+)?[,;]?", word, re.I) and (
                len(numbers) > 1 or re.search(r",0\d", word)
            ):
                raise ValueError(
                    f"--{flag} has {word}, which would be read as two values. Write decimals with a point, as in "
                    f"{word.rstrip(',;').replace(',', '.')}, and separate the values by spaces."
                )


def system_parser(command: str, name: str, description: str | None) -> Parser:
    """Return a parser for a system's flags to be added to."""
    prog = f"prime-sr {command} {name}"
    parser = Parser(prog=prog, usage="%(prog)s [settings]", description=description, allow_abbrev=False)
    sources = parser.add_argument_group("sources, which flags override")
    sources.add_argument("--config", metavar="FILE", default=argparse.SUPPRESS, help="A YAML file of settings.")
    sources.add_argument("--preset", metavar="NAME", default=argparse.SUPPRESS, help="An experiment of the paper.")
    return parser


def parsed_flags(parser: Parser, system: str, flags: Sequence[str], settings: Collection[str]) -> argparse.Namespace:
    """Parse `flags`, and answer an unknown one with the nearest of `settings`."""
    parsed, unknown = parser.parse_known_args(flags)
    if unknown:
        hint = suggestion(unknown[0].lstrip("-").split("=")[0], [each.replace("_", "-") for each in settings])
        raise ValueError(f"Unknown argument {unknown[0]!r} for {system}. {hint}")
    return parsed


def joined_words(words: Sequence[str], names: Collection[str]) -> list[str]:
    """Make one word of each of these flags with its values, some of which may begin with a minus sign."""
    joined: list[str] = []
    is_open, keys = False, set[tuple[str, str]]()
    for word in words:
        if is_open and not word.startswith("--") and word != "-h":
            if keyword := re.match(r"(\w+)=", word):
                if (key := (joined[-1].partition("=")[0], keyword[1])) in keys and key[0].endswith("args"):
                    raise ValueError(f"{key[0]} gives {key[1]!r} twice. Remove one.")
                keys.add(key)
            # pydantic would split the list in key=[1,2] at its commas.
            value = re.sub(r"^(\w+)=([\[{].*)", r'{"\1": \2}', word)
            joined[-1] += f"{',' if '=' in joined[-1] else '='}{value}"
        elif re.match(r"-\.?\d", word) and joined and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"  # argparse takes -1e-3 for a flag.
        else:
            joined.append(word)
            is_open = word.startswith("--") and word[2:].partition("=")[0].replace("-", "_") in names
    return joined


def _sweep_parser() -> Parser:
    parser = _sources("sweep", "[options]", _SWEEP_HELP)
    for axis, (setting, text) in AXES.items():
        parser.add_argument(f"--{axis}", nargs="+", action="extend", metavar=setting.upper(), help=text)
    parser.add_argument("--reference", type=float, metavar="ENERGY", help="the energy to measure errors from")
    return parser


def _scan_parser() -> Parser:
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
    return parser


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
