"""The step of `lr="auto"`: what it remembers, and the order in which it applies its equations."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._devices.transfers import read
from torch_prime_sr._input.errors import NonFiniteError
from torch_prime_sr._optim import control_equations as rule
from torch_prime_sr._optim.probe import Probe
from torch_prime_sr._optim.settings import Settings
from torch_prime_sr._optim.system import Space

_FIRST_RADIUS = 0.03
# The weight of the newest value in the moving averages: of what a probe measures, and of what every step measures.
_PROBE_WEIGHT = 0.4
_STEP_WEIGHT = 0.1


@dataclass(frozen=True)
class Control:
    """The state of `lr="auto"` between steps: what it has measured so far."""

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
    """The last step's centred local energies `Ē`."""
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
        """Whether this step needs the spectrum. A probing step does, and the step before it, to give their overlap."""
        return self.step + 1 >= self.next_probe


class Direction(NamedTuple):
    """The direction `Δ` of a step, `(P,)`, with its length."""

    vector: Tensor
    length: float

    @classmethod
    def agreed(cls, vector: Tensor, ranks: Ranks, *others: Tensor) -> tuple["Direction", list[float]]:
        """Return rank 0's direction, or raise if it is not finite. Ranks that round differently must move alike.

        The values of `others` are returned too, since they can share the transfer from the device.
        """
        vector = ranks.first(vector)
        length, *values = read(ranks.first(vector.norm()[None]), *others)
        if not math.isfinite(length):
            raise NonFiniteError("The step is not finite, so it was not taken. Check the scale of the local energies.")
        return cls(vector, length), values


@dataclass(frozen=True)
class Move:
    """A step of `factor` times `direction` times `lr`, and what went into it."""

    direction: Direction
    factor: float
    momentum: float
    damping: float
    constrained: bool
    control: Control | None = None


def controlled_move(
    space: Space,
    probe: Probe,
    previous: Tensor,
    momentum: float,
    control: Control | None,
    settings: Settings,
) -> Move:
    """Return a step whose learning rate, damping and highest momentum follow from measurements.

    `space` is the step's Gram matrix, not yet factorised, and `probe` holds the batch. `previous` is `Δ_prev`, `(P,)`,
    `momentum` is the paper's `μ` as last measured, and `control` is the last step's state, or None on the first step.
    """
    rows, energies = probe.rows, probe.energies
    longest = math.sqrt(settings.norm_constraint or math.inf)
    control = control or Control(settings.damping)
    control = replace(control, radius=min(control.radius, longest))
    damping = space.factorise(control.damping)

    image = rows.times(previous)
    control, previous_length, spread = _with_renewal(control, space, previous, image, energies)
    control = replace(control, momentum=control.momentum + _STEP_WEIGHT * (momentum - control.momentum))
    # An exact sum has no noise to hold the step back.
    gain = rule.gain(0, "std") if probe.batch.kind == "exact" else rule.gain(control.momentum, settings.clip_scale)
    ceiling = rule.momentum_ceiling(gain, rule.fresh_share(control.replaced, control.persistence), control.excess)
    momentum = min(rule.raised_momentum(control.momentum, control.scale), ceiling)
    vector, measures = space.direction(previous, momentum, energies, image), list[Tensor]()
    # The last direction is probed where there is one, because this batch has not been fitted by it.
    if control.probes and previous_length:
        measures = _probe_along(probe, previous, image, control.radius / previous_length)
    direction, measured = Direction.agreed(vector, rows.ranks, *measures)
    if control.probes and direction.length:
        along, distance = direction.vector, control.radius / direction.length
        measured = measured or read(*_probe_along(probe, along, rows.times(along), distance))
        control = _probed(control, measured, spread, longest)

    # Energies that do not respond at all, as a classical Hamiltonian's, offer no other scale than their spread.
    curvature, length = control.curvature or spread or math.inf, direction.length
    factor, excess = rule.rate(gain, curvature, control.radius, length), gain * length / curvature / control.radius
    if space.trace > space.noise:
        control = replace(control, damping=rule.next_damping(damping, excess, gain, space.trace / sum(rows.counts)))
    # Every rank must probe at the same distance and take the same step.
    factor, numbers = rows.ranks.gather_objects((factor, replace(control, energies=None, excess=excess)))[0]
    control = replace(numbers, energies=energies, scale=settings.rate, step=control.step + 1)
    return Move(direction, factor, momentum, damping, excess > 1, control)


def _with_renewal(
    control: Control, space: Space, previous: Tensor, image: Tensor, energies: Tensor
) -> tuple[Control, float, float]:
    """Measure how much of the last direction this batch replaces, and how much of the batch is still the last one.

    The lengths of `previous` and of `energies` are returned too.
    """
    is_paired = control.energies is not None and control.energies.shape == energies.shape
    last = control.energies.to(energies) if is_paired and control.energies is not None else torch.zeros_like(energies)
    measured = previous.norm(), energies.norm(), last.norm(), last @ energies, space.resolved(previous, image)
    length, spread, last_spread, product, resolved = read(*measured)
    replaced = resolved / length / length if length else control.replaced
    persistence = product / spread / last_spread if spread and last_spread else 0.0
    control = replace(
        control,
        replaced=control.replaced + _STEP_WEIGHT * (replaced - control.replaced),
        persistence=control.persistence + _STEP_WEIGHT * (persistence - control.persistence),
    )
    return control, length, spread


def _probe_along(probe: Probe, along: Tensor, image: Tensor, distance: float) -> list[Tensor]:
    """Return the bend, the curvature and its bound, from the energies at `distance` times `along` to either side."""
    response = probe.measure(distance * along, distance * image)
    pair = response.amplitudes, response.slope
    return [response.bend.norm(), rule.curvature(*pair), rule.curvature_bound(*pair)]


def _probed(control: Control, measured: list[float], spread: float, longest: float) -> Control:
    """Update the trust radius and the curvature from what a probe measured one trust radius to either side."""
    (bend, found, bound), radius, curvature = measured, control.radius, control.curvature
    if spread > 0:
        radius = min(rule.trust_radius(radius, bend / spread, _PROBE_WEIGHT if control.step else 1.0), longest)
    if 0 < found < math.inf:
        curvature = found if curvature is None else rule.blend(curvature, found, _PROBE_WEIGHT)
    elif curvature is None and 0 < bound < math.inf:
        curvature = bound
    next_probe = control.step + rule.steps_to_next_probe(control.step)
    return replace(control, radius=radius, curvature=curvature, next_probe=next_probe)
