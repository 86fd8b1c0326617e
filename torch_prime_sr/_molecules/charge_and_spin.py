"""The charge and spin that an input states, in the many ways that programs and people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

Kind = Literal["charge", "multiplicity", "unpaired", "spin"]

_KEYS: dict[Kind, str] = {
    "charge": r"((total|tot|net|formal|mol|molecular|molecule|system)[ _-]?)?(charge|chrg|chg)|q",
    "multiplicity": r"(spin[ _-]?)?(multiplicity|multip|multi|mult)|2s ?\+ ?1",
    "unpaired": r"(n|num)?[ _]?unpaired([ _]electrons)?|uhf|nopen|2s|(total[ _])?(magmom|magneti[sz]ation)",
    "spin": r"(total[ _])?spin",
}
_NUMBER = r"[+-]?\d+(?:\.\d*)?(?:e[+-]?\d+)?"
_WORDS: dict[str, tuple[Kind, int]] = {
    **{
        word: ("multiplicity", index)
        for index, word in enumerate(("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet"), 1)
    },
    "cation": ("charge", 1),
    "dication": ("charge", 2),
    "anion": ("charge", -1),
    "dianion": ("charge", -2),
}
_CHARGE_COLUMNS = r"(initial_|formal_|partial_)?charges?|q"
_MOMENT_COLUMNS = r"(initial_)?(magmoms?|magnetic_moments?)"
# How far rounding may take the sum of partial charges or moments from a whole number.
_ROUNDING = 0.02
_LIKELY_CHARGE = 4


@dataclass(frozen=True)
class Statement:
    """One thing that an input says. Only what is `certain` is used, and the rest is worth a warning."""

    kind: Kind
    value: float
    source: str
    certain: bool = True


@dataclass
class Resolution:
    """The charge and multiplicity to use, where None is the default, and a warning for each statement that is not."""

    charge: int
    multiplicity: int | None = None
    doubts: list[str] = field(default_factory=list)


def in_text(text: str) -> list[Statement]:
    """Return what a comment says: `-1 2`, `charge=-1 mult=2`, or in words."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip(" \t#!")
    source, found = f"the comment {text[:60]!r}", []
    if pair := re.match(r"([+-]?\d)(?:\s*[,;/]\s*|\s+)([1-9]\d?)(?:[\s,;]+(\D.*)?)?$", text):
        certain = not pair[3] and abs(int(pair[1])) <= _LIKELY_CHARGE
        found += [
            Statement("charge", int(pair[1]), source, certain),
            Statement("multiplicity", int(pair[2]), source, certain),
        ]
    lowered = re.sub(r"properties\s*=\s*\S+", "", text.lower())
    for kind, key in _KEYS.items():
        pattern = (
            rf"(?<![\w-])(?:{key})[\"']?\s*(?P<sign>[=:]|is|of)?\s*[\"']?(?P<value>{_NUMBER})(?P<last>[+-](?!\w))?"
        )
        for match in re.finditer(pattern, lowered):
            # In "nuclear charge 8" the word before changes the meaning.
            qualified = re.search(r"\b(nuclear|partial|atomic|point|mulliken|effective) $", lowered[: match.start()])
            if not qualified and (match["sign"] or not match[0].startswith(("q", "2s"))):
                found.append(Statement(kind, float(match["value"]) * (-1 if match["last"] == "-" else 1), source))
    if total := re.search(r"(?<![\w+])S\s*=\s*(\d+(?:\.\d+)?)(/2)?", text):
        found.append(Statement("unpaired", float(total[1]) * (1 if total[2] else 2), source, False))
    if ion := re.match(r"\[?[A-Z][A-Za-z0-9()]*\]?\^?([+-])(\d?)(\s|$)", text):
        found.append(Statement("charge", int(ion[1] + (ion[2] or "1")), source, False))
    return found + [Statement(*_WORDS[word], source, False) for word in re.findall("[a-z]+", lowered) if word in _WORDS]


