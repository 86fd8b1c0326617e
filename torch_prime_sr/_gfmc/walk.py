"""Walkers that jump in continuous time, each by itself.

With `t(x') = Re ⟨x|H|x'⟩ ψ(x')/ψ(x)`, a walker at `x` jumps to `x'` at the rate `max(−t(x'), 0)`, and its weight decays
at the rate of the local energy `⟨x|H|x⟩ + Σ t(x')`. So a positive `t` counts as part of the diagonal, which is the
fixed node of ten Haaf et al., Phys. Rev. B 51, 13039 (1995).
"""

import math
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._devices.precision import widest_float
from torch_prime_sr._devices.transfers import read
from torch_prime_sr._updates.jumps import INTEGRAL, N_JUMPS, TIME_LEFT, Terms, Walkers
from torch_prime_sr._updates.offers import Offer, torch_updates_of
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.operators._connections import Connections
from torch_prime_sr.protocols import CompiledWalk

# Tables that are updated jump by jump drift, and are made anew after this many.
_MOST_JUMPS = 512


class Walk:
    """The walk of an operator under a `guide` ψ whose parameters stay fixed.

    Args:
        some: A few configurations, on which the guide's fast updates are tried.
        compiled: The guide's compiled walk, unless its updates have one.
    """

    def __init__(
        self, guide: nn.Module, connections: Connections, some: Tensor, compiled: CompiledWalk | None = None
    ) -> None:
        self.guide, self.connections = guide, connections
        offer = Offer(guide, as_samples(guide, some), connections.space, connections.table, is_sweep=True)
        compiled = compiled or offer.loops
        self._compiled = compiled if compiled and compiled.can_walk(connections.table) else None
        self._has_updates = offer.has_updates

    @property
    def path(self) -> str:
        """How the guide's ratios are found: compiled, updates or forward passes."""
        return "compiled" if self._compiled else "updates" if self._has_updates else "forward passes"

    def advance(
        self, configurations: Tensor, length: float, rate: float, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Let `configurations`, `(n, n_modes)` of int32 on the CPU, walk for an imaginary time of `length`.

        Return where they end, and for each the integral of its local energy and its number of jumps. The typical
        `rate` of jumps only decides how many random numbers are drawn at a time.
        """
        ends, totals = configurations.clone(), torch.zeros(len(configurations), 3, dtype=torch.float64, device=CPU)
        totals[:, TIME_LEFT] = length
        most = min(math.ceil(rate * length + 3 * math.sqrt(rate * length)) + 2, _MOST_JUMPS)
        for rows in memory.chunks(len(ends), 16 * most, CPU):
            self._finish(ends[rows], totals[rows], most, generator)
        return ends, totals[:, INTEGRAL], totals[:, N_JUMPS]

    def _finish(self, configurations: Tensor, totals: Tensor, most: int, generator: torch.Generator) -> None:
        """Walk in place, with new random numbers for those walkers that have used theirs up."""
        busy, own = torch.arange(len(totals), device=CPU), (configurations, totals)
        while len(busy):
            uniforms = torch.rand(len(busy), most, 2, generator=generator, dtype=torch.float64, device=CPU)
            walkers, earlier = Walkers(own[0], uniforms, own[1]), own[1][:, N_JUMPS].clone()
            walkers.totals[:, N_JUMPS] = 0
            if self._compiled:
                self._compiled.walk(self._terms, self.connections.table, walkers)
            else:
                walk_in_torch(self.guide, self.connections, walkers, self._has_updates)
            walkers.totals[:, N_JUMPS] += earlier
            if own[0] is not configurations:
                configurations[busy], totals[busy] = own
            busy = busy[walkers.totals[:, TIME_LEFT] > 0]
            own, most = (configurations[busy], totals[busy]), min(2 * most, _MOST_JUMPS)

    @cached_property
    def _terms(self) -> Terms:
        return terms_of(self.connections)


def as_samples(model: nn.Module, configurations: Tensor) -> Tensor:
    """Return the population's integers as the model takes them."""
    dtype, device = wavefunction.placement(model)
    return configurations.to(dtype).to(device)


def log_quotients(first: nn.Module, second: nn.Module, configurations: Tensor) -> Tensor:
    """Return `log |ψ₁ / ψ₂|` of two models, in float64 on the CPU."""
    if first is second:
        return torch.zeros(len(configurations), dtype=torch.float64, device=CPU)
    above, below = (
        wavefunction.evaluate(part, as_samples(part, configurations)).real.cpu() for part in (first, second)
    )
    return above.double() - below


def walk_in_torch(guide: nn.Module, connections: Connections, walkers: Walkers, has_updates: bool) -> None:
    """Let all walkers jump in step, on the guide's device. This is the plain twin of `CompiledWalk.walk`."""
    x = as_samples(guide, walkers.configurations)
    uniforms, totals = (part.to(widest_float(x.device)).to(x.device) for part in walkers[1:])
    n_bytes = wavefunction.profile(guide, x).bytes_per_sample + connections.bytes_per_sample
    for chunk in memory.chunks(len(x), n_bytes, x.device):
        busy, step = torch.arange(chunk.start, chunk.stop, device=x.device), 0
        while len(busy) and step < uniforms.shape[1]:
            own, own_totals, n_busy = x[busy], totals[busy], len(busy)
            updates = torch_updates_of(guide, own, connections.space) if has_updates else None
            # Walkers that are done stay in the batch, so that the others keep their tables, until they are half of it.
            while 2 * n_busy > len(busy) and step < uniforms.shape[1]:
                diagonal, elements = connections.matrix_elements(own)
                ratios = None if updates is None else connections.ratios_by_updates(updates, own, elements != 0)
                if ratios is None:
                    ratios, updates = connections.ratios(guide, own, elements), None
                chosen, jumps = _wait(diagonal, elements * ratios, uniforms[busy, step], own_totals)
                modes, shifts = connections.table.padded(chosen, connections.table.width)
                changes = connections.space.changes(own, modes, shifts * jumps[:, None])
                if updates is not None:
                    updates.move(modes, changes)
                own, step, n_busy = own.scatter_add(1, modes, changes), step + 1, int(read(jumps.sum())[0])
            x[busy], totals[busy] = own, own_totals
            busy = busy[own_totals[:, TIME_LEFT] > 0]
    walkers.configurations.copy_(x.cpu())
    walkers.totals.copy_(totals.cpu())


def _wait(diagonal: Tensor, terms: Tensor, uniforms: Tensor, totals: Tensor) -> tuple[Tensor, Tensor]:
    """Add the time until each walker's next jump to `totals`. Return its shift, and whether it comes in time."""
    terms, left = terms.real.to(totals.dtype), totals[:, TIME_LEFT]
    energies, rates = diagonal.real + terms.sum(1), (-terms).clamp(min=0).cumsum(1)
    stays = -(1 - uniforms[:, 0]).log() / rates[:, -1].abs()
    jumps = (stays < left) & energies.isfinite()
    stays = torch.where(jumps, stays, left)
    totals += torch.stack([-stays, stays * energies, jumps], dim=1)
    return (rates[:, :-1] <= uniforms[:, 1:] * rates[:, -1:]).sum(1), jumps


def terms_of(connections: Connections) -> Terms:
    """Flatten an operator's polynomials for the compiled walks."""
    space, polynomials = connections.space, connections.polynomials
    rows = [polynomial for shift, polynomial in polynomials.items() if shift]
    rows += [{factors: value} for factors, value in polynomials[()].items()]
    monomials = [monomial for row in rows for monomial in row.items()]
    tables: dict[object, int] = {}
    factors = [(mode, tables.setdefault(table, len(tables))) for own, _ in monomials for mode, table in own]
    readers: list[list[int]] = [[] for _ in range(space.n_modes)]
    for index, row in enumerate(rows):
        for mode in {mode for own in row for mode, _ in own}:
            readers[mode].append(index)

    def starts(groups: Any) -> Any:
        return np.array([0, *accumulate(map(len, groups))], np.uint32)

    def numbers(values: Any) -> Any:
        array = np.array(values, np.complex128)
        return array if connections.is_complex else array.real.copy()

    return Terms(
        connections.table.starts.numpy(),
        connections.table.entries.numpy(),
        starts(rows),
        numbers([value for _, value in monomials]),
        starts(own for own, _ in monomials),
        np.array(factors, np.uint32).reshape(-1, 2),
        numbers(list(tables)).reshape(-1, len(space.values)),
        starts(readers),
        np.array([index for own in readers for index in own], np.uint32),
        np.array(space.values, np.int32),
        space.is_fermionic,
    )
