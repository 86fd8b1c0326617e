"""Telling the counts of merged samples from the probabilities of an exact sum."""

import torch
from torch import Tensor

# Normalised counts are recognised if the rarest state was drawn at most this often.
_RAREST_COUNT = 100
_MOST_SAMPLES = 1e9
_LARGEST_ROUNDING = 1e-3


def count_samples(weights: Tensor) -> int | None:
    """Return the number of samples behind `weights`, `(n,)`, if they are counts, normalised or not, and otherwise None.

    Normalising hides a factor common to all counts, so the result is the smallest number that fits.
    """
    positive = weights[weights > 0].cpu().double()
    if positive.equal(positive.round()):
        return int(positive.sum())
    ratios, eps = positive / positive.min(), torch.finfo(weights.dtype).eps
    if ratios.sum() > _MOST_SAMPLES:
        return None
    # A few entries rule out nearly every candidate, which spares a large exact sum a table of them all.
    candidates = torch.arange(1, _RAREST_COUNT + 1, device="cpu", dtype=torch.float64)
    for rarest in candidates[_are_whole(candidates[:, None] * ratios[:: 1 + len(ratios) // 64], eps)]:
        if _are_whole(rarest * ratios, eps):
            return int((rarest * ratios).round().sum())
    return None


def _are_whole(values: Tensor, eps: float) -> Tensor:
    return ((values - values.round()).abs() <= (4 * eps * values).clamp(max=_LARGEST_ROUNDING)).all(-1)