def in_info(info: Mapping[str, Any]) -> list[Statement]:
    """Return what the `info` of ASE's atoms says. ASE keeps the words of a plain comment as keys that are True."""
    found = in_text(" ".join(str(key) for key, value in info.items() if value is True) or str(info.get("comment", "")))
    for key, value in info.items():
        for kind in (kind for kind, pattern in _KEYS.items() if re.fullmatch(pattern, str(key).lower())):
            try:
                found.append(Statement(kind, float(value), f"info[{key!r}] = {value}"))
            except (TypeError, ValueError):
                found += in_text(f"{key}={value}")
    return found


def in_columns(columns: Mapping[str, Sequence[Sequence[float]]]) -> list[Statement]:
    """Return what the sums of charges and magnetic moments say. Each column has a row for each atom, and "" no name."""
    found = []
    for name, rows in columns.items():
        totals = [math.fsum(axis) for axis in zip(*rows, strict=True)]
        if not any(any(row) for row in rows):
            continue  # Programs write zeros where nothing was given.
        if re.fullmatch(_CHARGE_COLUMNS, name.lower()):
            found.append(Statement("charge", totals[0], f"the sum of {name}"))
        elif re.fullmatch(_MOMENT_COLUMNS, name.lower()):
            found.append(Statement("unpaired", math.hypot(*totals), f"the sum of {name}"))
        elif not name and _is_whole(totals[0]) and abs(totals[0]) <= _LIKELY_CHARGE and len(set(map(tuple, rows))) > 1:
            found.append(Statement("charge", totals[0], "the sum of the fifth column", False))
    return found


def resolve(
    statements: Sequence[Statement], n_protons: int, charge: int | None, multiplicity: int | None
) -> Resolution:
    """Take the explicit arguments, and for those that are None the first statement that is certain and possible."""
    charges = [each for each in statements if each.kind == "charge"]
    usable = (
        round(each.value) for each in charges if each.certain and _is_whole(each.value) and each.value < n_protons
    )
    stated = next(usable, None)
    found = Resolution((stated or 0) if charge is None else charge, multiplicity)
    if charge is None:
        others = (each for each in charges if not abs(each.value - found.charge) <= _ROUNDING)
        found.doubts += _doubts("charge", found.charge, ((each.source, each.value) for each in others))
    # A stated spin belongs to the stated charge.
    if multiplicity is None and stated in (None, found.charge):
        n_electrons = n_protons - found.charge
        spins = [(each, _multiplicity(each, n_electrons)) for each in statements if each.kind != "charge"]
        possible = (round(value) for each, value in spins if each.certain and _is_possible(value, n_electrons))
        found.multiplicity = next(possible, None)
        used = found.multiplicity or 1 + n_electrons % 2
        rest = ((each.source, value) for each, value in spins if not abs(value - used) <= _ROUNDING)
        found.doubts += _doubts("multiplicity", found.multiplicity or "the default", rest)
    return found


def _multiplicity(statement: Statement, n_electrons: int) -> float:
    """A "spin" is 2S + 1 to some programs and 2S to others, and the number of electrons allows only one of those."""
    value = statement.value
    if statement.kind == "spin" and _is_whole(value + 0.5):
        return 2 * abs(value) + 1
    is_multiplicity = statement.kind == "multiplicity" or (
        statement.kind == "spin" and _is_possible(value, n_electrons)
    )
    return value if is_multiplicity else abs(value) + 1


def _is_whole(value: float) -> bool:
    return math.isfinite(value) and abs(value - round(value)) <= _ROUNDING


def _is_possible(multiplicity: float, n_electrons: int) -> bool:
    return _is_whole(multiplicity) and round(multiplicity) in range(1 + n_electrons % 2, n_electrons + 2, 2)


def _doubts(name: str, used: object, others: Iterable[tuple[str, float]]) -> list[str]:
    return [
        f"{source} suggests {name} {round(value, 2):g}, but {used} is used, since that is ambiguous or cannot be. "
        f"Give the {name} yourself."
        for source, value in dict.fromkeys(others)
    ]
