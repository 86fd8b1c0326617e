"""The results of a projection, and the energy from the growth of its population."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from torch import Tensor

from torch_prime_sr._estimates.statistics import Estimate, with_error
from torch_prime_sr._estimates.tally import Tally
from torch_prime_sr._gfmc.exactness import Kind

# The early part is at least a tenth of the series, and grows by tenths up to a half.
_N_PARTS, _MOST_DROPPED = 10, 5
# In error bars: a departure at the start that is dropped, and a change between the halves that is reported.
_SUSPECT, _SIGNIFICANT = 2.5, 4
# The share of the bias that goes into the error bar. Its estimate is a variance, and leaves out higher orders.
_UNCERTAIN_SHARE = 0.5


@dataclass(frozen=True)
class ProjectedObservable(Estimate):
    """An observable in the projected state. Its `variance`, `tau` and `r_hat` refer to the population's mean."""

    method: Literal["forward walking", "extrapolated"] = field(kw_only=True)
    """Forward walking has no systematic error if the energy is exact. An extrapolation keeps one, which falls as the
    square of the model's distance from the projected state."""
    mixed: Estimate | None = field(default=None, kw_only=True)
    """For an extrapolation, the value between the model and the projected state. Prefer it if the observable commutes
    with the Hamiltonian, since it then has no systematic error."""


@dataclass(frozen=True)
class GfmcEstimate:
    """What `gfmc` returns."""

    mean: float
    """The energy, corrected for the bias of the population."""
    error: float
    """One standard error, which includes the uncertainty of that correction."""
    kind: Kind
    """`"exact"` for the ground-state energy, or `"fixed-node"` or `"fixed-phase"` for an upper bound on it."""
    observables: dict[str, ProjectedObservable]
    caveats: tuple[str, ...]
    """The reasons to doubt the result, if there are any."""
    population_bias: float
    """What has been subtracted from the energy because the population is finite."""
    guide: Literal["model", "jastrow"]
    """Whether the model has guided the walkers, or a Jastrow factor that was fitted to it."""
    n_walkers: int
    n_jumps: int
    times: Tensor = field(repr=False)
    """The imaginary time at the end of each interval."""
    energies: Tensor = field(repr=False)
    """The mean energy in each interval."""
    dropped_time: float
    """The imaginary time before which the intervals were left out."""

    def __str__(self) -> str:
        return f"{with_error(self.mean, self.error)} ({self.kind})"


def mean_of(series: Tensor, weights: Tensor | None = None) -> Estimate:
    """Return the mean of a correlated series, `(n, ...)`."""
    return Tally(len(series)).add(series[None], None if weights is None else weights[None]).estimate()


class Energy(NamedTuple):
    """The energy from a series of intervals."""

    mean: float
    statistical_error: float
    bias: float
    n_dropped: int
    is_drifting: bool

    @classmethod
    def of(cls, energies: Tensor, interval: float) -> "Energy":
        """Take each interval's `−log(mean weight) / interval`.

        The product of the mean weights has no bias, whatever the population, but the mean of its logarithm lies below
        the logarithm of its mean by half of its variance. So over a time `T`, the energy is too high by `T error² / 2`.
        """
        part = max(len(energies) // _N_PARTS, 1)
        # The scatter of one interval, from the differences of later blocks, so that a drift does not count as noise.
        blocks = energies[2 * part :].unfold(0, length := math.ceil(part / 2), length).mean(1)
        noise = (length * blocks.diff().square().mean() / 2).sqrt() + 1e-13 * blocks[-1].abs()

        def departure(first: int, middle: int) -> float:
            # Under another guide than the model, the energy can also settle from below.
            difference = (energies[first:middle].mean() - energies[middle:].mean()).abs()
            return float(difference / (noise * math.sqrt(1 / (middle - first) + 1 / (len(energies) - middle))))

        first = part
        while first < _MOST_DROPPED * part and departure(first, first + part) > _SUSPECT:
            first += part
        kept, is_drifting = mean_of(energies[first:]), departure(first, (first + len(energies)) // 2) > _SIGNIFICANT
        bias = (len(energies) - first) * interval * kept.error**2 / 2
        return cls(kept.mean - bias, kept.error, bias, first, is_drifting)

    @property
    def error(self) -> float:
        return math.hypot(self.statistical_error, _UNCERTAIN_SHARE * self.bias)

    @property
    def bias_factor(self) -> float:
        """By how much to widen an observable's error bar for the population's bias.

        That bias is a covariance with the log weights. So it is at most the product of three things: the observable's
        error bar, the energy's error bar, and the whole time.
        """
        return math.hypot(1, 2 * self.bias / self.statistical_error) if self.statistical_error else 1.0


def growth_energy(integrals: Tensor, length: float) -> tuple[float, Tensor]:
    """Return the energy of an interval, and the walkers' weights, from the integrals of their local energies."""
    logs = -integrals.nan_to_num(math.inf, math.inf, math.inf)
    weights = (logs - logs.max()).exp()
    return -float(logs.max() + weights.mean().log()) / length, weights
