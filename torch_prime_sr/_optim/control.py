"""The step of `lr="auto"`: what it remembers, and the order in which it applies its equations."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torch_prime_sr._optim import control_equations as rule
from torch_prime_sr._optim.probe import Probe
from torch_prime_sr._optim.settings import Settings
from torch_prime_sr._optim.system import Space
from torch_prime_sr._runtime.errors import NonFiniteError
from torch_prime_sr._runtime.ranks import Ranks

_FIRST_RADIUS = 0.03
# The weights of the newest value in the moving averages of what a probe, and what every step, measures.
_PROBE_WEIGHT = 0.4
_STEP_WEIGHT = 0.1


@dataclass(frozen=True)
class Control:
    """What the rule has measured so far."""

    damping: float
    """The next step's `λ`."""
    radius: float = _FIRST_RADIUS
    curvature: float | None = None
    momentum: float = 0.9
    """The moving average of the paper's `μ`."""
    replaced: float = 0.0
    """The share of `‖Δ_prev‖²` that a solve replaces."""
    persistence: float = 0.0
    """The correlation of each walker's local energy with its last one."""
    energies: Tensor | None = None
    """The last `Ē`."""
    excess: float = 0.0
    """`x`, the length of the last step at the full rate, in trust radii."""
    scale: float = 1.0
    """The largest group `lr` of the last step."""
    step: int = 0
    next_probe: int = 0

    @property
    def probes(self) -> bool:
        return self.step >= self.next_probe

    @property
    def needs_spectrum(self) -> bool:
        """Whether this step takes the spectrum. A probing step does, and so the one before, for their overlap."""
        return self.step + 1 >= self.next_probe


@dataclass(frozen=True)
class Move:
    """A step of `factor` times `direction`, `(P,)`, times the groups' `lr`, and what went into it."""

    direction: Tensor
    factor: float
    momentum: float
    damping: float
    constrained: bool
    control: Control | None = None


def agreed_direction(direction: Tensor, ranks: Ranks) -> Tensor:
    """Return the first rank's `Δ` if it is finite. Unlike hardware may round differently, and must still move alike."""
    direction = ranks.first(direction)
    if not direction.norm().isfinite():
        raise NonFiniteError("The step is not finite, so it was not taken. Check the scale of the local energies.")
    return direction


def controlled_move(
    space: Space,
    probe: Probe,
    previous: Tensor,
    momentum: float,
    scale: float,
    control: Control | None,
    settings: Settings,
) -> Move:
    """Return a step whose rate, damping and highest momentum follow from measurements.

    Args:
        space: The step's Gram matrix, not yet factorised.
        probe: The batch.
        previous: `Δ_prev`, `(P,)`.
        momentum: The paper's `μ`, as last measured.
        scale: The largest group `lr`.
        control: The last step's, or None on the first.
        settings: The constants of the method.
    """
    rows, energies = probe.rows, probe.energies
    longest = math.sqrt(settings.norm_constraint or math.inf)
    control = control or Control(settings.damping)
    control = replace(control, radius=min(control.radius, longest))
    trace = float(space.gram.trace())
    damping = space.factorise(control.damping)

    image = rows.times(previous)
    control = _with_renewal(control, space, previous, image, energies)
    control = replace(control, momentum=control.momentum + _STEP_WEIGHT * (momentum - control.momentum))
    # An exact sum has no noise to hold the step back.
    gain = rule.gain(0 if probe.batch.is_exact else control.momentum)
    ceiling = rule.momentum_ceiling(gain, rule.fresh_share(control.replaced, control.persistence), control.excess)
    momentum = min(rule.raised_momentum(control.momentum, control.scale), ceiling)
    direction = agreed_direction(space.direction(momentum * previous, energies, momentum * image), rows.ranks)
    if control.probes and direction.any():
        # The last direction is probed where there is one, because this batch has not been fitted by it.
        along = (previous, image) if previous.any() else (direction, rows.times(direction))
        control = _probed(control, probe, *along, longest)

    # Energies that do not respond at all, as a classical Hamiltonian's, offer no other scale than their spread.
    curvature, length = control.curvature or float(energies.norm()) or math.inf, float(direction.norm())
    factor, excess = rule.rate(gain, curvature, control.radius, length), gain * length / curvature / control.radius
    if trace > space.noise:
        control = replace(control, damping=rule.next_damping(damping, excess, gain, trace / sum(rows.counts)))
    # Every rank must probe at the same distance and take the same step.
    factor, numbers = rows.ranks.gather_objects((factor, replace(control, energies=None, excess=excess)))[0]
    control = replace(numbers, energies=energies, scale=scale, step=control.step + 1)
    return Move(direction, factor, momentum, damping, excess > 1, control)


def _with_renewal(control: Control, space: Space, previous: Tensor, image: Tensor, energies: Tensor) -> Control:
    """Measure how much of the last direction this batch replaces, and how much of the batch is still the last one."""
    replaced, persistence, last = control.replaced, 0.0, control.energies
    if (squared_length := float(previous @ previous)) > 0:
        replaced = space.resolved(previous, image) / squared_length
    if last is not None and last.shape == energies.shape and (size := float(last.norm()) * float(energies.norm())) > 0:
        persistence = float(last.to(energies) @ energies) / size
    return replace(
        control,
        replaced=control.replaced + _STEP_WEIGHT * (replaced - control.replaced),
        persistence=control.persistence + _STEP_WEIGHT * (persistence - control.persistence),
    )


def _probed(control: Control, probe: Probe, direction: Tensor, image: Tensor, longest: float) -> Control:
    """Measure the curvature and the bend one trust radius to either side along `direction`."""
    scale = control.radius / float(direction.norm())
    response = probe.measure(scale * direction, scale * image)
    radius, curvature = control.radius, control.curvature
    if (spread := float(probe.energies.norm())) > 0:
        weight = _PROBE_WEIGHT if control.step else 1.0
        radius = min(rule.trust_radius(radius, float(response.bend.norm()) / spread, weight), longest)
    if 0 < (found := rule.curvature(response.amplitudes, response.slope)) < math.inf:
        curvature = found if curvature is None else rule.blend(curvature, found, _PROBE_WEIGHT)
    elif curvature is None and 0 < (bound := rule.curvature_bound(response.amplitudes, response.slope)) < math.inf:
        curvature = bound
    next_probe = control.step + rule.steps_to_next_probe(control.step)
    return replace(control, radius=radius, curvature=curvature, next_probe=next_probe)
