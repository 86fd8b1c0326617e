"""How much of a difference comes from its runs' lying unequally far above their exact energies.

Late in training, a molecule's energy falls in proportion to the variance of its local energies. The slope is about one
over an excitation energy, and so is alike for runs with the same atoms. One slope is fitted to all of them, as in FiRE
(arXiv:2504.06087). The noise of the cores adds the same variance to both sides, and cancels.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_prime_sr._devices import memory
from torch_prime_sr._runs.model_error import ModelError

# The first steps remove errors of another kind, with a far steeper slope.
_EARLY_SHARE, _N_BLOCKS, _FEWEST_STEPS = 0.2, 8, 40
# A run's error is this uncertain, as a share of itself. The second is for what the sides have in common.
_DOUBT_OF_CORRECTION, _DOUBT_OF_EACH = 0.7, 0.3
_STANDARD_ERRORS = 2


class Curve(NamedTuple):
    """The blocks of a run's later steps."""

    variances: Any
    """The median of each block, which the heavy tails of single batches do not upset."""
    energies: Any

    @classmethod
    def of(cls, rows: Sequence[Mapping[str, float]]) -> "Curve | None":
        """Return None for a run too short to have one."""
        if len(rows) < _FEWEST_STEPS:
            return None
        later = rows[round(_EARLY_SHARE * len(rows)) :]
        blocks = [later[run] for run in memory.split(len(later), math.ceil(len(later) / _N_BLOCKS))]
        variances = [statistics.median(row["variance"] for row in block) for block in blocks]
        return cls(
            np.array(variances), np.array([statistics.fmean(row["energy"] for row in block) for block in blocks])
        )


def by_shared_slope(curves: Sequence[Curve], guesses: Sequence[float]) -> list[float]:
    """Return each run's distance from zero variance. The slope is drawn towards that of the runs' own `guesses`."""
    spreads, falls = (np.concatenate([part - part.mean() for part in parts]) for parts in zip(*curves, strict=True))
    last = np.array([curve.variances[-1] for curve in curves])
    usual = sum(guesses) / last.sum()
    fitted = spreads @ falls / (spreads @ spreads)
    noise = np.sum((falls - fitted * spreads) ** 2) / (len(falls) - len(curves) - 1) / (spreads @ spreads)
    trust = usual**2 / (usual**2 + noise)
    return [float(each) for each in np.clip(usual + trust * (fitted - usual), usual / 5, 5 * usual) * last]


def combined(parts: Sequence[float], statistical_error: float, method: str) -> ModelError:
    """Return the error of a difference from its runs' signed `parts`, with a range that includes its noise."""
    estimate, shared = sum(parts), min(sum(max(sign * part, 0) for part in parts) for sign in (1, -1))
    doubts = _DOUBT_OF_CORRECTION * estimate, _DOUBT_OF_EACH * shared, _STANDARD_ERRORS * statistical_error
    return ModelError(estimate, estimate - math.hypot(*doubts), estimate + math.hypot(*doubts), method)
