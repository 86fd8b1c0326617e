"""The compiled twin of a pair product's updates and derivatives: the tables that its kernels read."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.precision import like
from torch_prime_sr._updates.jumps import Terms, Walkers
from torch_prime_sr.models._pairs.factor import SiteFactor
from torch_prime_sr.models._pairs.images import Images, with_signs, without_signs
from torch_prime_sr.models._pairs.layout import Layout
from torch_prime_sr.spaces._shifts import Shifts

# The short lanes' width, which is repeated here so that a model can be built without loading Numba.
_WIDTH = 8
# The kernels multiply 32 numbers `1 + exp(−2θ)` before they take a logarithm, which must not overflow.
_LARGEST_ANGLE = 10


class Blocks(NamedTuple):
    """A model's `Images`, with the images along the last axis in blocks of lanes."""

    entries: Tensor
    coefficients: Tensor

    @classmethod
    def of(cls, images: Images, is_complex: bool) -> "Blocks":
        width = _WIDTH // (1 + is_complex)
        missing = -len(images.tables) % width
        entries = torch.cat([images.tables, images.tables[:1].expand(missing, -1, -1)])
        coefficients = images.coefficients if is_complex else images.coefficients.real
        padded = torch.nn.functional.pad(coefficients, (0, missing))
        return cls(entries.unflatten(0, (-1, width)).movedim(1, -1).contiguous(), padded.view(-1, width))


class CompiledPairs:
    """The `CompiledLoops` of a pair product, at the present parameters."""

    def __init__(self, layout: Layout, blocks: Blocks, amplitudes: Tensor, factor: SiteFactor) -> None:
        from torch_prime_sr.models._pairs.walker_kernels import PairTables

        self._layout, self._blocks, self._factor = layout, blocks, factor
        # The kernels' least pivot is for pairs of size 1.
        self._scale = float(amplitudes.detach().abs().max()) or 1.0
        values = with_signs(like(amplitudes.detach(), torch.float64) / self._scale)
        pairs = values.index_select(0, blocks.entries.flatten()).view(blocks.entries.shape)
        self._dtype, self._n_columns = pairs.dtype, len(values)
        self._pairs = PairTables(pairs.numpy(), blocks.coefficients.numpy(), layout.n_pairs)

    @staticmethod
    @torch.no_grad()
    def stays_in_range(factor: SiteFactor) -> bool:
        """Return whether the kernels' products cannot overflow, but for the rarest of states."""
        if not len(factor.filters):
            return True
        weights = factor.weights()[:, : len(factor.orbits)]
        return bool(weights.mean(2).sum(1).abs().max() + 4 * weights.var(2).sum(1).sqrt().max() < 2 * _LARGEST_ANGLE)

    def ratios(self, samples: Tensor, shifts: Shifts, wanted: Tensor) -> Tensor:
        from torch_prime_sr.models._pairs import kernels

        found = torch.zeros(wanted.shape, dtype=self._dtype, device=CPU)
        shared = self._pairs, self._factor_tables, self._moves(shifts)
        _run(kernels.ratios, shared, self._states(samples), wanted.contiguous(), found)
        return found

    def sweep(
        self, walkers: Tensor, shifts: Shifts, choices: Tensor, thresholds: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        from torch_prime_sr.models._pairs import kernels

        states, bars = self._states(walkers), thresholds.T.double().contiguous()
        accepted, logs = torch.empty_like(bars, dtype=torch.bool), bars.new_empty(len(bars))
        shared = self._pairs, self._factor_tables, self._moves(shifts)
        _run(kernels.sweep, shared, states, choices.T.contiguous(), bars, accepted, logs)
        return self._layout.configurations(states, walkers.dtype), accepted.T, logs.to(walkers.dtype)

    def can_walk(self, shifts: Shifts) -> bool:
        """Return whether each shift moves at most one particle of each spin."""
        species = shifts.entries[:, 0] // self._layout.space.n_sites
        owners = torch.arange(len(shifts), device=CPU).repeat_interleave(shifts.sizes)
        return int((2 * owners + species).bincount().max()) <= 2

    def walk(self, terms: Terms, shifts: Shifts, walkers: Walkers) -> None:
        from torch_prime_sr.models._pairs import walk_kernels

        shared = self._pairs, self._factor_tables, self._moves(shifts), terms
        _run(walk_kernels.walk, shared, self._states(walkers.configurations), *walkers)

    def pair_derivatives(self, samples: Tensor) -> Tensor:
        """Return the holomorphic derivatives of log ψ by the pairs' parameters, `(n, n_parameters)`."""
        from torch_prime_sr.models._pairs import kernels

        found = torch.zeros(len(samples), self._n_columns, dtype=self._dtype, device=CPU)
        _run(
            kernels.pair_derivatives,
            (self._pairs, self._blocks.entries.numpy().view(np.uint32)),
            self._states(samples),
            found,
        )
        return without_signs(found).div_(self._scale)

    def statistics(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Return what `SiteFactor.statistics` does."""
        from torch_prime_sr.models._pairs import kernels

        factor, tables = self._factor, self._factor_tables
        counts = torch.zeros(len(samples), len(factor.jastrow), 4, 4, dtype=torch.float64, device=CPU)
        slopes = counts.new_zeros(len(samples), *tables.exponentials.shape)
        _run(kernels.factor_derivatives, (tables, factor.orbits.numpy()), self._states(samples), counts, slopes)
        return counts, slopes.mT.flatten(1, 2)[:, : len(factor.filters)].unflatten(2, (-1, 4))

    def _states(self, samples: Tensor) -> Tensor:
        return self._layout.states(samples).to(torch.int8).contiguous()

    def _moves(self, shifts: Shifts) -> Any:
        from torch_prime_sr.models._pairs.walker_kernels import DOWN, UP, Moves

        space, modes, steps = self._layout.space, shifts.entries[:, 0], shifts.entries[:, 1]
        masks = (steps % 2) * (1 + modes // space.n_sites if space.is_fermionic else UP | DOWN)
        forbidden = (UP | DOWN) ^ self._layout.hole if space.is_exclusive else -1
        return Moves(shifts.starts.numpy(), (modes % space.n_sites).numpy(), masks.numpy(), forbidden)

    @cached_property
    @torch.no_grad()
    def _factor_tables(self) -> Any:
        from torch_prime_sr.models._pairs.factor_kernels import FactorTables

        factor, sites = self._factor, torch.arange(self._layout.space.n_sites, device=CPU)
        couplings, weights = factor.couplings().double().contiguous(), factor.weights().double()
        potentials = couplings[sites, :, sites].diagonal(dim1=1, dim2=2) + weights.sum(0)[factor.places].sum(1)
        couplings[sites, :, sites] = 0
        padded = torch.nn.functional.pad(weights, (0, 0, 0, 0, 0, -len(weights) % _WIDTH))
        exponentials = (-2 * padded).exp().view(-1, _WIDTH, *weights.shape[1:]).movedim(1, -1)
        by_state = exponentials.transpose(1, 2)
        tables = (
            couplings.view(4 * len(sites), -1),
            potentials.flatten(),
            factor.places.to(torch.uint32),
            exponentials.flatten(1, 2),
            by_state[:, None] / by_state[:, :, None],
        )
        return FactorTables(*(table.contiguous().numpy() for table in tables))


def _run(kernel: Any, shared: tuple[object, ...], *rows: Tensor) -> None:
    from torch_prime_sr._kernels.lanes import run_on_blocks

    run_on_blocks(kernel, shared, *rows)
