"""One step of stochastic reconfiguration as a pure function, which all three optimizers share."""

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._devices.transfers import read
from torch_prime_sr._input.errors import NonFiniteError
from torch_prime_sr._jacobian.blocks import n_columns
from torch_prime_sr._jacobian.matrix import BlockMatrix
from torch_prime_sr._optim import equations, spectrum
from torch_prime_sr._optim.batch import Batch
from torch_prime_sr._optim.control import Control, Direction, Move, controlled_move
from torch_prime_sr._optim.control_equations import least_clip, whole_overlap
from torch_prime_sr._optim.probe import Displaced, Probe
from torch_prime_sr._optim.settings import Settings
from torch_prime_sr._optim.solve import centred_rows
from torch_prime_sr._optim.system import CentredRows, SampleSpace, Space, smaller_space
from torch_prime_sr._wavefunctions.samples import Weighting


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """What one optimizer step measured and did. The symbols are those of the equations in `PrimeSR`.

    `effective_dimension`, `rank` and `overlap` are None except for `PrimeSR`. With `lr="auto"` they are updated only on
    steps that probe the curvature, and beyond 400 rows of `T` the last two may be estimates from a subset of the rows.
    """

    momentum: float
    """The momentum `μ` that the step used."""
    effective_dimension: float | None = None
    """The effective dimension `α` of the Gram matrix `T`, which is the number of eigenvalues that matter."""
    rank: int | None = None
    """The numerical rank `r` of the Gram matrix `T`."""
    overlap: float | None = None
    """The overlap `β` of this step's leading eigenvectors with the last step's, from 0 to `√⌈α⌉`. None if undefined."""
    step_norm: float = 0.0
    """The Euclidean length of the change in the parameters."""
    constrained: bool = False
    """Whether the norm constraint, or the trust radius, shortened the step."""
    damping: float = 0.0
    """The diagonal shift used. With a numeric `lr`, it exceeds the setting only if round-off made `T` indefinite."""
    n_dropped: int = 0
    """The number of samples that were left out because their local energy or Jacobian row was not finite."""
    learning_rate: float | None = None
    """The first group's `lr`. With `lr="auto"` it is multiplied by the chosen `η`, so the step is this times `Δ`."""
    curvature: float | None = None
    """The energy's curvature `κ` along recent steps, which is an excitation energy. Only `lr="auto"` measures it."""
    trust_radius: float | None = None
    """The trust radius `R`, which is the longest step that `lr="auto"` allowed before any scheduler scaled it."""
    energy: float | None = None
    """The mean of the batch's unclipped local energies, before the step."""
    variance: float | None = None
    """The variance of the batch's unclipped local energies, before the step."""


@dataclass(frozen=True)
class Carried:
    """The state between steps: the direction `Δ`, `(P,)`, and any `μ` and leading eigenvectors, `(rows, m)`."""

    direction: Tensor
    momentum: float | None = None
    basis: Tensor | None = None
    control: Control | None = None
    diagnostics: Diagnostics | None = None


def sr_step(
    jacobian: BlockMatrix,
    energies: Tensor,
    weighting: Weighting,
    carried: Carried,
    settings: Settings,
    ranks: Ranks,
    displaced: Displaced | None = None,
) -> tuple[Tensor, Carried]:
    """Return the change to the parameters, `(P,)`, and the next step's state with the diagnostics.

    All parameters take the highest learning rate; `grouped_step` handles unequal ones. No input is modified.

    `jacobian` (uncentred), `energies`, `(n,)`, and `weighting` are this rank's, and `carried` is the last step's state.
    `displaced` gives this rank's local energies after a change to the parameters, which `lr="auto"` needs.
    """
    rows, batch = centred_rows(jacobian, energies, weighting, settings.solve_dtype, ranks)
    least = least_clip(carried.control.curvature if carried.control else None, settings.clip_scale)
    centred = rows.centre(batch.clipped(settings.energy_clip, settings.clip_scale, least)[:, : rows.n_parts])
    space = smaller_space(rows)
    if not math.isfinite(space.trace):
        raise NonFiniteError("The Gram matrix overflowed, so the step was not taken. Check the scale of the model.")
    diagnostics, basis = _momentum(space, rows, batch, carried, settings)
    momentum = ranks.first_number(diagnostics.momentum, centred.device)
    if settings.auto_lr:
        assert displaced is not None
        probe = Probe(displaced, rows, batch, centred)
        move = controlled_move(space, probe, carried.direction, momentum, carried.control, settings)
    else:
        move = _constrained_move(space, centred, carried.direction, momentum, settings, ranks)
    direction, step_norm = move.direction.vector, move.factor * (settings.rate * move.direction.length)
    if not max(move.direction.length, step_norm) < torch.finfo(jacobian.dtype).max:
        raise NonFiniteError(
            f"The step overflows {jacobian.dtype}, so it was not taken. Lower the learning rate, or check the local "
            "energies."
        )
    diagnostics = replace(
        diagnostics,
        momentum=move.momentum,
        step_norm=step_norm,
        constrained=move.constrained,
        damping=move.damping,
        n_dropped=batch.n_dropped,
        learning_rate=settings.rates[0] * (move.factor if settings.auto_lr else 1),
        curvature=move.control.curvature if move.control else None,
        trust_radius=move.control.radius if move.control else None,
        energy=batch.energy,
        variance=batch.variance,
    )
    return move.factor * (settings.rate * direction), Carried(direction, momentum, basis, move.control, diagnostics)


