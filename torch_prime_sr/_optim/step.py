"""One step of stochastic reconfiguration as a pure function, which all three optimizers share."""

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_prime_sr import _memory
from torch_prime_sr._jacobian.blocks import as_real
from torch_prime_sr._jacobian.jacobian import Jacobian
from torch_prime_sr._optim import equations, spectrum
from torch_prime_sr._optim.system import CentredRows, ParameterSpace, SampleSpace, smaller_space, solve_bytes
from torch_prime_sr._precision import like
from torch_prime_sr._ranks import Ranks

# Beyond this share of a batch, what remains no longer stands for |ψ|².
_MOST_LEFT_OUT = 0.25


class NonFiniteError(FloatingPointError, RuntimeError, ValueError):
    """Too many samples, or the step itself, were NaN or infinite. Nothing has been changed."""


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """What one step did. Only `PrimeSR` looks at the spectrum; its three entries are None otherwise."""

    momentum: float
    """The `μ` that was used."""
    effective_dimension: float | None = None
    """`α`, the number of directions that share the Gram matrix's spectrum."""
    rank: int | None = None
    """`r`, the Gram matrix's numerical rank."""
    overlap: float | None = None
    """`β`, between 0 and `√⌈α⌉`. None where it is undefined."""
    step_norm: float = 0.0
    """The length of the change to the parameters."""
    constrained: bool = False
    """Whether the norm constraint shortened the step."""
    damping: float = 0.0
    """The `λ` that was used: above the setting only if round-off made the system indefinite."""
    n_dropped: int = 0
    """The number of samples left out for not being finite."""


@dataclass(frozen=True)
class Settings:
    """The optimizers' arguments. A `momentum` of None selects the adaptive rule."""

    momentum: float | None
    damping: float
    norm_constraint: float | None
    energy_clip: float | None
    clip_scale: str
    rank_rtol: float | None
    solve_dtype: torch.dtype


@dataclass(frozen=True)
class Memory:
    """What one step hands to the next: `Δ`, `(P,)`, then `μ` and the leading eigenvectors, `(rows, m)`, if any."""

    direction: Tensor
    momentum: float | None = None
    basis: Tensor | None = None


def sr_step(
    jacobian: Jacobian,
    energies: Tensor,
    weights: Tensor | None,
    learning_rates: Tensor,
    memory: Memory,
    settings: Settings,
    ranks: Ranks,
) -> tuple[Tensor, Memory, Diagnostics]:
    """Return the change to the parameters, `(P,)`, the next step's memory, and diagnostics. No input is modified.

    Args:
        jacobian: This rank's raw derivatives of log ψ.
        energies: This rank's local energies, `(n,)`.
        weights: This rank's probabilities, `(n,)`, or None for equal ones.
        learning_rates: One for each real parameter component, `(P,)`.
        memory: The previous step's.
        settings: The constants of the method.
        ranks: The processes that share the batch.
    """
    rows, centred_energies, n_dropped = _prepare(jacobian._alike_on(ranks), energies, weights, settings, ranks)
    space = smaller_space(rows)
    if not space.gram.trace().isfinite():
        raise NonFiniteError("The Gram matrix overflowed, so the step was not taken. Check the scale of the model.")
    if settings.momentum is None:
        diagnostics, basis = _adapt(space, rows, memory, settings)
    else:
        diagnostics, basis = Diagnostics(momentum=settings.momentum), None

    momentum = float(ranks.first(centred_energies.new_tensor([diagnostics.momentum])))
    direction, damping = space.direction(momentum * memory.direction, centred_energies, settings.damping)
    # Ranks on unlike hardware may round differently, and must still move their parameters alike.
    direction = ranks.first(direction)
    change = learning_rates * direction
    length = float(ranks.first(change.norm()[None]))
    if not math.isfinite(length):
        raise NonFiniteError("The step is not finite, so it was not taken. Check the scale of the local energies.")
    factor = equations.constraint_factor(length, settings.norm_constraint)
    diagnostics = replace(
        diagnostics, step_norm=factor * length, constrained=factor < 1, damping=damping, n_dropped=n_dropped
    )
    return factor * change, Memory(direction, momentum, basis), diagnostics


