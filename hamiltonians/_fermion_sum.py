"""A sum of products of fermion operators, as Pauli strings by Jordan and Wigner's transformation.

A state is `c†ᵢ c†ⱼ … |0⟩` with `i < j < …`, and an occupied mode is a spin of -1.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import product
from typing import Any

from torch import Tensor, nn

from torch_prime_sr._geometry.lattice import ARRAYS, checked_sites
from torch_prime_sr._runtime import wavefunction
from torch_prime_sr._runtime.precision import like, widest_float
from torch_prime_sr.hamiltonians._pauli_sum import PauliSum, Term, checked_term

# `Πσˣ Πσᶻ`, as the sites of each product in the bits of an integer.
Strings = dict[tuple[int, int], complex]


class FermionSum(PauliSum):
    """A `PauliSum` whose samples are occupations.

    Args:
        n_modes: The number of modes.
        terms: Triples of a coefficient, letters from "+-n", and a mode for each letter.
        n_species: The number of equal runs of modes, in each of which the terms must keep the number of particles.
    """

    _sum_of_values = 1

    def __init__(self, n_modes: int, terms: Iterable[Any], n_species: int) -> None:
        total: Strings = defaultdict(complex)
        sources = {}
        for term in terms:
            for string, value in _strings(*_checked(term, n_modes)).items():
                total[string] += value
                sources[string] = term
        # Far above the round-off of terms that cancel, and far below a term that matters.
        negligible = 1e-12 * max(map(abs, total.values()), default=0)
        strings: list[Term] = []
        for (flipped, signed), value in total.items():
            # σˣσᶻ = −iσʸ.
            value *= (-1j) ** ((flipped & signed).bit_count() % 4)
            if abs(value.imag) > negligible:
                raise ValueError(
                    f"The sum is not Hermitian: the term {sources[flipped, signed]!r} lacks its conjugate. Add that: "
                    "conjugate the coefficient, reverse the operators, and swap + with -."
                )
            modes = [mode for mode in range(n_modes) if (flipped | signed) >> mode & 1]
            letters = "".join("IXZY"[(flipped >> mode & 1) + 2 * (signed >> mode & 1)] for mode in modes)
            strings.append((value.real, letters, modes))
        super().__init__(n_modes, [each for each in strings if abs(each[0]) > negligible])
        self._smallest = 100 * negligible
        # Terms may change a number one by one, and keep it in their sum.
        size = n_modes // n_species
        for among in (None, *(range(start, start + size) for start in range(0, n_modes, size))):
            if (modes_changed := self.changes_magnetization(among)) is not None:
                term = next(
                    each
                    for (flipped, _), each in sources.items()
                    if flipped == sum(1 << mode for mode in modes_changed)
                )
                cause = (
                    ", which is fixed. It needs as many + as -"
                    if among is None
                    else " of a species. Give n_particles as one total instead"
                )
                raise ValueError(f"The term {term!r} changes the particle number{cause}.")

    def matrix_elements(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        # In double precision, so that strings which should cancel leave nothing that could lead out of the sector.
        spins = 1 - 2 * samples.to(widest_float(samples.device))
        diagonal, elements = super().matrix_elements(spins)
        return like(diagonal, samples.dtype), like(elements * (elements.abs() > self._smallest), samples.dtype)

    def _shortcuts(self, model: nn.Module) -> None:
        """A model's shortcuts are for spins."""

    def checked(self, model: nn.Module, samples: Tensor) -> Tensor:
        samples = wavefunction.checked_samples(model, samples)
        if samples.ndim != 2 or samples.shape[1] != self.n_sites or not samples.is_floating_point():
            raise ValueError(
                f"Fermion samples must be floating-point with shape (n, {self.n_sites}), got {samples.dtype} with "
                f"shape {tuple(samples.shape)}. Does the sampler belong to this Hamiltonian?"
            )
        if ((samples != 0) & (samples != 1)).any():
            raise ValueError("Fermion samples must hold only 0 and 1. Draw them with FermionSampler.")
        return samples


def _checked(term: Any, n_modes: int) -> tuple[complex, str, list[int]]:
    coefficient, letters = checked_term(term, "(-1.0, '+-', (0, 1))")
    given = term[2].tolist() if isinstance(term[2], ARRAYS) else term[2]
    if not isinstance(given, Iterable):
        raise ValueError(f"The term {term!r} must end in a sequence of modes, such as (0,).")
    # One by one, since a mode may stand twice.
    modes = [checked_sites(f"The term {term!r}", [mode], n_modes)[0] for mode in given]
    if set(letters) - set("+-n") or len(letters) != len(modes):
        raise ValueError(f"The term {term!r} must have one of the letters +, - and n for each of its modes.")
    return coefficient, letters, modes


def _strings(coefficient: complex, letters: str, modes: list[int]) -> Strings:
    """Multiply a term's operators out, from the left."""
    strings: Strings = {(0, 0): coefficient}
    for letter, mode in zip(letters, modes, strict=True):
        own, before = 1 << mode, (1 << mode) - 1
        factor = {
            "n": {(0, 0): 0.5, (0, own): -0.5},
            "+": {(own, before): 0.5, (own, before | own): 0.5},
            "-": {(own, before): 0.5, (own, before | own): -0.5},
        }[letter]
        longer: Strings = defaultdict(complex)
        for ((flipped, signed), left), ((flips, signs), right) in product(strings.items(), factor.items()):
            # Each σᶻ on the left anticommutes with a σˣ of its site on the right.
            longer[flipped ^ flips, signed ^ signs] += left * right * (-1) ** (signed & flips).bit_count()
        strings = longer
    return strings
