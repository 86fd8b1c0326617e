"""Adding amplitudes that are known by their logarithms."""

import math

import torch
from torch import Tensor

# A sum is zero if it is within this many rounding errors of the magnitudes in it.
CANCELLED = 64


def signed_sum(factors: Tensor, logarithms: Tensor) -> tuple[Tensor, Tensor]:
    """Return `s` and `l`, each `(n,)`, with `s exp(l) = Σ factors · exp(logarithms)` over the last axis.

    A sum that cancels to round-off has `s = 1` and `l = −inf`, so that no sample is drawn there.
    """
    largest = logarithms.real.detach().amax(-1, keepdim=True).nan_to_num(neginf=0)
    terms = factors * (logarithms - largest).exp()
    total, largest = terms.sum(-1), largest[..., 0]
    # The logarithms' own rounding errors grow with their size.
    noise = CANCELLED * torch.finfo(largest.dtype).eps * terms.detach().abs().mean(-1) * (1 + largest.abs())
    vanishes = total.detach().abs() <= noise
    return torch.where(vanishes, 1, total), torch.where(vanishes, -math.inf, largest)


def log_sum(factors: Tensor, logarithms: Tensor) -> Tensor:
    """Return the complex logarithm of the same sum."""
    total, scale = signed_sum(factors, logarithms)
    return torch.complex(total.abs().log() + scale, total.angle())
