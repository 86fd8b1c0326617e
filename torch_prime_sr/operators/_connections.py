"""An operator's polynomials as tensors: the states that it connects, their elements, and its local values."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._devices.constants import moved
from torch_prime_sr._devices.precision import full_precision, like
from torch_prime_sr._updates import loops
from torch_prime_sr._updates.base import TorchUpdates
from torch_prime_sr._updates.offers import Offer, spin_shortcuts_of
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.samples import Batch
from torch_prime_sr.operators._polynomials import Polynomials, first_leak
from torch_prime_sr.spaces import Space
from torch_prime_sr.spaces._base import Table


class Connections:
    """An operator within a space. Elements that lead out of it are dropped, since a model means nothing there.

    Attributes:
        modes: The modes that each shift changes, `(n_shifts, width)`, padded with -1.
        shifts: The number of levels by which each of those modes is raised, of the same shape, padded with 0.
    """

    def __init__(self, space: Space, polynomials: Polynomials) -> None:
        self.space, self.polynomials = space, polynomials
        self.modes, self.shifts = (
            padded([[pair[part] for pair in shift] for shift in polynomials if shift], part - 1) for part in (0, 1)
        )
        self.table = space.tabulated([shift for shift in polynomials if shift])
        # A monomial is a product of features: 1, then for fermions each mode's sign, then the functions of one mode.
        n_first, features = 1 + space.is_fermionic * space.n_modes, dict[tuple[int, Table], int]()
        rows = [
            [1 + mode for mode, _ in shift if space.is_fermionic]
            + [features.setdefault(factor, n_first + len(features)) for factor in factors]
            for shift, polynomial in polynomials.items()
            for factors in polynomial
        ]
        values = [value for each in polynomials.values() for value in each.values()]
        numbers = [
            torch.tensor(each, dtype=torch.complex128, device=CPU) for each in (values, [t for _, t in features])
        ]
        self.is_complex = any(each.imag.any() for each in numbers)
        self._coefficients, self._tables = (each if each.imag.any() else each.real.clone() for each in numbers)
        self._feature_modes, self._factors = padded([[mode] for mode, _ in features], 0)[:, 0], padded(rows, 0)
        self._targets = padded([[index] for index, each in enumerate(polynomials.values()) for _ in each], 0)[:, 0]
        # Two terms that cancel do so exactly. More can leave round-off.
        self._may_leave = bool(space.totals) and (
            space.is_exclusive
            or any(len(each) > 2 for shift, each in polynomials.items() if shift)
            or self.leak(0) is not None
        )

    def leak(self, tolerance: float) -> tuple[int, ...] | None:
        """Return the modes of a shift that changes what the space conserves, if there is one."""
        size = self.space.n_modes // (len(self.space.totals) or 1)
        for start in range(0, size * len(self.space.totals), size):
            if shift := first_leak(self.space, self.polynomials, range(start, start + size), tolerance):
                return tuple(mode for mode, _ in shift)
        return None

    @property
    def norm_bound(self) -> float:
        """An upper bound on the magnitude of every eigenvalue."""
        sizes = torch.cat([torch.ones(1 + self.space.is_fermionic * self.space.n_modes, device=CPU), self._largest])
        return float(self._coefficients.abs() @ sizes.double()[self._factors].prod(1))

    def mean_level(self, space: Space) -> float:
        """Return the mean of the eigenvalues on `space`, which is the operator's own or one with more sectors."""
        return sum((value * space.mean_of(factors)).real for factors, value in self.polynomials[()].items())

    @property
    def _largest(self) -> Tensor:
        return self._tables.abs().reshape(-1, len(self.space.values)).amax(1)

    @property
    def bytes_per_sample(self) -> int:
        """The working memory of `matrix_elements` for one sample, in bytes."""
        return (
            32 * (len(self._targets) + self.space.n_modes)
            + 8 * self._may_leave * self.modes.numel() * self.space.n_modes
        )

    def matrix_elements(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Return the diagonal, `(n,)`, and the element for each shift, `(n, n_shifts)`."""

        def here(table: Tensor) -> Tensor:
            return moved(table, samples.device, like(table[:0], samples.dtype).dtype)

        features = [torch.ones_like(samples[None, :, 0])]
        if self.space.is_fermionic:
            features.append(1 - 2 * ((samples.cumsum(1) - samples) % 2).T)
        modes = moved(self._feature_modes, samples.device)
        if self.space.is_spin_half:  # The only function of a spin ½ is its value.
            features.append(samples.T.index_select(0, modes))
        elif len(self._tables):
            levels = self.space.levels(samples).T.contiguous().index_select(0, modes)
            features.append(here(self._tables).gather(1, levels))
        table, values = torch.cat(features), here(self._coefficients)[:, None]
        for factors in moved(self._factors, samples.device).T:
            values = values * table.index_select(0, factors)
        sums = values.new_zeros(len(self.polynomials), len(samples))
        sums.index_add_(0, moved(self._targets, samples.device), values)
        diagonal, elements = sums[0], sums[1:].T
        return diagonal, elements * self.space.is_in_sector(self.neighbours(samples)) if self._may_leave else elements

    def neighbours(self, samples: Tensor) -> Tensor:
        """Return where each shift leads, `(n, n_shifts, n_modes)`, which may be out of the space."""
        modes, shifts = (moved(each, samples.device).expand(len(samples), -1, -1) for each in (self.modes, self.shifts))
        return self.space.shifted(samples[:, None].expand(-1, len(self.modes), -1), modes.clamp(min=0), shifts)

    def shifted(self, samples: Tensor, terms: Tensor) -> Tensor:
        """Return where one shift of each sample leads. `terms`, `(n,)`, are the shifts' numbers."""
        modes, shifts = (moved(each, samples.device).index_select(0, terms) for each in (self.modes, self.shifts))
        return self.space.shifted(samples, modes.clamp(min=0), shifts)

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return `Σ_x' ⟨x|A|x'⟩ ψ(x') / ψ(x)` for each sample, `(n,)`."""
        samples = self.space.checked(model, samples)
        with full_precision(samples.device):
            is_complex = wavefunction.profile(model, samples).is_complex or self.is_complex
            chunks = memory.chunks(len(samples), self.bytes_per_sample, samples.device)
            values = torch.cat([self._local_values(model, samples[chunk]) for chunk in chunks])
            return values.to(samples.dtype.to_complex() if is_complex else samples.dtype)

    def _local_values(self, model: nn.Module, samples: Tensor) -> Tensor:
        diagonal, elements = self.matrix_elements(samples)
        if not len(self.modes):
            return diagonal
        offer = Offer(model, samples, self.space, self.table)
        if not (offer.loops or offer.has_updates) and (shortcuts := spin_shortcuts_of(model, self.space)):
            return diagonal + shortcuts.flip_sum(samples, moved(self.modes, samples.device), elements)
        return diagonal + (elements * self._ratios(offer, model, samples, elements)).sum(1)

    def ratios(self, model: nn.Module, samples: Tensor, elements: Tensor) -> Tensor:
        """Return `ψ(x + s) / ψ(x)` where the element is not zero, and 0 elsewhere."""
        if not len(self.modes):
            return elements
        return self._ratios(Offer(model, samples, self.space, self.table), model, samples, elements)

    def _ratios(self, offer: Offer, model: nn.Module, samples: Tensor, elements: Tensor) -> Tensor:
        if offer.loops:
            return offer.loops.ratios(samples, self.table, elements != 0)
        if not offer.has_updates:
            return self._ratios_by_forward_passes(model, samples, elements)
        pieces = []
        for rows, updates in offer.chunks():
            found = None if updates is None else self.ratios_by_updates(updates, samples[rows], elements[rows] != 0)
            pieces.append(
                self._ratios_by_forward_passes(model, samples[rows], elements[rows]) if found is None else found
            )
        return torch.cat(pieces)

    def ratios_by_updates(self, updates: TorchUpdates, samples: Tensor, wanted: Tensor) -> Tensor | None:
        """Return the `wanted` amplitude ratios from the model's fast updates, or None if those have failed."""
        terms = torch.arange(len(self.modes), device=samples.device).expand_as(wanted)
        if samples.is_cpu:  # Leaving out the zeros saves up to half of the work, but a GPU would have to stop for it.
            terms = wanted.argsort(dim=1, descending=True, stable=True)[:, : max(int(wanted.sum(1).max()), 1)]
        modes, shifts = self.table.padded(terms, self.table.width)
        is_wanted, repeated = wanted.gather(1, terms), samples[:, None].expand(-1, terms.shape[1], -1)
        found = loops.ratios(updates, modes, self.space.changes(repeated, modes, shifts * is_wanted[..., None]))
        return None if found is None else found.new_zeros(wanted.shape).scatter_(1, terms, found.where(is_wanted, 0))

    def _ratios_by_forward_passes(self, model: nn.Module, samples: Tensor, elements: Tensor) -> Tensor:
        rows, terms = elements.nonzero(as_tuple=True)
        if len(rows) == 0:
            return torch.zeros_like(elements)
        sign, log_psi = wavefunction.evaluate_signed(model, samples)
        found = log_psi.new_empty(len(rows))
        for chunk in memory.chunks(len(rows), wavefunction.profile(model, samples).bytes_per_sample, samples.device):
            own = rows[chunk]
            others = self.shifted(samples.index_select(0, own), terms[chunk])
            new_sign, new = (None, model(others)) if sign is None else wavefunction.signed(model, others)
            found[chunk] = (new - log_psi[own]).exp()
            if sign is not None and new_sign is not None:
                found[chunk] *= new_sign * sign[own]
        return found.new_zeros(elements.shape).index_put_((rows, terms), found)


def padded(rows: Sequence[Sequence[int]], filler: int) -> Tensor:
    """Return rows of any lengths as one tensor on the CPU."""
    width = max([1, *map(len, rows)])
    return torch.tensor([[*row, *[filler] * (width - len(row))] for row in rows], dtype=torch.long, device=CPU).view(
        -1, width
    )
