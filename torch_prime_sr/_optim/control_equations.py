"""The equations of `lr="auto"`, one function each. They are this library's own, and not in the paper.

Every constant is a pure number or a length in parameter space, so that the unit of energy drops out.
"""

import math

from torch import Tensor

_GAIN_RANGE = 0.1, 0.45
# The bend of the local energies over one trust radius, as a share of their spread.
_ALLOWED_BEND = 0.03
# Keeps round-off or noise in the local energies, which looks like a bend, from freezing a run.
_SMALLEST_RADIUS = 1e-3
_LARGEST_RADIUS = 1.0
# The damping's range, in mean diagonal entries of T. Below it, ψ drifts freely on the states that are never sampled.
_DAMPING_RANGE = 2e-4, 10.0
_HIGHEST_MOMENTUM = 0.995


def gain(momentum: float, clip_scale: str) -> float:
    """Return `g = min(0.1 + 1.5 (1 − μ), 0.45)`, the share of the way to the minimum that one step covers.

    The paper's `μ` is near 1 where a batch resolves few of the directions that matter, and a long step is mostly noise.
    For electrons, whose heavy tails call for `"mad"` clipping, that is always so, but `μ` does not show it: a few
    directions hold most of the spectrum. They get the lowest gain.
    """
    lowest, highest = _GAIN_RANGE
    return lowest if clip_scale == "mad" else min(lowest + 1.5 * (1 - momentum), highest)


def allowed_excess(gain: float) -> float:
    """Return `X = max(1.5, 5 g)`. Shortening a step this much costs less than damping, which stalls directions."""
    return max(1.5, 5 * gain)


def curvature(amplitudes: Tensor, slope: Tensor) -> Tensor:
    """Return `κ = ⟨u, c⟩ / ⟨u, u⟩`, the excitation energy of a change `u` in log ψ that changes `E_loc` by `c`."""
    return amplitudes @ slope / (amplitudes @ amplitudes)


def curvature_bound(amplitudes: Tensor, slope: Tensor) -> Tensor:
    """Return `‖c‖ / ‖u‖ ≥ |κ|`, which stands in for a first `κ` that is not positive."""
    return (slope @ slope / (amplitudes @ amplitudes)).sqrt()


def least_clip(curvature: float | None, clip_scale: str) -> float:
    """Return `κ` for `"mad"` clipping: a local energy within one excitation energy of the mean is no outlier.

    A small share of an excited state hardly raises the mean absolute deviation. Its samples would be clipped away, and
    nothing would keep that share from growing. The standard deviation does rise with it.
    """
    return curvature if curvature and clip_scale == "mad" else 0.0


def blend(old: float, new: float, weight: float) -> float:
    """Return the geometric moving average `old^(1 − weight) · new^weight`."""
    return old * math.pow(new / old, weight)


def trust_radius(radius: float, bend: float, weight: float) -> float:
    """Move `R` towards `R √(0.03 / b)`, at which the relative bend `b` would be 0.03, but at most double it."""
    wanted = blend(radius, radius * math.sqrt(_ALLOWED_BEND / bend), weight) if bend > 0 else math.inf
    return max(min(wanted, 2 * radius, _LARGEST_RADIUS), _SMALLEST_RADIUS)


def rate(gain: float, curvature: float, radius: float, length: float) -> float:
    """Return `η = min(g / κ, R / ‖Δ‖)`."""
    return min(gain / curvature, radius / length) if length > 0 else gain / curvature


def next_damping(damping: float, excess: float, gain: float, diagonal: float) -> float:
    """Return `λ min(x / X, 2)^0.2` within its range, where the step at the full rate is `x` trust radii long."""
    lowest, highest = (diagonal * bound for bound in _DAMPING_RANGE)
    return min(max(damping * math.pow(min(excess / allowed_excess(gain), 2), 0.2), lowest), highest)


def fresh_share(replaced: float, persistence: float) -> float:
    """Return `p`: the share of `Δ_prev` that a solve replaces, less what walkers that have not moved account for."""
    return max(replaced - 0.6 * max(persistence, 0), 0)


def momentum_ceiling(gain: float, fresh: float, excess: float) -> float:
    """Return `1 − g / clip(x, 1, X) + p`, so that a direction is forgotten or corrected before it overshoots.

    As the damping grows `p` goes to zero, and a direction then coasts for at most 15 steps, however short they are.
    """
    return min(1 - gain / min(max(excess, 1), allowed_excess(gain)) + fresh, _HIGHEST_MOMENTUM)


def raised_momentum(momentum: float, scale: float) -> float:
    """Return `1 − 0.3 f (1 − μ)`, a longer memory than the paper's, and longer still for steps shortened by `f`."""
    return 1 - 0.3 * min(scale, 1) * (1 - momentum)


def steps_to_next_probe(step: int) -> int:
    """Return the steps until the next probe, `step / 2` within 1 to 20. The curvature changes fastest at the start."""
    return min(max(step // 2, 1), 20)


def whole_rank(rank: int, n_seen: int, n_rows: int) -> int:
    """Return `r / (1 − r (1/s − 1/n))`, the rank that `n` rows would have if `s` of them have rank `r`.

    It is `n` where those are independent, and nearly `r` where they are far from it.
    """
    return round(rank / (1 - rank * (1 / n_seen - 1 / n_rows)))


def whole_overlap(overlap: float, sizes: tuple[int, int], n_seen: int, size: int, n_rows: int) -> float:
    """Return the `β` of `size` eigenvectors of `n` rows, from that of subspaces of `sizes` among `s` of the rows.

    `β² / m = q + (1 − q) m / rows` has a share `q` that persists, and a share from chance, which depends on the rows.
    """
    chance = max(sizes) / n_seen
    persisting = min(max((overlap**2 / min(sizes) - chance) / (1 - chance), 0), 1) if chance < 1 else 0
    return math.sqrt(size * (persisting + (1 - persisting) * size / n_rows))
