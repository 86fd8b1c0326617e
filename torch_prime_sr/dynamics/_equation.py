"""The variational equation of motion on one batch: the least squares of `O θ̇ = −i (E_loc − E)`."""

import copy
import math
from functools import cached_property

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.precision import widest_float
from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._devices.transfers import read
from torch_prime_sr._input.errors import NonFiniteError
from torch_prime_sr._jacobian.derivatives import log_derivatives
from torch_prime_sr._jacobian.jacobian import current_columns
from torch_prime_sr._optim.batch import Batch
from torch_prime_sr._optim.solve import centred_rows
from torch_prime_sr._optim.system import CentredRows, SampleSpace, Space, smaller_space
from torch_prime_sr._wavefunctions.samples import Samples

# The cut-offs that are tried, as shares of the metric's largest eigenvalue.
_CUTS = [10 ** (-each / 2) for each in range(2, 31)]
# The highest cut-off is taken whose residual is within this factor of the best, since a lower one needs shorter steps.

_SLACK = 1.1
# The weight that a rare sample has at least in the fit, as a share of a typical one's.
_FLOOR = 0.01


class Equation:
    """`natural_gradient`'s system, with a smooth cut in place of its damping.

    A direction whose eigenvalue of the metric is `s` keeps the share `1 − (λ / (s + λ))²` of its velocity. Plain
    damping would keep `1 − λ / (s + λ)`, and slow the clock even far above the cut-off `λ`.
    """

    def __init__(self, model: nn.Module, samples: Samples, energies: Tensor, is_imaginary: bool, ranks: Ranks) -> None:
        matrix, dtype = current_columns(log_derivatives(model, samples)), widest_float(energies.device)
        true, batch = centred_rows(matrix, energies, samples.weighting, dtype, ranks)
        self.energy, self.spread, self._is_imaginary = batch.energy, math.sqrt(batch.variance), is_imaginary
        self._rows, self._probabilities = _with_floor(true, batch), batch.probabilities
        self._true_shares = (true.scales / self._rows.scales).nan_to_num(0).flatten()
        self._energies = self._rows.centre(batch.energies[:, : self._rows.n_parts])
        turned = torch.stack([batch.energies[:, 1], -batch.energies[:, 0]], dim=1)
        self._wanted = -self._energies if is_imaginary else self._rows.centre(turned)

    def velocity(self, cut: float) -> Tensor:
        """Return `θ̇`, `(P,)`. In real time, it is the best among those that keep the energy."""
        space = vars(self).pop("_space", None) or smaller_space(self._rows)
        if not math.isfinite(space.trace):
            raise NonFiniteError("The metric overflowed.")
        space.factorise(cut)

        def solved(values: Tensor) -> Tensor:
            return space.direction(
                space.direction(values.new_zeros(self._rows.jacobian.n_columns), 0, -values), 1, -values
            )

        velocity = solved(self._wanted)
        if not self._is_imaginary:
            # A holomorphic model does so by itself. For any other, the least residual alone would let the energy drift.
            uphill = solved(self._energies)
            gains = [self._energies @ self._rows.times(each) for each in (velocity, uphill)]
            velocity = velocity - torch.where(gains[1] > 0, gains[0] / gains[1], 0) * uphill
        return self._rows.ranks.first(velocity)

    def length(self, change: Tensor) -> float:
        """Return the distance that a change of the parameters moves the state."""
        return self._rows.ranks.first_number(float(self._rows.times(change).norm()), change.device)

    def stretch(self, change: Tensor) -> float:
        """Return how far it moves log ψ on the upper quartile of the samples, however small their weights."""
        rows = self._rows
        moves = rows.ranks.gather(rows.jacobian.times(change), rows.counts).view(-1, rows.n_parts)
        return self._upper_quartile((moves - (rows.weights * moves).sum(0)).norm(dim=1))

    def stretch_to(self, other: "Equation") -> float:
        """Return the same for the change of log|ψ| that has come about, up to `other` on the same samples."""
        moves = ((other._probabilities / self._probabilities).log() / 2).nan_to_num(0)
        return self._upper_quartile(moves.abs().clamp(max=1e3))

    def _upper_quartile(self, values: Tensor) -> float:
        return self._rows.ranks.first_number(float(values.cpu().quantile(0.75)), values.device)

    def residuals(self, velocity: Tensor) -> list[float]:
        """Return that of the fit, and the speed at which the state leaves the exact evolution."""
        misses = self._rows.times(velocity) - self._wanted
        return read(misses.norm(), (self._true_shares * misses).norm())

    def best_cut(self, judge: "Equation", enough: float) -> tuple[float, float]:
        """Return the cut-off below which noise dominates, and the residual that it leaves.

        This batch is fitted, and `judge` is another at the same parameters, so a direction that only fits noise shows
        as a loss. A residual below the share `enough` of the state's speed is as good as any.
        """
        values, vectors = torch.linalg.eigh(self._space.gram)
        values, by_sample = values.clamp(min=0), isinstance(self._space, SampleSpace)
        parts = vectors.T @ (self._wanted if by_sample else self._rows.transposed_times(self._wanted))
        cuts, residuals = [each * (float(values[-1]) or 1) for each in _CUTS], list[list[float]]()
        for cut in cuts:
            solution = vectors @ (parts * (values + 2 * cut) / (values + cut).square())
            velocity = self._rows.transposed_times(solution) if by_sample else solution
            residuals.append(judge.residuals(self._rows.ranks.first(velocity)))
        allowed = max(_SLACK * min(residuals)[0], enough * judge.spread)
        good = ((cut, speed) for cut, (misfit, speed) in zip(cuts, residuals, strict=True) if misfit <= allowed)
        return self._rows.ranks.gather_objects(next(good, (cuts[0], math.nan)))[0]

    @cached_property
    def _space(self) -> Space:
        return smaller_space(self._rows)


def _with_floor(rows: CentredRows, batch: Batch) -> CentredRows:
    """Give rare states a say. Their amplitudes cost nothing now, but from a product state they are the next to grow.

    The floor falls with the local energy's distance from the mean, which diverges where ψ vanishes.
    """
    distances = (batch.energies - batch.probabilities @ batch.energies).square().sum(1)
    floors = _FLOOR / len(distances) * (batch.probabilities > 0) / (1 + distances / (batch.variance or 1))
    weights, floored = batch.probabilities + floors, copy.copy(rows)
    floored.weights, floored.scales = (
        each[:, None].expand_as(rows.weights) for each in (weights / weights.sum(), weights.sqrt())
    )
    return floored
