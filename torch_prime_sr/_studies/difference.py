"""The difference between two sums of finished runs: a reaction, ionisation or binding energy."""

import json
import math
import shlex
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from scipy import constants

from torch_prime_sr._estimates.statistics import with_error
from torch_prime_sr._input import checks
from torch_prime_sr._output.files import write_atomically
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.model_error import ModelError
from torch_prime_sr._runs.result import RESULT_VERSION
from torch_prime_sr._studies.comparison import status_of
from torch_prime_sr._studies.unequal_quality import Curve, by_shared_slope, combined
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


class _Term(NamedTuple):
    """A finished run, and how often it is added."""

    times: int
    path: Path
    config: Config
    result: dict[str, Any]

    @classmethod
    def read(cls, times: int, path: Path) -> "_Term":
        folder = RunFolder(path.expanduser())
        config, result = folder.read_config(), folder.read_result()
        if not result:
            raise ValueError(f"{folder.path} has no result yet. Finish it with: {folder.resume_command}")
        checks.stored_version("a result", result, RESULT_VERSION)
        return cls(times, path, config, result)

    @property
    def curve(self) -> Curve | None:
        rows = RunFolder(self.path.expanduser()).read_metrics()
        return Curve.of([row for row in rows if row["step"] <= self.result["steps"]])

    def __str__(self) -> str:
        result = self.result
        quality = f", variance {result['variance']:.3g} after {result['steps']} steps" if "variance" in result else ""
        return (
            f"{self.times:+3} × {with_error(result['energy'], result['error'])} {result['unit']}{quality}  {self.path}"
        )


def difference(runs: Sequence[Path], minus: Sequence[Path], unit: str | None, out: Path | None) -> None:
    """Print the sum of the energies of `runs`, less that of `minus`. A run may stand several times, or be a number."""
    terms, numbers = _terms(runs, minus)
    own_unit, shown = _units([term.result for term in terms], unit)
    _check_balance(terms, {sign for sign, _ in numbers})
    if out is not None and out.exists() and not _is_difference(out):
        raise FileExistsError(f"{out} exists and is not a difference, so it is left alone. Give another --out.")

    mean = sum(term.times * term.result["energy"] for term in terms) + sum(sign * value for sign, value in numbers)
    # A run that counts twice brings the same error twice.
    error, caveats = math.hypot(*(term.times * term.result["error"] for term in terms)), _caveats(terms)
    factors = [_PER_HARTREE[each] if own_unit == HARTREE.name else 1 for each in shown]
    print(*terms, *(f"{sign:+3} × {value} {own_unit}, as given" for sign, value in numbers), sep="\n")
    for index, (name, factor) in enumerate(zip(shown, factors, strict=True)):
        print(f"{'' if index else 'Difference':10} {with_error(factor * mean, factor * error)} {name}")
    distance = None
    if isinstance(found := _errors_of(counted := [term for term in terms if term.times]), str):
        print(f"Corrected  cannot tell how unequal the runs are, because {found}. The error bar is only statistical")
    else:
        distance = combined(found[0], error, found[1])
        for index, (name, factor) in enumerate(zip(shown, factors, strict=True)):
            print(f"{'' if index else 'Corrected':10} {_corrected(mean, distance, factor, name)}")
        print(f"Next       {_advice(counted, found[0], error)}")
    for caveat in caveats:
        print(f"Caveat     {caveat}")
    if out is not None:
        values = {"difference": factors[0] * mean, "error": factors[0] * error, "unit": shown[0], "caveats": caveats}
        values["corrected"] = distance and factors[0] * (mean - distance.estimate)
        values["model_error"] = distance and distance.scaled(factors[0]).as_json()
        sides = {"runs": list(map(str, runs)), "minus": list(map(str, minus))}
        write_atomically(out, f"{json.dumps({'version': _DIFFERENCE_VERSION} | values | sides, indent=2)}\n".encode())


def _terms(runs: Sequence[Path], minus: Sequence[Path]) -> tuple[list[_Term], list[tuple[int, float]]]:
    """Return the runs, and the numbers with their sides' signs."""
    counts, names, numbers = Counter[Path](), dict[Path, Path](), list[tuple[int, float]]()
    for sign, word in (*((1, each) for each in runs), *((-1, each) for each in minus)):
        if (number := _number(word)) is not None:
            numbers.append((sign, number))
        else:
            names[place := word.expanduser().resolve()] = word
            counts[place] += sign
    if not any(counts.values()) and numbers:
        raise ValueError("A difference needs at least one run. Name its folder beside the numbers.")
    return [_Term.read(count, names[place]) for place, count in counts.items()], numbers


