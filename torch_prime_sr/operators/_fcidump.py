"""Reading a molecule's integrals from a file in Knowles and Handy's FCIDUMP format."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from pathlib import Path

from torch_prime_sr._input.text import read_text
from torch_prime_sr.operators._operator import Operator
from torch_prime_sr.operators._polynomials import Term
from torch_prime_sr.spaces import Fermions

Integrals = dict[tuple[int, ...], float]
"""By their four indices, which count from 1 and are 0 where there is none."""

# Two lines for one integral may differ by the writer's rounding.
_TOLERANCE = 1e-7


def from_fcidump(path: str | os.PathLike[str]) -> Operator:
    """Return the Hamiltonian in a file, in Hartree and with its constant, on the `Fermions` that its header states.

    Each orbital is a site. The integrals must be real, and the same for both spins.
    """
    text = read_text(path := Path(path).expanduser())
    if (header := re.match(r"\s*[&$]FCI\b(.*?)(?:[&$]END\b|/|\$)", text, re.I | re.S)) is None:
        raise ValueError(f"{path} is no whole FCIDUMP file: it must begin with a header from &FCI to &END or /.")
    space = _space(path, header[1])
    integrals = _integrals(path, text[header.end() :], text.count("\n", 0, header.end()) + 1, space.n_sites)
    return Operator(space, _terms(integrals, space.n_sites))


def _space(path: Path, header: str) -> Fermions:
    settings = {key.upper(): value for key, value in re.findall(r"(\w+)\s*=\s*([^\s,]+)", header)}
    if any(settings.get(key, "0").strip(".")[:1].upper() not in "0F" for key in ("UHF", "IUHF", "TREL")):
        raise ValueError(f"{path} has unrestricted or relativistic integrals. Write it from RHF or ROHF orbitals.")
    try:
        n_orbitals, n_electrons, excess = int(settings["NORB"]), int(settings["NELEC"]), int(settings.get("MS2", 0))
    except (KeyError, ValueError):
        raise ValueError(f"The header of {path} needs whole numbers NORB and NELEC, and may have MS2.") from None
    if (n_electrons + excess) % 2 or not abs(excess) <= n_electrons <= 2 * n_orbitals - abs(excess):
        raise ValueError(
            f"{path} is inconsistent: NORB={n_orbitals} orbitals cannot hold NELEC={n_electrons} electrons with "
            f"MS2={excess}, the excess of spin up. Correct its header."
        )
    return Fermions(n_orbitals, (n_electrons + excess) // 2, (n_electrons - excess) // 2)


def _integrals(path: Path, body: str, first_line: int, n_orbitals: int) -> Integrals:
    found: Integrals = {}
    for number, line in enumerate(body.split("\n"), first_line):
        if not (words := re.split("[!#]", line)[0].replace(",", " ").split()):
            continue
        try:
            # Fortran leaves the letter out of an exponent of three digits.
            value = float(re.sub(r"[dD]|(?<=\d)(?=[+-]\d)", "e", words[0]))
            i, j, k, m = indices = tuple(map(int, words[1:]))
        except ValueError:
            raise ValueError(
                f"{path}, line {number}: expected a real number and four indices, got {line.strip()!r}. If the file "
                "was cut short, write it again."
            ) from None
        n_given = sum(map(bool, indices))
        if not (math.isfinite(value) and n_given != 3 and all(0 < each <= n_orbitals for each in indices[:n_given])):
            raise ValueError(
                f"{path}, line {number}: expected a finite integral with indices from 1 to NORB={n_orbitals}, got "
                f"{line.strip()!r}."
            )
        pairs = (max(i, j), min(i, j)), (max(k, m), min(k, m))
        # A line with one index is an orbital's energy, which is no part of the Hamiltonian.
        if n_given != 1 and abs(found.setdefault(max(pairs) + min(pairs), value) - value) > _TOLERANCE:
            raise ValueError(
                f"{path}, line {number}: this integral is inconsistent with an earlier line, which must be equal to it "
                "for real orbitals. Write the file from real RHF or ROHF orbitals."
            )
    if (0, 0, 0, 0) not in found or not any(key[1] and not key[2] for key in found):
        raise ValueError(
            f"{path} seems truncated: it must end with the one-electron integrals and the constant, whose indices are "
            "0 0 0 0. Write it again."
        )
    if unused := {*range(1, n_orbitals + 1)} - {each for key in found for each in key}:
        raise ValueError(f"{path} is inconsistent: NORB is {n_orbitals}, but orbital {min(unused)} has no integral.")
    return found


def _terms(integrals: Integrals, n_orbitals: int) -> Iterator[Term]:
    """Yield `c + Σ h_pq p† q + ½ Σ (pq|rs) p† r† s q`, over the spins and each integral's equals."""
    offsets, pairs = (-1, n_orbitals - 1), defaultdict[tuple[int, ...], float](float)
    for (i, j, k, m), value in integrals.items():
        left, right = {(i, j), (j, i)}, {(k, m), (m, k)}
        if not k:
            hops = ((value, "+-", (p + spin, q + spin)) for p, q in left for spin in offsets)
            yield from hops if i else [(value, "", ())]
            continue
        for (p, q), (r, s) in {*product(left, right), *product(right, left)}:
            for first, second in product(offsets, repeat=2):
                a, b, c, d = p + first, r + second, s + second, q + first
                if a != b and c != d:
                    pairs[*sorted((a, b)), *sorted((c, d))] += value / 2 if (a < b) == (c < d) else -value / 2
    yield from ((value, "++--", modes) for modes, value in pairs.items())
