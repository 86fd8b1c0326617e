"""The flags of `run`, `sweep` and `scan`. They need no torch, so help and mistyped flags are answered at once."""

import argparse
import json
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from torch_prime_sr._cli.declarations import Declarations, Setting
from torch_prime_sr._input.spelling import suggestion
from torch_prime_sr._input.text import typed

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
  prime-sr scan heisenberg --vary lattice square:4x4 square:6x6 square:8x8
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
    if name in systems:
        parsed_settings(command, str(name), flags)


def parsed_settings(command: str, name: str, flags: Sequence[str]) -> dict[str, Any]:
    """Return the settings that flags give for a system, as text for its config to convert. --help exits here."""
    system = Declarations().systems()[name]
    parser = Parser(
        prog=f"prime-sr {command} {name}",
        usage="%(prog)s [settings]",
        description=system.about,
        allow_abbrev=False,
        argument_default=argparse.SUPPRESS,
    )
    sources = parser.add_argument_group("sources of settings, which flags override")
    sources.add_argument("--config", metavar="FILE", help="A YAML file of settings.")
    sources.add_argument("--preset", metavar="NAME", help="An experiment of the paper.")
    for setting, declared in system.settings.items():
        _add_flag(parser, setting.replace("_", "-"), declared)
    is_positional = system.positional and flags and not flags[0].startswith("-")
    several = [setting for setting, declared in system.settings.items() if declared.holds_several]
    words = joined_words([f"--{system.positional}", *flags] if is_positional else flags, several)
    parsed, unknown = parser.parse_known_args(words)
    if unknown:
        hint = suggestion(unknown[0].lstrip("-").split("=")[0], [known.replace("_", "-") for known in system.settings])
        raise ValueError(f"Unknown argument {unknown[0]!r} for {name}. {hint}")
    return {setting: _read(setting, system.settings[setting], given) for setting, given in vars(parsed).items()}


def _read(name: str, setting: Setting, given: Any) -> Any:
    """Turn what argparse has collected into a value, a list or a dict."""
    if not setting.holds_several:
        return None if given == "null" else given
    flag = f"--{name.replace('_', '-')}"
    try:
        items = [item for text in given for item in _split(text)]
        if setting.is_list:
            nested = (json.loads(item) if item.startswith("[") else [item.strip('"')] for item in items)
            return [None if value == "null" else value for values in nested for value in values]
        pairs = [pair for item in items for pair in _keywords(item)]
    except ValueError:
        form = "values apart by spaces" if setting.is_list else "key=value"
        raise ValueError(
            f"Cannot read {' '.join(given)!r} as {name}. Write {form}, with any list or dict in JSON."
        ) from None
    for key in (key for index, (key, _) in enumerate(pairs) if key in dict(pairs[:index])):
        raise ValueError(f"{flag} gives {key!r} twice. Remove one.")
    return {key: typed(value) for key, value in pairs}


def _split(text: str) -> list[str]:
    """Split at the commas that stand outside brackets and double quotes."""
    items, depth = [""], 0
    for token in re.findall(r'"[^"]*"|.', text, re.DOTALL):
        depth += (token in "[{") - (token in "]}")
        items += [""] if token == "," and depth <= 0 else [items.pop() + token]
    return [item.strip() for item in items if item.strip()]


def _keywords(item: str) -> Iterable[tuple[str, Any]]:
    if item.startswith("{"):
        return dict(json.loads(item)).items()
    key, value = (part.strip('"') for part in item.split("=", 1))
    return [(key, json.loads(value) if value.startswith(("[", "{")) else value)]


def _add_flag(parser: Parser, flag: str, setting: Setting) -> None:
    note = {...: " (required)", None: ""}.get(setting.default, f" (default: {setting.default})")
    text = f"{setting.text}{note}".replace("%", "%%")
    if setting.annotation.startswith("bool"):
        parser.add_argument(f"--{flag}", action=argparse.BooleanOptionalAction, help=text)
        return
    choices = re.fullmatch(r"Literal\[(.*?)\]( \| None)?", setting.annotation)
    kind = "N" if "int" in setting.annotation.lower() else "X" if "float" in setting.annotation.lower() else "TEXT"
    value = "{" + re.sub(r"[' ]", "", choices[1]) + "}" if choices else kind + "..." * setting.holds_several
    parser.add_argument(f"--{flag}", action="append" if setting.holds_several else "store", metavar=value, help=text)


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


def joined_words(words: Sequence[str], names: Collection[str]) -> list[str]:
    """Make one word of each of these flags with its values, some of which may begin with a minus sign."""
    joined: list[str] = []
    is_open = False
    for word in words:
        if is_open and not word.startswith("--") and word != "-h":
            joined[-1] += f"{',' if '=' in joined[-1] else '='}{word}"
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
        help="a numeric setting, a keyword of your own problem, lattice, whose sizes are each trained afresh, or "
        "frame, which by default runs through an XYZ file",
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
