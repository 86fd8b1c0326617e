"""Means of Markov-chain data with error bars that allow for correlation."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# With this many chains, the scatter of their means gives the error to about an eighth, with no assumption on τ.
_MANY_CHAINS = 32


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo mean. An exact sum has `error=0` and `tau = r_hat = 1`."""

    mean: float
    error: float
    """One standard error of the mean."""
    variance: float
    """The variance of single samples."""
    tau: float
    """The integrated autocorrelation time `1 + 2 Σ ρ(t)`, in batches: 1 for independent samples."""
    r_hat: float
    """The split R̂ of Gelman and Rubin: near 1 if the chains agree, and NaN for fewer than 4 batches."""
    mixing: bool = True
    """False if the chains disagree or hardly move, so that the mean may be wrong by more than `error`."""

    def __str__(self) -> str:
        digits = min(max(1 - math.floor(math.log10(self.error)), 0), 12) if 0 < self.error < math.inf else 10
        return (
            f"{self.mean:.{digits}f} ± {self.error:.{digits}f} "
            f"(variance {self.variance:.3g}, tau {self.tau:.2f}, R-hat {self.r_hat:.3f})"
        )


def chain_estimate(values: Tensor) -> Estimate:
    """Estimate the mean's real part from independent chains, `(n_chains, length)`."""
    variance, real = float(values.var()), values.real
    spread = float(real.var())
    if math.sqrt(spread) <= 16 * torch.finfo(real.dtype).eps * abs(float(real.mean())):  # Constant but for round-off.
        return Estimate(float(real.mean()), 0.0, variance, 1.0, 1.0)
    if len(real) >= _MANY_CHAINS:
        # τ cannot show beyond the chains' length, but the error is right even then.
        tau = float(real.mean(1).var()) * real.shape[1] / spread
    else:
        tau = autocorrelation_time(real)
    return Estimate(float(real.mean()), math.sqrt(spread * tau / real.numel()), variance, tau, split_r_hat(real))


def exact_estimate(values: Tensor, weights: Tensor) -> Estimate:
    """Return the sum of `values`, `(n,)`, under probabilities `weights`."""
    values = torch.where(weights > 0, values, 0)
    mean = (weights * values).sum() / weights.sum()
    return Estimate(float(mean.real), 0.0, float(weights @ (values - mean).abs().square() / weights.sum()), 1.0, 1.0)


def autocorrelation_time(values: Tensor) -> float:
    """Sum the autocorrelation of `(n_chains, length)` over Geyer's initial monotone sequence."""
    length = values.shape[1]
    # Centred on the common mean, so that chains which disagree show as a correlation that never decays.
    power = torch.fft.rfft(values - values.mean(), n=2 * length).abs().square().mean(0)
    covariance = torch.fft.irfft(power)[: length + length % 2]
    pairs = (covariance / covariance[0]).view(-1, 2).sum(1).cummin(0).values.clamp(min=0)
    return max(2 * float(pairs.sum()) - 1, 1.0)


def split_r_hat(values: Tensor) -> float:
    """Compare the spread between the halves of all chains, `(n_chains, length)`, with the spread within them."""
    half = values.shape[1] // 2
    if half < 2:
        return math.nan
    halves = torch.cat([values[:, :half], values[:, -half:]])
    return float(((half - 1) / half + halves.mean(1).var() / halves.var(1).mean()).sqrt())