def grouped_step(
    jacobian: BlockMatrix,
    energies: Tensor,
    weighting: Weighting,
    carried: Carried,
    settings: Settings,
    ranks: Ranks,
    displaced: Displaced | None = None,
) -> tuple[Tensor, Carried]:
    """Take `sr_step` in the coordinates `θ / √(lr / highest lr)`, so that the solve knows each parameter's rate.

    Scaling parts of a finished solution would undo the cancellations between them, and can lead uphill.
    """
    if len(set(settings.rates)) == 1:
        return sr_step(jacobian, energies, weighting, carried, settings, ranks, displaced)
    factors = [math.sqrt(rate / settings.rate) for rate in settings.rates]
    pairs = zip(n_columns(jacobian.parameters), factors, strict=True)
    scales = torch.cat([carried.direction.new_full((size,), factor) for size, factor in pairs])
    carried = replace(carried, direction=torch.where(scales > 0, carried.direction / scales, 0))
    probe = displaced and (lambda change: displaced(scales * change))
    # The paper's constraint bounds the step in θ itself, where a slow group's part is far shorter.
    inner = settings if settings.auto_lr else replace(settings, norm_constraint=None)
    change, carried = sr_step(jacobian.scaled(factors), energies, weighting, carried, inner, ranks, probe)
    assert carried.diagnostics is not None
    (length,) = read((scales * change).norm())
    factor = equations.constraint_factor(length, settings.norm_constraint)
    constrained = carried.diagnostics.constrained or factor < 1
    diagnostics = replace(carried.diagnostics, step_norm=factor * length, constrained=constrained)
    return factor * scales * change, replace(carried, direction=scales * carried.direction, diagnostics=diagnostics)


def _constrained_move(
    space: Space,
    energies: Tensor,
    previous: Tensor,
    momentum: float,
    settings: Settings,
    ranks: Ranks,
) -> Move:
    """Return the paper's step: the given damping and rate, within the norm constraint."""
    damping = space.factorise(settings.damping)
    direction, _ = Direction.agreed(space.direction(previous, momentum, energies), ranks)
    factor = equations.constraint_factor(settings.rate * direction.length, settings.norm_constraint)
    return Move(direction, factor, momentum, damping, constrained=factor < 1)


def _momentum(
    space: Space, rows: CentredRows, batch: Batch, carried: Carried, settings: Settings
) -> tuple[Diagnostics, Tensor | None]:
    """Return the fixed momentum or the paper's, with what is known of the spectrum."""
    if settings.momentum is not None:
        return Diagnostics(momentum=settings.momentum), None
    if carried.control is None or carried.diagnostics is None:
        return _adapt(space, rows, batch, carried, settings)
    # The spectrum is half the cost of a step, and lr="auto" needs only a slow average from it.
    last = replace(carried.diagnostics, momentum=carried.momentum or 0.0)
    if not carried.control.needs_spectrum:
        return last, None
    found, basis = _adapt(space, rows, batch, carried, settings)
    return found if carried.control.probes else last, basis


def _adapt(
    space: Space, rows: CentredRows, batch: Batch, carried: Carried, settings: Settings
) -> tuple[Diagnostics, Tensor | None]:
    """Choose the momentum, and return it with the subspace that the next step compares itself to."""
    n_rows, last = sum(rows.counts), carried.momentum or 0.0
    max_rank, rank_rtol = rows.n_parts * (batch.n_kept - 1), settings.rank_rtol or n_rows * rows.eps
    if max_rank == 0 or space.trace <= space.noise:
        return Diagnostics(momentum=last, effective_dimension=0.0, rank=0), None
    if settings.auto_lr and isinstance(space, SampleSpace) and batch.has_chains:
        found = spectrum.subsampled(space.gram, rows.n_parts, rank_rtol, max_rank)
    else:
        found = spectrum.analyse(space.gram, rank_rtol, max_rank)
    # The ranks must agree, because the next line communicates.
    if any(rows.ranks.counts(int(found is None), space.gram.device)) or found is None:
        warnings.warn("The eigendecomposition failed, so this step keeps the last momentum.", RuntimeWarning, 2)
        return Diagnostics(momentum=last), None

    basis = space.row_basis(found.basis)
    known = Diagnostics(momentum=last, effective_dimension=found.dimension, rank=found.rank)
    previous = basis if carried.basis is None else carried.basis.to(basis)
    resized = len(previous) != len(basis)
    if carried.momentum is not None and (carried.basis is None or (resized and batch.has_chains)):
        return known, basis
    # The squared lengths of a basis's columns sum to its m.
    measured = equations.subspace_overlap(basis, basis if resized else previous)
    overlap, *squares = read(measured, basis.square().sum(), previous.square().sum())
    size, previous_size = map(round, squares)
    shared_size, n_samples = min(size, previous_size), batch.n_merged or batch.n_kept
    if len(basis) < n_rows:
        shared_size = math.ceil(found.dimension)
        overlap = whole_overlap(overlap, (size, previous_size), len(basis), shared_size, n_rows)
    if carried.momentum is None:
        overlap = 1.0
    elif resized or n_samples > len(batch.probabilities):
        # Once samples are merged, a row has no partner in the last batch.
        overlap = equations.chance_overlap(size, previous_size, rows.n_parts * (n_samples - 1))
    momentum = equations.adaptive_momentum(found.dimension, found.rank, overlap, shared_size)
    return replace(known, momentum=momentum, overlap=overlap), basis