def _number(word: Path) -> float | None:
    """A folder whose name is a number is still a run."""
    try:
        number = float(str(word).replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None
    return number if math.isfinite(number) and not word.is_dir() else None


def _errors_of(terms: Sequence[_Term]) -> tuple[list[float], str] | str:
    """Return what each run's error adds to the difference, and the method, or a clause on why there is no telling."""
    if not terms:
        return "all of them cancel"
    if unsure := [term for term in terms if not term.result.get("model_error")]:
        return f"{unsure[0].path} has no estimate of its own error"
    errors, method = [term.result["model_error"]["estimate"] for term in terms], "each run's own estimate"
    curves = [term.curve for term in terms if "elements" in term.config.system.hamiltonian_identity]
    if any(errors) and len(whole := list(filter(None, curves))) == len(terms):
        errors, method = by_shared_slope(whole, errors), "shared slope"
    return [term.times * error for term, error in zip(terms, errors, strict=True)], method


def _corrected(mean: float, distance: ModelError, factor: float, unit: str) -> str:
    half = factor * (distance.high - distance.low) / 2
    ends = (distance.estimate, distance.high, distance.low)
    value, low, high = (with_error(factor * (mean - each), half).partition(" ")[0] for each in ends)
    return f"{value} {unit}, and the exact value probably lies between {low} and {high}"


def _advice(terms: Sequence[_Term], parts: Sequence[float], error: float) -> str:
    if abs(estimate := sum(parts)) > error:
        term, cause = terms[parts.index((max if estimate > 0 else min)(parts))], "lies further above its exact energy"
    else:
        term, cause = max(terms, key=lambda term: abs(term.times) * term.result["error"]), "adds the most noise"
    return f"{term.path} needs more time, since it {cause}: prime-sr resume {shlex.quote(str(term.path))} --minutes M"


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


def _check_balance(terms: Sequence[_Term], with_numbers: Collection[int]) -> None:
    """Refuse sides whose atoms or cores differ. Electrons need not balance, since a free one at rest has no energy.

    A side whose sign is in `with_numbers` may lack anything, which its numbers then stand for.
    """
    elements, atoms = Counter[str](), Counter[tuple[str, str | None]]()
    identities = [term.config.system.hamiltonian_identity for term in terms]
    for term, identity in zip(terms, identities, strict=True):
        symbols = identity.get("elements", ())
        for symbol, core in zip(symbols, identity.get("ecp") or [None] * len(symbols), strict=True):
            elements[symbol] += term.times
            atoms[symbol, core] += term.times

    def is_uneven(excess: int) -> bool:
        return excess != 0 and (-1 if excess > 0 else 1) not in with_numbers

    if any("elements" not in identity for identity in identities) and is_uneven(sum(term.times for term in terms)):
        raise ValueError("The atoms or sites of these runs are not known to balance. Give each side as many runs.")
    if uneven := [
        f"{abs(n)} more {each} {'before' if n > 0 else 'after'} --minus" for each, n in elements.items() if is_uneven(n)
    ]:
        raise ValueError(
            f"The atoms do not balance: there are {' and '.join(uneven)}. Add the missing runs, and name a run twice "
            "if it counts twice."
        )
    if odd := next((symbol for (symbol, _), count in atoms.items() if is_uneven(count)), None):
        cores = " and ".join(core or "no pseudopotential" for (symbol, core), n in atoms.items() if n and symbol == odd)
        raise ValueError(f"The pseudopotentials do not balance: {odd} has {cores}. Run both sides with the same --ecp.")


def _caveats(terms: Sequence[_Term]) -> list[str]:
    found = []
    for _, path, _, result in terms:
        if (status := status_of(result)) != "finished":
            found.append(f"{path} is {status}.")
        if result.get("caveat"):
            found.append(f"{path}: {result['caveat']}")
        if result.get("still_falling"):
            found.append(f"{path} was still falling.")
    if len(models := dict.fromkeys(term.config.model_identity.get("model") for term in terms)) > 1:
        found.append(f"The runs have different models, {' and '.join(map(str, models))}, whose errors need not cancel.")
    return found
