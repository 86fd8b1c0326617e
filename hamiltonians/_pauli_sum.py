"""A sum of Pauli strings as connected states and matrix elements: the one form behind every spin operator."""

import cmath
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from torch_prime_sr._geometry.lattice import ARRAYS, checked_sites
from torch_prime_sr._geometry.spin_states import CPU
from torch_prime_sr._runtime import memory, wavefunction
from torch_prime_sr._runtime.constants import moved
from torch_prime_sr._runtime.precision import full_precision, like
from torch_prime_sr._runtime.transfers import refuse_if
from torch_prime_sr.protocols import SpinShortcuts

Term = tuple[complex, str, Sequence[int]]
Sites = tuple[int, ...]


class PauliSum:
    """An operator `Σ_F f_F(x) |x⟩⟨x with the sites F flipped|`, where each `f_F` is a polynomial in the spins.

    Args:
        n_sites: The number of spins.
        terms: Triples of a coefficient, letters from "IXYZ", and the sites that they act on.
        rotated_sites: The operator is conjugated with σᶻ on these sites.
        project: Whether to drop the elements that change the magnetisation. A model's values outside its sector
            mean nothing.
    """

    _sum_of_values = 0
    """Of the two values that a site can have, so that flipping `x` gives this less `x`."""

    def __init__(
        self, n_sites: int, terms: Iterable[Term], rotated_sites: Collection[int] = (), project: bool = False
    ) -> None:
        self.n_sites, self._project = n_sites, project
        sums: dict[tuple[Sites, Sites], complex] = defaultdict(complex)
        for coefficient, letters, sites in terms:
            placed = sorted(zip(sites, letters, strict=True))
            flipped = tuple(site for site, letter in placed if letter in "XY")
            signed = tuple(site for site, letter in placed if letter in "YZ")
            # ⟨x|σʸ|−x⟩ = −i x, and the rotation gives a sign for each rotated site that is flipped.
            phase = (-1j) ** letters.count("Y") * (-1) ** sum(site in rotated_sites for site in flipped)
            sums[flipped, signed] += coefficient * phase
        # The diagonal comes first, even where it is empty.
        self.polynomials: dict[Sites, dict[Sites, complex]] = {(): {}}
        for (flipped, signed), coefficient in sums.items():
            if coefficient != 0:
                self.polynomials.setdefault(flipped, {})[signed] = coefficient

        monomials = [(index, *entry) for index, each in enumerate(self.polynomials.values()) for entry in each.items()]
        values = torch.tensor([value for _, _, value in monomials], dtype=torch.complex128, device=CPU)
        self.is_complex = bool(values.imag.any())
        self.flips = _padded(list(self.polynomials)[1:])
        """The sets of flipped sites, `(n_terms, width)`, padded with -1."""
        self._coefficients = values if self.is_complex else values.real
        self._factors = _padded([signed for _, signed, _ in monomials])
        self._targets = torch.tensor([index for index, _, _ in monomials], dtype=torch.long, device=CPU)

    @property
    def bytes_per_sample(self) -> int:
        """The working memory of `matrix_elements`."""
        return 32 * (len(self._targets) + self.n_sites)

    def matrix_elements(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Return the diagonal, `(n,)`, and the element for each row of `flips`, `(n, n_terms)`."""
        device = samples.device
        # The padding, -1, picks the row of ones.
        spins = torch.cat([samples.T, torch.ones_like(samples[None, :, 0])])
        values = moved(self._coefficients, device, like(self._coefficients[:0], samples.dtype).dtype)[:, None]
        for sites in moved(self._factors, device).T:
            values = values * spins.index_select(0, sites % len(spins))
        elements = values.new_zeros(len(self.polynomials), len(samples)).index_add_(
            0, moved(self._targets, device), values
        )
        if self._project:
            spins[-1] = 0
            elements[1:] *= spins[moved(self.flips, device)].sum(1) == 0
        return elements[0], elements[1:].T

    def local_values(self, model: nn.Module, samples: Tensor) -> Tensor:
        """Return `Σ_x' ⟨x|A|x'⟩ ψ(x') / ψ(x)` for each sample, `(n,)`."""
        samples = self.checked(model, samples)
        with full_precision(samples.device):
            is_complex = wavefunction.profile(model, samples).is_complex or self.is_complex
            shortcuts = self._shortcuts(model) if len(self.flips) else None
            flips = moved(self.flips, samples.device)
            values = []
            for chunk in memory.chunks(len(samples), self.bytes_per_sample, samples.device):
                diagonal, elements = self.matrix_elements(samples[chunk])
                if shortcuts is None:
                    values.append(diagonal + flip_sum(model, samples[chunk], flips, elements, self._sum_of_values))
                else:
                    values.append(diagonal + shortcuts.flip_sum(samples[chunk], flips, elements))
            return torch.cat(values).to(samples.dtype.to_complex() if is_complex else samples.dtype)

    @property
    def norm_bound(self) -> float:
        """No eigenvalue is larger than this."""
        return sum(abs(value) for each in self.polynomials.values() for value in each.values())

    def commutes_with(self, sites: Sites, sign: int) -> bool:
        """Return whether permuting the sites, and multiplying all spins by `sign`, leaves the operator as it is."""
        tolerance = 1e-12 * self.norm_bound
        for flipped, polynomial in self.polynomials.items():
            image = self.polynomials.get(tuple(sorted(sites[site] for site in flipped)), {})
            for signed, value in polynomial.items():
                if (
                    abs(image.get(tuple(sorted(sites[site] for site in signed)), 0) - value * sign ** len(signed))
                    > tolerance
                ):
                    return False
        return True

    def has_positive_ground_state(self, rotated_sites: Collection[int] = ()) -> bool:
        """Return whether a further rotation leaves no positive or complex off-diagonal element, which ensures one."""
        for flipped, polynomial in self.polynomials.items():
            sign = (-1) ** sum(site in rotated_sites for site in flipped)
            # The bound is the largest element itself for strings of one or two sites, and safe for longer ones.
            bound = sum(abs(value) if signed else sign * value.real for signed, value in polynomial.items())
            if flipped and (bound > 1e-12 * max(map(abs, polynomial.values())) or self.is_complex):
                return False
        return True

    def changes_magnetization(self, among: Collection[int] | None = None) -> Sites | None:
        """Return a set of flipped sites whose term does not commute with Σσᶻ of all sites or some, if there is one."""
        for flipped, polynomial in self.polynomials.items():
            # The commutator's polynomial is this one times the sum of the flipped spins.
            commutator: dict[frozenset[int], complex] = defaultdict(complex)
            for (signed, value), site in product(
                polynomial.items(), flipped if among is None else {*flipped} & {*among}
            ):
                commutator[frozenset(signed) ^ {site}] += value
            if any(abs(value) > 1e-12 * max(map(abs, polynomial.values())) for value in commutator.values()):
                return flipped
        return None

    def _shortcuts(self, model: nn.Module) -> SpinShortcuts | None:
        return wavefunction.spin_shortcuts(model)

    def checked(self, model: nn.Module, samples: Tensor) -> Tensor:
        """Return `samples`, if they are states that this operator acts on."""
        samples = wavefunction.checked_samples(model, samples)
        if samples.ndim != 2 or samples.shape[1] != self.n_sites or not samples.is_floating_point():
            raise ValueError(
                f"Spin samples must be floating-point with shape (n, {self.n_sites}), got {samples.dtype} with shape "
                f"{tuple(samples.shape)}. Does the sampler belong to this Hamiltonian?"
            )
        message = "Spin samples must hold only +1 and -1. Convert 0 and 1 with 2 * x - 1."
        refuse_if((samples.abs() != 1).any(), lambda: ValueError(message))
        return samples


def flip_sum(model: nn.Module, samples: Tensor, flips: Tensor, elements: Tensor, sum_of_values: int = 0) -> Tensor:
    """The general form of `SpinShortcuts.flip_sum`: one forward pass for each element that is not zero."""
    rows, terms = elements.nonzero(as_tuple=True)
    if len(rows) == 0:
        return elements.sum(1)
    n_sites = samples.shape[1]
    signs = samples.new_ones(len(flips), n_sites + 1).scatter_(1, flips % (n_sites + 1), -1)[:, :-1].contiguous()
    centred = samples - sum_of_values / 2
    sign, log_psi = wavefunction.evaluate_signed(model, samples)
    found = log_psi.new_empty(len(rows))
    for chunk in memory.chunks(len(rows), wavefunction.profile(model, samples).bytes_per_sample, samples.device):
        flipped = centred.index_select(0, rows[chunk]).mul_(signs.index_select(0, terms[chunk])).add_(sum_of_values / 2)
        new_sign, new = (None, model(flipped)) if sign is None else wavefunction.signed(model, flipped)
        found[chunk] = (new - log_psi[rows[chunk]]).exp()
        if sign is not None and new_sign is not None:
            found[chunk] *= new_sign * sign[rows[chunk]]
    ratios = found.new_zeros(elements.shape)
    ratios[rows, terms] = found
    return (elements * ratios).sum(1)


def checked_term(term: Any, example: str) -> tuple[complex, str]:
    """Return the coefficient and the letters of a user's term."""
    if not (isinstance(term, Sequence) and len(term) == 3 and isinstance(term[1], str)):
        raise ValueError(f"A term is a coefficient, letters and sites, like {example}, got {term!r}.")
    coefficient = term[0].item() if isinstance(term[0], ARRAYS) else term[0]
    if not (isinstance(coefficient, int | float | complex) and cmath.isfinite(coefficient)):
        raise ValueError(f"The coefficient of the term {term!r} must be a finite number.")
    return coefficient, term[1]


def checked_terms(n_sites: int, terms: Iterable[Any]) -> list[Term]:
    """Return a user's terms with equal strings added up, if each is well formed and the sum is Hermitian."""
    sums: dict[tuple[str, Sites], complex] = defaultdict(complex)
    for term in terms:
        coefficient, letters = checked_term(term, "(0.5, 'XX', (0, 1))")
        letters, sites = letters.upper(), checked_sites(f"The term {term!r}", term[2], n_sites)
        if set(letters) - set("IXYZ") or len(letters) != len(sites):
            raise ValueError(f"The term {term!r} must have one of the letters I, X, Y and Z for each of its sites.")
        placed = sorted(pair for pair in zip(sites, letters, strict=True) if pair[1] != "I")
        sums["".join(letter for _, letter in placed), tuple(site for site, _ in placed)] += coefficient
    scale = max(map(abs, sums.values()), default=0)
    for (letters, sites), total in sums.items():
        if abs(total.imag) > 1e-12 * scale:
            raise ValueError(
                f"The sum is not Hermitian: {letters or 'I'} on {sites} has the total coefficient {total}, which must "
                "be real. Add the conjugate term."
            )
    return [(total.real, letters, sites) for (letters, sites), total in sums.items()]


def _padded(site_sets: Sequence[Sites]) -> Tensor:
    width = max([1, *map(len, site_sets)])
    rows = [[*sites, *[-1] * (width - len(sites))] for sites in site_sets]
    return torch.tensor(rows, dtype=torch.long, device=CPU).reshape(-1, width)
