"""Semilocal pseudopotentials, read from PySCF's tables. PySCF is imported on first use."""

import hashlib
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch_prime_sr._input.text import read_text
from torch_prime_sr._molecules.elements import SYMBOLS, atomic_number

Radial = tuple[tuple[int, float, float], ...]
"""A sum of terms `c rⁿ exp(−a r²)`, each as `(n, a, c)`."""

_USUAL_NAMES = "'ccecp' or 'bfd'"


@dataclass(frozen=True)
class Pseudopotential:
    """What stands in for an atom's core: `−(Z − n_core) / r + local(r) + Σₗ channels[l](r) |l⟩⟨l|`."""

    n_core: int
    local: Radial
    channels: tuple[Radial, ...]
    name: str = field(default="custom", compare=False)

    @classmethod
    def from_table(cls, table: Sequence[Any], name: str) -> "Pseudopotential":
        """Read PySCF's nested lists. A third number in a term is spin-orbit coupling, which is left out."""
        n_core, blocks = table
        radial: dict[int, Radial] = {}
        for momentum, by_power in blocks:
            terms = [(power - 2, float(a), float(c)) for power, some in enumerate(by_power) for a, c, *_ in some]
            radial[momentum] = (*radial.get(momentum, ()), *((n, a, c) for n, a, c in terms if c))
        highest = max((momentum for momentum, terms in radial.items() if terms), default=-1)
        return cls(int(n_core), radial.get(-1, ()), tuple(radial.get(each, ()) for each in range(highest + 1)), name)

    @property
    def is_singular(self) -> bool:
        """Whether it diverges at the nucleus as `1 / r²`, which gives local energies an infinite variance."""
        return any(n < -1 for terms in (self.local, *self.channels) for n, _, _ in terms)

    def as_table(self) -> list[Any]:
        """Return what `from_table` reads."""
        blocks = [
            [momentum, [[[a, c] for n, a, c in terms if n + 2 == power] for power in range(7)]]
            for momentum, terms in enumerate((self.local, *self.channels), start=-1)
        ]
        return [self.n_core, blocks]


Choice = str | Mapping[str, str | None] | None


def chosen(
    ecp: Choice | Sequence[Pseudopotential | None], symbols: Sequence[str]
) -> tuple[Pseudopotential | None, ...]:
    """Return one for each atom, or nothing if no atom has one."""
    if isinstance(ecp, str | os.PathLike):
        ecp = dict.fromkeys(symbols, ecp)
    if isinstance(ecp, Mapping):
        names = {SYMBOLS[atomic_number(element) - 1]: name for element, name in ecp.items()}
        if names and not names.keys() & set(symbols):
            raise ValueError(f"ecp names {', '.join(names)}, which the molecule does not have. Name its own elements.")
        tables = {each: _loaded(name, each, symbols) for each in dict.fromkeys(symbols) if (name := names.get(each))}
        ecp = [tables.get(each) for each in symbols]
    if ecp is None:
        return ()
    if not isinstance(ecp, list | tuple) or [isinstance(each, Pseudopotential | None) for each in ecp] not in (
        [],
        [True] * len(symbols),
    ):
        raise ValueError(f"ecp must be a name such as {_USUAL_NAMES}, or a dict from elements to names, got {ecp!r}.")
    return tuple(ecp) if any(ecp) else ()


def of_mole(mole: Any, atom: int) -> Pseudopotential | None:
    """Return what a PySCF `Mole` has on one of its atoms."""
    table = mole._ecp.get(mole.atom_symbol(atom)) or mole._ecp.get(mole.atom_pure_symbol(atom))
    if not table:
        return None
    return Pseudopotential.from_table(table, _name(mole.ecp, table))


def is_tabulated(potential: Pseudopotential, name: str, symbol: str) -> bool:
    """Return whether this is the table of that name, however it was given."""
    table = None if potential.name == name else _table(name, symbol)
    return potential.name == name or bool(table and Pseudopotential.from_table(table, name) == potential)


def _is_own(source: str) -> bool:
    """Return whether this is the text of a table, or a file with one, and not the name of one of PySCF's."""
    return "\n" in source or os.path.isfile(source)


def _name(source: object, table: Sequence[Any]) -> str:
    """A table of the user's own is named for its contents, so that runs can tell whether they have the same."""
    if isinstance(source, str) and not _is_own(source):
        return source.lower().translate(str.maketrans("", "", "-_ "))
    return f"custom-{hashlib.sha256(repr(Pseudopotential.from_table(table, '')).encode()).hexdigest()[:8]}"


def _table(name: str, symbol: str) -> Any:
    try:
        from pyscf import gto
    except ImportError as error:
        raise ValueError(
            "Pseudopotentials are read from PySCF: install it with 'pip install pyscf', or the extra 'chem'."
        ) from error
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF advertises another package before it raises.
        try:
            if not _is_own(name):
                return gto.basis.load_ecp(name, symbol)
            # PySCF would give an element that the text lacks the potential of another.
            text = name if "\n" in name else read_text(Path(name))
            found = re.search(rf"^[ \t]*{symbol}([ \t]+nelec\b.*)", text, re.IGNORECASE | re.MULTILINE | re.DOTALL)
            return found and gto.basis.load_ecp(f"{symbol}{found[1]}\n", symbol)
        except (RuntimeError, KeyError, ValueError, TypeError, OSError, IndexError):
            return None


def _loaded(name: object, symbol: str, symbols: Sequence[str]) -> Pseudopotential:
    if not isinstance(name := os.fspath(name) if isinstance(name, os.PathLike) else name, str):
        raise ValueError(f"A pseudopotential is given by its name, such as {_USUAL_NAMES}, got {name!r} for {symbol}.")
    if table := _table(name, symbol):
        return Pseudopotential.from_table(table, _name(name, table))
    if _is_own(name):
        raise ValueError(
            f"The pseudopotential's {'text' if chr(10) in name else f'file {name}'} has no table for {symbol}, in "
            f"NWChem's format from a line '{symbol} nelec' on. Add one, or give it only to the elements that it covers."
        )
    if not any(_table(name, each) for each in SYMBOLS):
        raise ValueError(f"PySCF has no pseudopotential {name!r}. Use one such as {_USUAL_NAMES}.")
    covered = [each for each in dict.fromkeys(symbols) if _table(name, each)]
    cure = (
        f", or give it to {covered[0]} alone: ecp={{{covered[0]!r}: {name!r}}}, or --ecp {covered[0]}={name}"
        if covered
        else ""
    )
    raise ValueError(
        f"The pseudopotential {name!r} does not cover {symbol}. Use 'ccecp', which has H to Kr and some beyond{cure}."
    )