def _prepare(
    jacobian: Jacobian, energies: Tensor, weights: Tensor | None, settings: Settings, ranks: Ranks
) -> tuple[CentredRows, Tensor, int]:
    """Return `O`, `Ē` and the number of samples left out. Those keep their rows, so that the overlap stays aligned."""
    n_parts, dtype = jacobian._n_parts, settings.solve_dtype
    counts = ranks.counts(len(energies), energies.device)
    if sum(counts) < 2:
        raise ValueError(f"A step needs at least 2 samples to centre them, got {sum(counts)}.")

    size = n_parts * sum(counts), jacobian.shape[1]
    what = "A solve with {} rows and {} parameters".format(*size)
    _memory.require(solve_bytes(*size, dtype.itemsize), energies.device, what, "Use fewer samples in a step.")

    energies = like(energies, dtype)
    finite = energies.isfinite()
    for block in jacobian._blocks:
        finite = finite & block.finite_rows().view(-1, n_parts).all(1)
    if not finite.all():
        keep = finite.repeat_interleave(n_parts)
        jacobian = jacobian._with_blocks(block.keep_rows(keep) for block in jacobian._blocks)
    parts = as_real(energies.to(dtype.to_complex()))[:, :n_parts]
    given = torch.ones_like(parts[:, 0]) if weights is None else weights.to(dtype)
    table = torch.column_stack([torch.where(finite[:, None], parts, 0), finite.to(dtype), given])
    table = ranks.gather(table, counts)
    parts, finite, given = table[:, :n_parts], table[:, -2] > 0, table[:, -1]

    n_dropped = _count_dropped(finite, given)
    probabilities = given * finite / (given * finite).sum()
    if weights is None:
        scales = finite.to(dtype) / math.sqrt(len(finite) - n_dropped - 1)
        if settings.energy_clip is not None:
            parts = equations.clip_energies(parts, probabilities, settings.energy_clip, settings.clip_scale)
    else:
        scales = probabilities.sqrt()
    rows = CentredRows(jacobian, probabilities, scales, ranks, counts)
    return rows, rows.centre(parts), n_dropped


def _count_dropped(finite: Tensor, weights: Tensor) -> int:
    if not (weights.isfinite().all() and (weights >= 0).all() and weights.sum() > 0):
        raise ValueError("weights must be finite and not negative, with a positive sum.")
    n_dropped = int((~finite & (weights > 0)).sum())
    if weights[~finite].sum() > _MOST_LEFT_OUT * weights.sum():
        raise NonFiniteError(
            f"{n_dropped} of {len(finite)} samples have a local energy or Jacobian row that is not finite, so the "
            "step was not taken. Check the model for overflow, or go back to a checkpoint and lower the learning rate."
        )
    if n_dropped:
        warnings.warn(
            f"Left {n_dropped} of {len(finite)} samples out of the step: their local energy or Jacobian row is not "
            "finite.",
            RuntimeWarning,
            stacklevel=2,
        )
    return n_dropped


def _adapt(
    space: SampleSpace | ParameterSpace, rows: CentredRows, memory: Memory, settings: Settings
) -> tuple[Diagnostics, Tensor | None]:
    """Choose the momentum, and return it with the subspace that the next step compares itself to."""
    n_rows = sum(rows.counts)
    last = memory.momentum or 0.0
    max_rank = rows.n_parts * (int((rows.weights[:, 0] > 0).sum()) - 1)
    if max_rank == 0 or space.gram.trace() <= space.noise:
        return Diagnostics(momentum=last, effective_dimension=0.0, rank=0), None
    found = spectrum.analyse(space.gram, settings.rank_rtol or n_rows * rows.eps, max_rank)
    # The ranks must agree, because the next line communicates.
    if rows.ranks.sum(space.gram.new_tensor([found is None])) > 0 or found is None:
        warnings.warn("The eigendecomposition failed, so this step keeps the last momentum.", RuntimeWarning, 2)
        return Diagnostics(momentum=last), None

    basis = space.row_basis(found.basis)
    known = Diagnostics(momentum=last, effective_dimension=found.dimension, rank=found.rank)
    if memory.momentum is None:
        overlap, shared_size = 1.0, spectrum.subspace_size(basis)
    elif memory.basis is None or len(memory.basis) != n_rows:
        return known, basis
    else:
        overlap = equations.subspace_overlap(basis, memory.basis)
        shared_size = min(spectrum.subspace_size(basis), spectrum.subspace_size(memory.basis))
    momentum = equations.adaptive_momentum(found.dimension, found.rank, overlap, shared_size)
    return replace(known, momentum=momentum, overlap=overlap), basis
