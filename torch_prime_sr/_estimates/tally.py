"""Running sums of local values, which give error bars that allow for correlation and for weights.

A mean `Σ w v / Σ w` errs as the sum of `w (v − mean)` does. That sum is kept for blocks of each chain.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_prime_sr._estimates.statistics import Estimate
from torch_prime_sr._wavefunctions.samples import Kind

# With this many chains, the scatter of their means gives the error to about an eighth, with no assumption on τ.
_MANY_CHAINS = 32
_MOST_BLOCKS = 512
# Of n Gaussian terms, n / 3 carry the sum of squares. Tails are heavy if far fewer do, and too few to give that sum.
_FEWEST_CARRIERS, _LEAST_CARRYING_SHARE = 5, 1 / 12


class Tally:
    """Takes `n_batches` batches, in memory that does not grow with them. Values that are not finite are left out.

    Rows are Markov chains, but for counts and for probabilities, whose batches are the steps of one chain.
    """

    def __init__(self, n_batches: int, kind: Kind = "equal") -> None:
        self._n_batches, self._kind, self._n_added = n_batches, kind, 0
        self._sums: dict[str, Any] = {}
        self.n_values = self.n_left_out = 0

    def add(self, values: Tensor, weights: Tensor | None = None) -> "Tally":
        """Take `(n_rows, t, *shape)` and `(n_rows, t)`, for `t` successive batches, in double precision."""
        self._shape, values = values.shape[2:], values.reshape(*values.shape[:2], -1)
        weights = torch.ones_like(values.real) if weights is None else weights[..., None].expand_as(values)
        finite = values.isfinite()
        self.n_values += int((weights > 0).sum())
        self.n_left_out += int((~finite & (weights > 0)).sum())
        weights, values = weights * finite, torch.where(finite, values, 0)
        if not self._n_added:
            # Sums are taken about the first mean, or the variance of a large value would be lost in round-off.
            self._origin = ((weights * values).sum((0, 1)) / weights.sum((0, 1))).nan_to_num()
            n_chains = len(values) if self._has_chains else 1
            n_blocks = min(self._n_batches, 2 if n_chains >= _MANY_CHAINS else _MOST_BLOCKS)
            self._blocks = weights.new_zeros(2, n_chains, n_blocks, values.shape[2])
        values = values - self._origin
        real, pulls = values.real, weights * values.real
        times = torch.arange(self._n_added, self._n_added + values.shape[1], device="cpu")
        parts = torch.stack([weights, pulls])
        places = times * self._blocks.shape[2] // self._n_batches
        self._blocks.index_add_(2, places, parts if self._has_chains else parts.sum(1, keepdim=True))
        # A count stands for so many samples of weight 1.
        own, number = (1, weights) if self._kind == "counts" else (weights, weights > 0)
        terms = {"n": number, "wv": weights * values, "wvv": weights * values.abs().square()}
        for name, term in (terms | {"ww": own * weights, "wwv": own * pulls, "wwvv": own * pulls * real}).items():
            self._sums[name] = self._sums.get(name, 0) + term.sum((0, 1))
        self._n_added += values.shape[1]
        return self

    def estimate(self, is_exact: bool = False) -> Estimate:
        """Return the real part of the mean. An array has the worst `tau` and `r_hat` of its components."""
        sums, total = self._sums, self._blocks[0].sum((0, 1))
        shift, n = sums["wv"] / total, sums["n"].double()
        mean, variance = (self._origin + shift).real, (sums["wvv"] / total - shift.abs().square()).clamp(min=0)
        if is_exact:
            return self._shaped(mean, torch.zeros_like(mean), variance, 1.0, 1.0)
        if self._kind == "exact" and self._n_batches < 2:
            raise ValueError("An error bar from weighted samples needs at least 2 batches. Raise n_batches.")
        if n.min() < 2:
            raise ValueError("An error bar needs at least 2 samples. Use more walkers or more batches.")
        squares = sums["wwvv"] - 2 * shift.real * sums["wwv"] + shift.real.square() * sums["ww"]
        varies = squares > sums["ww"] * (16 * torch.finfo(mean.dtype).eps * mean).square()
        blocks, independent = self._blocks[1] - shift.real * self._blocks[0], squares * n / (n - 1)
        if len(blocks) >= _MANY_CHAINS:
            # τ cannot show beyond the chains' length, but the error is right even then.
            scatter = len(blocks) * blocks.sum(1).var(0)
        else:
            scatter = _scatter_of_sum(blocks)
            # A few batches can agree by chance, and correlation only adds to the error of independent samples.
            independent = blocks.square().sum((0, 1)) if self._kind == "exact" else independent
            scatter = scatter.maximum(independent)
        terms = (blocks.sum(1) if len(blocks) >= _MANY_CHAINS else blocks.flatten(0, 1)).square()
        n_carriers = terms.sum(0).square() / terms.square().sum(0)
        is_heavy = bool((varies & (n_carriers < min(_FEWEST_CARRIERS, _LEAST_CARRYING_SHARE * len(terms)))).any())
        error = torch.where(varies, scatter.sqrt() / total, 0)
        tau, r_hat = (
            torch.where(error > 0, each, 1).max() for each in (scatter / independent, self._r_hat(blocks, squares, n))
        )
        return self._shaped(mean, error, variance * n / (n - 1), float(tau), float(r_hat), is_heavy)

    @property
    def _has_chains(self) -> bool:
        return self._kind in ("equal", "importance")

    def _r_hat(self, blocks: Tensor, squares: Tensor, n: Tensor) -> Tensor:
        """Compare the spread between the halves of all chains with the spread within them."""
        if self._n_batches < 4:
            return torch.full_like(n, math.nan)
        halves = torch.cat([each.sum(1) for each in blocks.chunk(2, dim=1)])
        length = n / len(halves)
        within = (squares - halves.square().sum(0) / length).clamp(min=0) / (n - len(halves))
        return ((length - 1) / length + (halves / length).var(0) / within).sqrt()

    def _shaped(
        self, mean: Tensor, error: Tensor, variance: Tensor, tau: float, r_hat: float, is_heavy: bool = False
    ) -> Estimate:
        parts: Any = [each.reshape(self._shape) if self._shape else float(each) for each in (mean, error, variance)]
        return Estimate(parts[0], parts[1], parts[2], tau, r_hat, heavy_tails=is_heavy)


def _scatter_of_sum(blocks: Tensor) -> Tensor:
    """Return the variance of the sum of centred `(n_chains, length, k)`, by Geyer's initial monotone sequence."""
    length, size = blocks.shape[1], blocks.shape[0] * blocks.shape[1]
    # All chains have one centre, so that those which disagree show as a correlation that never decays.
    power = torch.fft.rfft(blocks, n=2 * length, dim=1).abs().square().sum(0)
    covariance: Tensor = torch.fft.irfft(power, dim=0)[: length + length % 2]
    pairs: Tensor = covariance.unflatten(0, (-1, 2)).sum(1).cummin(0).values.clamp(min=0)
    return (2 * pairs.sum(0) - covariance[0]).maximum(covariance[0]) * size / max(size - 1, 1)
