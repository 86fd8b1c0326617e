"""A mean with its error bar, and the mean of one batch."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_prime_sr._devices.precision import like
from torch_prime_sr._devices.ranks import Ranks


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo mean, its error bar and convergence checks. An exact sum has `error=0` and `tau = r_hat = 1`."""

    mean: float
    error: float
    """One standard error of the mean."""
    variance: float
    """The variance of the local values of single samples, not that of their mean."""
    tau: float
    """The integrated autocorrelation time `1 + 2 Σ ρ(t)`, in batches. It is 1 for independent samples."""
    r_hat: float
    """The split R̂ of Gelman and Rubin. It is near 1 if the Markov chains agree, and NaN for fewer than 4 batches."""
    mixing: bool = True
    """False if the chains disagree or hardly move, so that the mean may be wrong by more than `error`."""
    heavy_tails: bool = False
    """True if a few samples carry most of the variance, so that `error` and `variance` are probably too small."""

    def __str__(self) -> str:
        if isinstance(self.mean, Tensor):
            pairs = zip(self.mean.flatten().tolist(), self.error.flatten().tolist(), strict=True)
            return f"[{', '.join(with_error(*each) for each in pairs)}]"
        details = f"variance {self.variance:.3g}, tau {self.tau:.2f}, R-hat {self.r_hat:.3f}"
        return f"{with_error(self.mean, self.error)} ({details})"


def with_error(mean: float, error: float) -> str:
    """Format `mean ± error`, rounded to two digits of the error."""
    digits = min(max(1 - math.floor(math.log10(error)), 0), 12) if 0 < error < math.inf else 10
    return f"{mean:.{digits}f} ± {error:.{digits}f}"


def collected(values: Tensor, ranks: Ranks) -> Tensor:
    """Gather `values` from all ranks, on the CPU and in double precision."""
    return like(ranks.gather(values.detach()).cpu(), torch.float64)


def moments(values: Tensor, weights: Tensor | None, ranks: Ranks) -> tuple[float, float]:
    """Return the real mean and the variance of the finite `values` of all ranks."""
    values = collected(values, ranks)
    shares = values.isfinite() * (values.real.new_ones(()) if weights is None else collected(weights, ranks))
    values, shares = torch.where(shares > 0, values, 0), shares / shares.sum()
    mean = (shares * values).sum()
    return float(mean.real), float(shares @ (values - mean).abs().square())
