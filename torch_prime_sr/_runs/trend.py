"""Whether a run's energy was still falling when it ended."""

import math
import statistics
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from torch_prime_sr._devices import memory
from torch_prime_sr._estimates.statistics import with_error

_N_BLOCKS = 10


class Trend(NamedTuple):
    """How far the mean of the last third of the steps lies below that of the middle third."""

    fall: float
    error: float

    @classmethod
    def of(cls, energies: Sequence[float]) -> "Trend | None":
        """Return None for a run too short to tell."""
        if (third := len(energies) // 3) < _N_BLOCKS:
            return None
        means, variances = [], []
        for part in (energies[-2 * third : -third], energies[-third:]):
            blocks = [statistics.fmean(part[run]) for run in memory.split(third, third // _N_BLOCKS)]
            means.append(statistics.fmean(part))
            # From the differences of neighbours, so that the fall itself does not count as noise.
            jumps = [(later - earlier) ** 2 for earlier, later in pairwise(blocks)]
            variances.append(statistics.fmean(jumps) / 2 / len(blocks))
        return cls(means[0] - means[1], math.sqrt(sum(variances)))

    @property
    def is_falling(self) -> bool:
        return self.fall > 2 * self.error

    def as_text(self, scale: float, unit: str) -> str:
        change = f"{with_error(-scale * self.fall, scale * self.error)}{unit} from the middle third to the last"
        if self.is_falling:
            return f"still falling ({change}), so a longer run will end lower"
        return f"any fall is within the noise ({change}), but a longer run may still end lower"
