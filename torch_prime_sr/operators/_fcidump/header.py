"""The header of an FCIDUMP file, which is a Fortran namelist."""

import re
from dataclasses import dataclass
from itertools import islice, repeat
from pathlib import Path

from torch_prime_sr.spaces import Fermions

MOST_ORBITALS = 10_000

_QUOTE_OR_COMMENT = re.compile(r"""'([^']*)'|"([^"]*)"|[!#].*""")
_START = re.compile(r"\s*[&$]FCI\b", re.I)
_END = re.compile(r"[&$]END\b|/|\$", re.I)


@dataclass(frozen=True)
class Header:
    """The words that follow each key, which is in capitals."""

    path: Path
    settings: dict[str, list[str]]

    def number(self, key: str) -> int | None:
        """Return a setting that is one whole number, or None if it is missing."""
        if not (words := self.settings.get(key)):
            return None
        try:
            return int(words[0])
        except ValueError:
            raise ValueError(f"{key} in the header of {self.path} must be a whole number, got {words[0]!r}.") from None

    def numbers(self, key: str, most: int) -> list[int]:
        """Return the first entries of a list, in which `3*1` stands for `1,1,1`, or none if they are not numbers."""
        runs = [re.fullmatch(r"(?:(\d{1,9})\*)?([+-]?\d{1,9})", word) for word in self.settings.get(key, [])]
        entries = (entry for run in runs if run for entry in repeat(int(run[2]), int(run[1] or 1)))
        return list(islice(entries, most)) if all(runs) else []

    def space(self) -> Fermions:
        """Return the states of the electrons that it counts."""
        path, switches = self.path, [self.settings.get(key) or ["0"] for key in ("UHF", "IUHF", "TREL")]
        if any(words[0].strip(".")[:1].upper() not in "0F" for words in switches):
            raise ValueError(f"{path} has unrestricted or relativistic integrals. Write it from RHF or ROHF orbitals.")
        n_orbitals, n_electrons, excess = self.number("NORB"), self.number("NELEC"), self.number("MS2") or 0
        if n_orbitals is None or n_electrons is None:
            raise ValueError(f"The header of {path} needs whole numbers NORB and NELEC, and may have MS2.")
        if not 0 < n_orbitals <= MOST_ORBITALS:
            raise ValueError(
                f"{path} has NORB={n_orbitals}, and from 1 to {MOST_ORBITALS} orbitals can be read. Correct its "
                "header, or write a smaller active space."
            )
        if (n_electrons + excess) % 2 or not abs(excess) <= n_electrons <= 2 * n_orbitals - abs(excess):
            raise ValueError(
                f"{path} is inconsistent: NORB={n_orbitals} orbitals cannot hold NELEC={n_electrons} electrons with "
                f"MS2={excess}, the excess of spin up. Correct its header."
            )
        return Fermions(n_orbitals, (n_electrons + excess) // 2, (n_electrons - excess) // 2)


def split_header(path: Path, text: str) -> tuple[Header, list[str]]:
    """Return the header, and the file's lines with the header blanked, so that they keep their numbers."""
    lines, namelist = text.split("\n"), ""
    for index, line in enumerate(lines):
        lines[index], line = "", _QUOTE_OR_COMMENT.sub(_as_word, line)
        if not namelist:
            if not line.strip():
                continue
            if (start := _START.match(line)) is None:
                break
            line = line[start.end() :]
        before, *after = _END.split(line, maxsplit=1)
        namelist += f" {before}"
        if after:
            lines[index] = after[0]
            _, *parts = re.split(r"\b(\w+(?:\([^()]*\))?)\s*=", namelist)
            words = [part.replace(",", " ").split() for part in parts[1::2]]
            keys = [key.upper().removesuffix("(1)") for key in parts[::2]]
            return Header(path, dict(zip(keys, words, strict=True))), lines
    raise ValueError(f"{path} is no whole FCIDUMP file: it must begin with a header from &FCI to &END or /.")


def _as_word(found: re.Match[str]) -> str:
    """Drop a comment, and turn quoted text into one word that neither sets nor ends anything."""
    return re.sub(r"[^\w.]", "_", found[1] or found[2] or "")
