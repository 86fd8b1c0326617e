"""The symmetry sectors of a crystal: a wavevector, characters of the point group that keeps it, and a spin parity."""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_prime_sr._devices import CPU
from torch_prime_sr._lattices import groups
from torch_prime_sr._lattices.crystal import Crystal

# As a share of the spacing of the wavevectors. It lets them be typed with three digits.
_TOLERANCE = 0.02
_MOST_LISTED = 64


@dataclass(frozen=True, eq=False)
class Sector:
    """The wavefunctions with `ψ(x[row]) = character · ψ(x)` for the rows of `symmetries`."""

    symmetries: Tensor
    characters: Tensor
    wavevector: tuple[float, ...]
    """Cartesian, in units of π."""
    representation: int
    """Its place among the sectors of its wavevector. Stored configs hold this, so the order must stay."""
    operations: tuple[str, ...]
    """The point group's generators, each with its character, in words."""
    spin_parity: int | None = None
    """`ψ(−x) / ψ(x)`, if that is fixed."""

    def __str__(self) -> str:
        point_group = f"representation {self.representation} ({', '.join(self.operations)})" if self.operations else ""
        parity = f"spin parity {self.spin_parity:+}" if self.spin_parity else ""
        return ", ".join(filter(None, [f"wavevector {_in_words(self.wavevector)}π", point_group, parity]))


def sectors_at(crystal: Crystal, wavevector: object) -> Iterator[Sector]:
    """Yield sectors that together hold every level at a Cartesian wavevector. The most symmetric is first."""
    vector = _checked_wavevector(crystal, wavevector)
    translations, shifts = crystal.translations(), _translation_characters(crystal, vector)
    names = crystal.point_operations()
    kept = torch.tensor(list(names), device=CPU)
    kept = kept[[torch.allclose(_turned(translations, shifts, row), shifts) for row in kept]]
    number = 0
    for generators, members, turns in groups.covering_representations(kept):
        rows, given = translations[:, kept[members]].flatten(0, 1), (shifts[:, None] * turns).flatten()
        group = rows.unique(dim=0)
        try:
            characters = groups.checked_characters(rows, given, group)
        except ValueError:
            continue  # On a tiny crystal a rotation may be a translation too, and have its character already.
        operations = tuple(
            f"{names[tuple(kept[each].tolist())]}: {_phase_in_words(complex(turns[members.index(each)]))}"
            for each in generators
        )
        yield Sector(
            group, characters, tuple(round(each / math.pi, 9) + 0 for each in vector.tolist()), number, operations
        )
        number += 1


def distinct_wavevectors(crystal: Crystal) -> list[Tensor]:
    """Return one of each set of wavevectors that the point group turns into each other."""
    translations, point_group = crystal.translations(), crystal.point_group()
    distinct: list[Tensor] = []
    seen = torch.empty(0, len(translations), dtype=torch.complex128, device=CPU)
    for vector in crystal.momenta():
        shifts = _translation_characters(crystal, vector)
        if not ((seen - shifts).abs().amax(1) < groups.TOLERANCE).any():
            distinct.append(vector)
            seen = torch.cat([seen, torch.stack([_turned(translations, shifts, row) for row in point_group])])
    return distinct


def _translation_characters(crystal: Crystal, wavevector: Tensor) -> Tensor:
    """A translation by `R` multiplies a state of wavevector `k` by `exp(−i k·R)`."""
    positions = crystal.positions()
    return groups.phases(-((positions[crystal.translations()[:, 0]] - positions[0]) @ wavevector) / math.tau)


def _turned(translations: Tensor, characters: Tensor, operation: Tensor) -> Tensor:
    """Return the translations' characters for the wavevector that a rotation or reflection leads to."""
    return characters[groups.places(operation[translations[:, operation.argsort()]], translations)]


def _checked_wavevector(crystal: Crystal, wavevector: object) -> Tensor:
    """Return the crystal's own wavevector that is meant, to full precision."""
    if isinstance(wavevector, str):
        raise TypeError(f"wavevector must be a number for each axis, such as (math.pi, 0), got {wavevector!r}.")
    vector = torch.as_tensor(wavevector, dtype=torch.float64, device=CPU).reshape(-1)
    allowed, periods = crystal.momenta(), crystal.periods()
    if len(vector) == len(periods):
        steps = periods @ vector / math.tau
        whole = steps.round() * steps.new_tensor(crystal.wraps)
        if ((steps - whole).abs() < _TOLERANCE).all():
            exact: Tensor = torch.linalg.solve(periods, math.tau * whole)
            return exact
    listed = [_in_words(each) for each in (allowed / math.pi).tolist()]
    rest = f" and {len(listed) - _MOST_LISTED} more" if len(listed) > _MOST_LISTED else ""
    kind, given = "lattice" if any(crystal.wraps) else "open lattice", _in_words((vector / math.pi).tolist())
    raise ValueError(
        f"This {kind} has no wavevector {given}π. In units of π, and Cartesian, it has "
        f"{', '.join(listed[:_MOST_LISTED])}{rest}."
    )


def _in_words(vector: Sequence[float]) -> str:
    text = ", ".join(f"{round(each, 4) + 0:g}" for each in vector)
    return text if len(vector) == 1 else f"({text})"


def _phase_in_words(character: complex) -> str:
    if abs(character.imag) < groups.TOLERANCE:
        return f"{character.real:+.0f}"
    return f"exp({cmath.phase(character) / math.pi:.3g}πi)"
