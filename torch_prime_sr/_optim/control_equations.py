"""The equations of `lr="auto"`, one function each. They are this library's own, and not in the paper.

Every constant is a pure number or a length in parameter space, so that the unit of energy drops out.
"""

import math

from torch import Tensor

# The share of the way to the minimum along its direction that one step covers.
GAIN = 0.16
# The bend of the local energies over one trust radius, as a share of their spread.
_ALLOWED_BEND = 0.03
# Keeps round-off or noise in the local energies, which looks like a bend, from freezing a run.
_SMALLEST_RADIUS = 1e-3
_LARGEST_RADIUS = 1.0
# In mean diagonal entries of T. Below the first, ψ drifts freely on the states that are never sampled.
_DAMPING_RANGE = 2e-4, 10.0
# Shortening a step by this much costs less than damping it, which stalls the directions that are resolved least.
_ALLOWED_EXCESS = 1.5
_HIGHEST_MOMENTUM = 0.995


def curvature(amplitudes: Tensor, slope: Tensor) -> float:
    """Return `κ = ⟨u, c⟩ / ⟨u, u⟩`, the excitation energy of a change `u` in log ψ that changes `E_loc` by `c`."""
    return float(amplitudes @ slope / (amplitudes @ amplitudes))


def curvature_bound(amplitudes: Tensor, slope: Tensor) -> float:
    """Return `‖c‖ / ‖u‖ ≥ |κ|`, which stands in for a first `κ` that is not positive."""
    return float(slope.norm() / amplitudes.norm())


def blend(old: float, new: float, weight: float) -> float:
    """Return the geometric moving average `old^(1 − weight) · new^weight`."""
    return old * math.pow(new / old, weight)


def trust_radius(radius: float, bend: float, weight: float) -> float:
    """Move `R` towards `R √(0.03 / b)`, at which the relative bend `b` would be 0.03, but at most double it."""
    wanted = blend(radius, radius * math.sqrt(_ALLOWED_BEND / bend), weight) if bend > 0 else math.inf
    return max(min(wanted, 2 * radius, _LARGEST_RADIUS), _SMALLEST_RADIUS)


def rate(curvature: float, radius: float, length: float) -> float:
    """Return `η = min(0.16 / κ, R / ‖Δ‖)`."""
    return min(GAIN / curvature, radius / length) if length > 0 else GAIN / curvature


def next_damping(damping: float, excess: float, diagonal: float) -> float:
    """Return `λ min(x / 1.5, 2)^0.2` within its range, where the step at the full rate is `x` trust radii long."""
    lowest, highest = (diagonal * bound for bound in _DAMPING_RANGE)
    return min(max(damping * math.pow(min(excess / _ALLOWED_EXCESS, 2), 0.2), lowest), highest)


def fresh_share(replaced: float, persistence: float) -> float:
    """Return `p`: the share of `Δ_prev` that a solve replaces, less what walkers that have not moved account for."""
    return max(replaced - 0.6 * max(persistence, 0), 0)


def momentum_ceiling(fresh: float, excess: float) -> float:
    """Return `1 − 0.16 / clip(x, 1, 1.5) + 0.7 p`, so that a direction is forgotten or corrected before it overshoots.

    As the damping grows `p` goes to zero, and a direction then coasts for under ten steps, however short they are.
    """
    return min(1 - GAIN / min(max(excess, 1), _ALLOWED_EXCESS) + 0.7 * fresh, _HIGHEST_MOMENTUM)


def cooled_momentum(momentum: float, scale: float) -> float:
    """Return `1 − f (1 − μ)`: steps that a schedule has shortened by `f` age the last direction that much less."""
    return 1 - min(scale, 1) * (1 - momentum)


def steps_to_next_probe(step: int) -> int:
    """Return `k / 2` between 1 and 20, since the curvature changes fastest at the start."""
    return min(max(step // 2, 1), 20)
