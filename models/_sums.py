"""Adding amplitudes that are known by their logarithms."""

import math

import torch
from torch import Tensor

# A sum is zero if it is within this many rounding errors of the magnitudes in it.
_CANCELLED = 64
# Updates round otherwise than a forward pass does, and so have two such limits. A walker must not enter a state that
# `forward` calls zero, and a full sum needs a ratio on every state that it does not.
NO_MOVE, NO_RATIO = 16 * _CANCELLED, _CANCELLED / 16


def scaled_terms(factors: Tensor, logarithms: Tensor) -> tuple[Tensor, Tensor]:
    """Return `t`, `(..., k)`, and `l`, `(...)`, with `t exp(l) = factors · exp(logarithms)`, so that none overflows."""
    # On a node every logarithm is -inf, which must not become NaN.
    largest = logarithms.real.detach().amax(-1, keepdim=True).nan_to_num(neginf=0)
    return factors * (logarithms - largest).exp(), largest[..., 0]


def signed_sum(factors: Tensor, logarithms: Tensor, may_cancel: bool = True) -> tuple[Tensor, Tensor]:
    """Return the sign or phase of `Σ factors · exp(logarithms)` over the last axis, and the log of its magnitude.

    On a lattice, symmetry makes such a sum cancel on whole sets of states. With `may_cancel`, one that cancels to
    round-off has the sign 1 and the logarithm -inf, so that no sample is drawn there.
    """
    terms, scale = scaled_terms(factors, logarithms)
    total = terms.sum(-1)
    if may_cancel:
        # The logarithms' own rounding errors grow with their size.
        noise = _CANCELLED * torch.finfo(scale.dtype).eps * terms.detach().abs().mean(-1) * (1 + scale.abs())
        vanishes = total.detach().abs() <= noise
        total, scale = torch.where(vanishes, 1, total), torch.where(vanishes, -math.inf, scale)
    return total.sgn() if total.is_complex() else total.sign(), total.abs().log() + scale


def as_logarithm(signs: Tensor, logs: Tensor) -> Tensor:
    """Return log ψ if it has phases, and otherwise log|ψ|."""
    return torch.complex(logs, signs.angle()) if signs.is_complex() else logs
