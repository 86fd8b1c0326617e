"""The equations of PRIME-SR (Wang and Liu, arXiv:2604.18357), one function each.

`O` is the centred and scaled Jacobian with a row for each sample (the paper's transpose), `Ē` the centred and scaled
local energies, and `T = O Oᵀ`.
"""

import math

import torch
from torch import Tensor

from torch_prime_sr._devices import memory


def clip_energies(
    energies: Tensor, weights: Tensor, width: float, scale: str, least: float = 0.0, leeway: Tensor | float = 1.0
) -> Tensor:
    """Clip each column of `energies`, `(n, n_parts)`, to its mean ± `width` deviations of the kind `scale`.

    `least` is the smallest half-width, and `leeway` multiplies each sample's half-width. The paper has neither.
    """
    mean = weights @ energies
    deviations = (energies - mean).abs()
    spread = (weights @ deviations.square()).sqrt() if scale == "std" else weights @ deviations
    limit = (width * spread).clamp(min=least) * leeway
    return energies.clamp(mean - limit, mean + limit)


def effective_dimension(gram: Tensor) -> Tensor:
    """Return `α = (tr T)² / ‖T‖_F²`, the number of directions that share the spectrum."""
    trace, chunks = gram.trace(), memory.chunks(len(gram), gram[0].nbytes, gram.device)
    return torch.stack([(gram[rows] / trace).square_().sum() for rows in chunks]).sum().reciprocal()


def subspace_overlap(basis: Tensor, previous: Tensor) -> Tensor:
    """Return `β = ‖Vᵀ V_prev‖_F` for orthonormal bases `(rows, m)` and `(rows, m_prev)`."""
    return (basis.T @ previous).square().sum().sqrt()


def chance_overlap(size: int, previous_size: int, n_rows: int) -> float:
    """Return `β = √(m m_prev / rows)`, the overlap of unrelated subspaces, as independent batches have it."""
    return math.sqrt(size * previous_size / max(n_rows, size, previous_size))


def adaptive_momentum(dimension: float, rank: int, overlap: float, shared_size: int) -> float:
    """Return `μ = 1 − (1 − √(β / √min(m, m_prev))) (1 − (α / r)^¼)`, with `shared_size = min(m, m_prev)`."""
    reliability = min(overlap / math.sqrt(shared_size), 1.0)
    flatness = min(dimension / rank, 1.0)
    return 1 - (1 - math.sqrt(reliability)) * (1 - math.pow(flatness, 0.25))


def constraint_factor(step_norm: float, norm_constraint: float | None) -> float:
    """Return `min(1, √C / ‖η Δ‖)`, the factor that keeps a step within the norm constraint."""
    if norm_constraint is None or step_norm == 0:
        return 1.0
    return min(1.0, math.sqrt(norm_constraint) / step_norm)


def damped_factor(matrix: Tensor, damping: float) -> tuple[Tensor, float]:
    """Return the upper Cholesky factor of `matrix + λ I`, and the `λ` used.

    Round-off can push a Gram matrix's smallest eigenvalues below `−damping`. Then `λ` is raised just above the
    round-off, which leaves every direction that the samples resolve almost untouched.
    """
    diagonal = matrix.diagonal().clone()
    while math.isfinite(damping):
        matrix.diagonal().copy_(diagonal + damping)
        factor, failed = torch.linalg.cholesky_ex(matrix, upper=True)
        matrix.diagonal().copy_(diagonal)
        if not failed:
            return factor, damping
        damping = 10 * max(damping, torch.finfo(matrix.dtype).eps * float(diagonal.max()))
    return torch.full_like(matrix, math.nan), damping


def factored_solve(factor: Tensor, right_side: Tensor) -> Tensor:
    """Return `(Uᵀ U)⁻¹ right_side` for an upper triangular `factor` `U`."""
    half = torch.linalg.solve_triangular(factor.T, right_side[:, None], upper=False)
    solution: Tensor = torch.linalg.solve_triangular(factor, half, upper=True)[:, 0]
    return solution
