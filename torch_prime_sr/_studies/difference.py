"""The difference between two sums of finished runs: a reaction, ionisation or binding energy."""

import json
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from scipy import constants

from torch_prime_sr._estimates.statistics import with_error
from torch_prime_sr._input import checks
from torch_prime_sr._output.files import write_atomically
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.result import RESULT_VERSION
from torch_prime_sr._studies.comparison import status_of
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.units import HARTREE

_DIFFERENCE_VERSION = 1
_JOULES = constants.value("Hartree energy")
_PER_HARTREE = {
    "Hartree": 1.0,
    "mHa": 1e3,
    "eV": _JOULES / constants.eV,
    "kcal/mol": _JOULES * constants.Avogadro / (1e3 * constants.calorie),
    "kJ/mol": _JOULES * constants.Avogadro / 1e3,
    "cm-1": _JOULES / (100 * constants.h * constants.c),
}
_SPELLINGS = {name.lower(): name for name in _PER_HARTREE} | {
    **{"ha": "Hartree", "eh": "Hartree", "au": "Hartree", "mhartree": "mHa", "millihartree": "mHa"},
    **{"kcal": "kcal/mol", "kj": "kJ/mol", "1/cm": "cm-1", "cm^-1": "cm-1"},
}
_USUAL = "eV", "kcal/mol", "kJ/mol"
_STATISTICAL = (
    "The error bar is statistical. Each run also lies above its exact energy, and that cancels only between runs of "
    "like quality."
)


def difference(runs: Sequence[Path], minus: Sequence[Path], unit: str | None, out: Path | None) -> None:
    """Print the sum of the energies of `runs`, less that of `minus`. A run may be named several times."""
    counts = Counter(each.expanduser().resolve() for each in runs)
    counts.subtract(each.expanduser().resolve() for each in minus)
    names = {each.expanduser().resolve(): each for each in (*runs, *minus)}
    configs, results = zip(*(_finished(RunFolder(names[each].expanduser())) for each in counts), strict=True)
    own_unit, shown = _units(results, unit)
    _check_balance(configs, list(counts.values()))
    if out is not None and out.exists() and not _is_difference(out):
        raise FileExistsError(f"{out} exists and is not a difference, so it is left alone. Give another --out.")

    # A run that counts twice brings the same error twice.
    terms = list(zip(counts.values(), results, strict=True))
    mean, error = sum(n * each["energy"] for n, each in terms), math.hypot(*(n * each["error"] for n, each in terms))
    caveats = _caveats([names[each] for each in counts], configs, results)
    for path, (count, each) in zip(counts, terms, strict=True):
        print(f"{count:+3} × {with_error(each['energy'], each['error'])} {own_unit}  {names[path]}")
    factors = [_PER_HARTREE[each] if own_unit == HARTREE.name else 1 for each in shown]
    for index, (name, factor) in enumerate(zip(shown, factors, strict=True)):
        print(f"{'' if index else 'Difference':10} {with_error(factor * mean, factor * error)} {name}")
    print(*(f"Caveat     {each}" for each in caveats), _STATISTICAL, sep="\n")
    if out is not None:
        values = {"difference": factors[0] * mean, "error": factors[0] * error, "unit": shown[0], "caveats": caveats}
        sides = {"runs": list(map(str, runs)), "minus": list(map(str, minus))}
        write_atomically(out, f"{json.dumps({'version': _DIFFERENCE_VERSION} | values | sides, indent=2)}\n".encode())


def _finished(folder: RunFolder) -> tuple[Config, dict[str, Any]]:
    config, result = folder.read_config(), folder.read_result()
    if not result:
        raise ValueError(f"{folder.path} has no result yet. Finish it with: {folder.resume_command}")
    checks.stored_version("a result", result, RESULT_VERSION)
    return config, result


def _is_difference(path: Path) -> bool:
    return path.is_file() and (path.stat().st_size == 0 or b'"difference"' in path.read_bytes()[:200])


def _units(results: Sequence[dict[str, Any]], wanted: str | None) -> tuple[str, list[str]]:
    """Return the runs' own unit, and those to show."""
    own, *others = dict.fromkeys(each["unit"] for each in results)
    if others:
        raise ValueError(f"These runs have different units, {own} and {others[0]}. Give runs of one kind of system.")
    if wanted is None:
        return own, [own, *(_USUAL if own == HARTREE.name else ())]
    if wanted.lower() not in _SPELLINGS:
        raise ValueError(f"Unknown unit {wanted!r}. Use one of {', '.join(_PER_HARTREE)}.")
    if own != HARTREE.name:
        raise ValueError(f"--unit converts from Hartree, and these energies are in {own}. Leave it out.")
    return own, [_SPELLINGS[wanted.lower()]]


def _check_balance(configs: Sequence[Config], counts: Sequence[int]) -> None:
    """Refuse sides whose atoms or cores differ. Electrons need not balance, since a free one at rest has no energy."""
    elements, atoms = Counter[str](), Counter[tuple[str, str | None]]()
    for config, count in zip(configs, counts, strict=True):
        identity = config.system.hamiltonian_identity
        symbols = identity.get("elements", ())
        for symbol, core in zip(symbols, identity.get("ecp") or [None] * len(symbols), strict=True):
            elements[symbol] += count
            atoms[symbol, core] += count
    if any("elements" not in config.system.hamiltonian_identity for config in configs) and sum(counts) != 0:
        raise ValueError("The atoms or sites of these runs are not known to balance. Give each side as many runs.")
    if uneven := [
        f"{abs(n)} more {each} {'before' if n > 0 else 'after'} --minus" for each, n in elements.items() if n
    ]:
        raise ValueError(
            f"The atoms do not balance: there are {' and '.join(uneven)}. Add the missing runs, and name a run twice "
            "if it counts twice."
        )
    if odd := next((symbol for (symbol, _), count in atoms.items() if count), None):
        cores = " and ".join(core or "no pseudopotential" for (symbol, core), n in atoms.items() if n and symbol == odd)
        raise ValueError(f"The pseudopotentials do not balance: {odd} has {cores}. Run both sides with the same --ecp.")


def _caveats(paths: Sequence[Path], configs: Sequence[Config], results: Sequence[dict[str, Any]]) -> list[str]:
    found = []
    for path, result in zip(paths, results, strict=True):
        if (status := status_of(result)) != "finished":
            found.append(f"{path} is {status}.")
        if result.get("caveat"):
            found.append(f"{path}: {result['caveat']}")
        if result.get("still_falling"):
            found.append(f"{path} was still falling.")
    if len(models := dict.fromkeys(each.model_identity.get("model") for each in configs)) > 1:
        found.append(f"The runs have different models, {' and '.join(map(str, models))}, whose errors need not cancel.")
    return found
