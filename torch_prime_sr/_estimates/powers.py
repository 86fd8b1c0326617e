"""Samples of the first four powers of a Hamiltonian, from which a Lanczos step is made.

With `h = H − centre` and `φ = hψ`, they are `⟨ψ|φ⟩`, `⟨φ|φ⟩`, `⟨φ|hφ⟩` and `⟨hφ|hφ⟩`. Near a node of ψ, φ is as large
as anywhere, so samples of |ψ|² would leave much of these sums to rare states. Instead, each sample may first jump to a
neighbour, with a chance in proportion to the matrix element. Where it lands is distributed as

    Q(y) = STAYING |ψ(y)|² + (1 − STAYING) Σₓ |⟨y|H|x⟩| |ψ(x)|² / S,

where `S` is a typical sum of those elements. `Q` is known from the ratios at `y`, and is large wherever φ is.

`hφ` costs a local energy for every neighbour. But it is nearly a multiple of φ, so a few samples give the proportions
of the last three sums. They are chosen mostly where φ is large.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._devices.precision import full_precision, like, widest_float
from torch_prime_sr._estimates.replicas import complex_log_psi
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.operators._connections import Connections

_STAYING = 0.5
# `hφ` gets so many local energies for each sample on average, and at least so many samples of a batch.
_LOCAL_ENERGIES, _FEWEST = 6, 4
# This share of the chances does not depend on φ, since `hφ` can be large where φ is not.
_EVEN_SHARE = 0.4


class _Surroundings(NamedTuple):
    """The rows of `h` at some states, and the amplitudes that they multiply."""

    diagonal: Tensor
    elements: Tensor
    own: Tensor
    others: Tensor
    """The amplitude after each shift, `(n, n_shifts)`, and zero where the element is."""

    @property
    def applied(self) -> Tensor:
        """φ."""
        return self.diagonal * self.own + (self.elements * self.others).sum(1)


@dataclass(frozen=True)
class Powers:
    """Local values whose means are in the proportions of seven sums.

    These are `⟨ψ|ψ⟩`, `⟨ψ|φ⟩`, `⟨φ|φ⟩` and its part on the zeros of ψ, and then `⟨φ|φ⟩`, `⟨φ|hφ⟩` and `⟨hφ|hφ⟩` from
    the chosen samples alone. The last leaves out the states that are two jumps away from all on which ψ is not zero.
    """

    connections: Connections
    centre: float
    typical_sum: float
    generator: torch.Generator

    def local_values(self, model: nn.Module, samples: Tensor) -> Tensor:
        """Return `(n, 7)`."""
        with full_precision(samples.device):
            chunks = self._chunks(len(samples), samples)
            return torch.cat([self._values(model, wavefunction.checked_samples(model, samples[own])) for own in chunks])

    def _values(self, model: nn.Module, x: Tensor) -> Tensor:
        """All amplitudes in here are relative to that of their sample `x`."""
        y, own, total = self._landed(model, x)
        here = self._around(model, y, own, x)
        inflow = (here.elements.abs() * here.others.abs().square()).sum(1) / self.typical_sum
        weights, once = total / (_STAYING * own.abs().square() + (1 - _STAYING) * inflow), here.applied
        squared = once.abs().square()
        chosen = self._chosen(weights * squared, here.elements)
        twice = here.diagonal * once
        rows, shifts = ((here.elements != 0) & (chosen > 0)[:, None]).nonzero(as_tuple=True)
        for run in self._chunks(len(rows), x):
            pairs = rows[run], shifts[run]
            there = self._around(
                model, self.connections.shifted(y[pairs[0]], pairs[1]), here.others[pairs], x[pairs[0]]
            )
            twice.index_add_(0, pairs[0], here.elements[pairs] * there.applied)
        cheap = own.abs().square(), (own.conj() * once).real, squared, squared * _vanishes(own, x)
        costly = squared, (once.conj() * twice).real, twice.abs().square()
        return weights[:, None] * torch.stack([*cheap, *(chosen * part for part in costly)], dim=1)

    def _landed(self, model: nn.Module, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return where the samples stay or jump to, the amplitudes there, and the sums of their unscaled chances."""
        elements = like(self.connections.matrix_elements(x)[1], widest_float(x.device))
        sums = nn.functional.pad(elements.abs() * ((1 - _STAYING) / self.typical_sum), (1, 0), value=_STAYING).cumsum(1)
        shifts = (sums[:, :-1] <= (self._uniforms(sums) * sums[:, -1])[:, None]).sum(1) - 1
        is_taken = shifts[:, None] == torch.arange(elements.shape[1], device=x.device)
        ratios = like(self.connections.ratios(model, x, elements * is_taken), sums.dtype).sum(1)
        y = x.index_put((shifts >= 0,), self.connections.shifted(x[shifts >= 0], shifts[shifts >= 0]))
        is_complex = self.connections.is_complex or wavefunction.profile(model, x).is_complex
        own = torch.where(shifts < 0, 1, ratios).to(sums.dtype.to_complex() if is_complex else sums.dtype)
        return y, own, sums[:, -1]

    def _chosen(self, sizes: Tensor, elements: Tensor) -> Tensor:
        """Return one over its chance for each sample that is chosen, and zero for the others."""
        n_chosen = (_LOCAL_ENERGIES * len(sizes) / (elements != 0).sum(1, dtype=sizes.dtype).mean()).clamp(min=_FEWEST)
        shares = nn.functional.normalize(sizes.nan_to_num(0, 0, 0), p=1, dim=0, eps=1e-30)
        chances = (n_chosen * ((1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(sizes))).clamp(max=1)
        # The teeth of a comb, unlike independent draws, cannot all miss.
        teeth = (nn.functional.pad(chances.cumsum(0), (1, 0)) + self._uniforms(sizes[:1])).floor()
        return teeth.diff() / chances

    def _around(self, model: nn.Module, states: Tensor, own: Tensor, x: Tensor) -> _Surroundings:
        """Return the surroundings of `states`, whose amplitudes relative to their samples `x` are `own`."""
        connections, dtype = self.connections, own.real.dtype
        diagonal, elements = connections.matrix_elements(states)
        others, vanishes = own.new_zeros(elements.shape), _vanishes(own, x)
        if not vanishes.all():
            ratios = connections.ratios(model, states[~vanishes], elements[~vanishes])
            others[~vanishes] = own[~vanishes, None] * like(ratios, dtype)
        rows, shifts = ((elements != 0) & vanishes[:, None]).nonzero(as_tuple=True)
        for run in self._chunks(len(rows), x):
            samples, places = rows[run].unique_consecutive(return_inverse=True)
            logs = complex_log_psi(model, connections.shifted(states[rows[run]], shifts[run]))
            found = exp_or_zero(logs - complex_log_psi(model, x[samples])[places])
            others[rows[run], shifts[run]] = found if others.is_complex() else found.real
        return _Surroundings(like(diagonal, dtype) - self.centre, like(elements, dtype), own, others)

    def _chunks(self, n_rows: int, x: Tensor) -> list[slice]:
        n_bytes = self.connections.bytes_per_sample + 96 * len(self.connections.modes)
        return memory.chunks(n_rows, n_bytes, x.device) if n_rows else []

    def _uniforms(self, rows: Tensor) -> Tensor:
        return torch.rand(len(rows), generator=self.generator, dtype=rows.dtype, device=CPU).to(rows.device)


def _vanishes(amplitudes: Tensor, x: Tensor) -> Tensor:
    """Return which amplitudes count as zeros, because ratios to them would have lost most of their digits."""
    return amplitudes.abs() < torch.finfo(x.dtype).eps ** 0.4  # type: ignore[no-any-return]


def exp_or_zero(logs: Tensor) -> Tensor:
    """Return the exponentials, with zero where the real part is -inf, whatever the phase is there."""
    return torch.polar(logs.real.exp(), logs.imag.nan_to_num(0, 0, 0))
