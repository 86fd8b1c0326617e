"""Means of Markov-chain data with error bars that allow for correlation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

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
        if isinstance(self.mean, Tensor):
            pairs = zip(self.mean.flatten().tolist(), self.error.flatten().tolist(), strict=True)
            return f"[{', '.join(with_error(*each) for each in pairs)}]"
        details = f"variance {self.variance:.3g}, tau {self.tau:.2f}, R-hat {self.r_hat:.3f}"
        return f"{with_error(self.mean, self.error)} ({details})"


def stacked(components: Sequence[Estimate], shape: tuple[int, ...]) -> Estimate:
    """Return one estimate of tensors, with the worst `tau` and `r_hat` of its components."""
    rows = [(each.mean, each.error, each.variance) for each in components]
    columns: Any = torch.tensor(rows, dtype=torch.float64, device="cpu").T.reshape(3, *shape)
    worst = (max(getattr(each, name) for each in components) for name in ("tau", "r_hat"))
    return Estimate(
        columns[0], columns[1], columns[2], next(worst), next(worst), all(each.mixing for each in components)
    )


def with_error(mean: float, error: float) -> str:
    """Return both, to two digits of the error."""
    digits = min(max(1 - math.floor(math.log10(error)), 0), 12) if 0 < error < math.inf else 10
    return f"{mean:.{digits}f} ± {error:.{digits}f}"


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


def weighted_estimate(values: Sequence[Tensor], weights: Sequence[Tensor], n_samples: int | None) -> Estimate:
    """Estimate the mean's real part from successive batches of any sizes, each with probabilities that sum to one.

    Args:
        values: `(n_rows,)` for each batch.
        weights: Likewise.
        n_samples: The number of samples behind all the weights, if they are counts.
    """
    pooled = exact_estimate(torch.cat(list(values)), torch.cat(list(weights)))
    means = torch.stack([(each * shares).sum().real for each, shares in zip(values, weights, strict=True)])
    series = chain_estimate(means[None]) if len(means) > 1 else pooled
    # A few batches can agree by chance, and correlation only adds to the error of independent samples.
    spread = exact_estimate(torch.cat(list(values)).real, torch.cat(list(weights))).variance
    independent = math.sqrt(spread / max(n_samples - 1, 1)) if n_samples else 0.0
    r_hat = math.nan
    if len(means) >= 4:
        drift = float(torch.stack([half.mean() for half in means.chunk(2)]).var())
        r_hat = math.sqrt(1 + drift / spread) if series.error else 1.0
    return Estimate(pooled.mean, max(series.error, independent), pooled.variance, series.tau, r_hat)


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
