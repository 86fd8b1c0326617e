"""The effective dimension, rank and leading eigenvectors of a Gram matrix."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import scipy.linalg
import torch
from torch import Tensor

from torch_prime_sr._devices.transfers import to_host
from torch_prime_sr._optim.control_equations import whole_rank
from torch_prime_sr._optim.equations import effective_dimension

_NoConvergence: tuple[type[Exception], ...] = torch.linalg.LinAlgError, scipy.linalg.LinAlgError  # type: ignore[attr-defined]
# Smaller matrices are decomposed exactly: there the shortcuts save no time worth having.
_SHORTCUT_FROM = 200
_SINGLE_EPS = torch.finfo(torch.float32).eps
# A bound on the error of float32 eigenvalues, as a share of the largest.
_SINGLE_NOISE = 32 * _SINGLE_EPS
# The angle by which a shortcut may turn the last kept eigenvector, per kept eigenvector. It moves μ by less than this.
_ANGLE_LIMIT = 2e-5
_MOST_ROUNDS = 8
# The most rows that `subsampled` keeps. That many are decomposed in about ten milliseconds.
_SUBSAMPLE_ROWS = 400
# With more rows, the workspace size of torch's eigensolvers overflows 32 bits. Other devices may lack an eigensolver.
_MOST_ROWS = {"cpu": 32_000, "cuda": 23_000}


@dataclass(frozen=True)
class Spectrum:
    """The effective dimension `α`, the rank `r`, and `m = ⌈α⌉` leading eigenvectors as columns, of total square `m`."""

    dimension: float
    rank: int
    basis: Tensor


def analyse(gram: Tensor, rank_rtol: float, max_rank: int) -> Spectrum | None:
    """Return the spectrum of a non-zero Gram matrix, or None if no eigensolver converges.

    Args:
        gram: A symmetric positive semi-definite matrix.
        rank_rtol: Eigenvalues count towards the rank if they exceed this share of the largest.
        max_rank: An upper bound on the rank, given the centring and the rows left out.
    """
    # Each shortcut looks at its results many times, and a GPU would have to stop for each.
    if gram.is_cpu and gram.dtype == torch.float64 and len(gram) >= _SHORTCUT_FROM:
        for shortcut in (iterated_spectrum, single_precision_spectrum):
            with suppress(*_NoConvergence):
                if (found := shortcut(gram, rank_rtol, max_rank)) is not None:
                    return found
    with suppress(*_NoConvergence):
        return exact_spectrum(gram, rank_rtol, max_rank)
    # CUDA's solver is known to fail on low-rank float32 matrices that LAPACK handles.
    with suppress(*_NoConvergence):
        found = exact_spectrum(gram.cpu().double(), rank_rtol, max_rank)
        return Spectrum(found.dimension, found.rank, found.basis.to(gram))
    return None


def subsampled(gram: Tensor, n_parts: int, rank_rtol: float, max_rank: int) -> Spectrum | None:
    """Return the exact `α`, with the rank estimated from evenly spaced samples, and their own basis on the CPU."""
    stride, n_samples = -(-len(gram) // _SUBSAMPLE_ROWS), len(gram) // n_parts
    part = gram.view(n_samples, n_parts, n_samples, n_parts)[::stride, :, ::stride].flatten(2).flatten(0, 1)
    part, dimension = to_host(part, effective_dimension(gram))
    if stride > 1 and not part.trace() > 0:
        return analyse(gram, rank_rtol, max_rank)
    found = analyse(part.to(gram.dtype), rank_rtol, max_rank)
    if found is None or stride == 1:
        return found
    rank = min(whole_rank(found.rank, len(part), len(gram)), max_rank)
    return Spectrum(min(float(dimension), rank), rank, found.basis)


def exact_spectrum(gram: Tensor, rank_rtol: float, max_rank: int) -> Spectrum:
    """Return the spectrum from one full eigendecomposition, in the matrix's own precision."""
    values, vectors, dimension = _eigh(gram, effective_dimension(gram))
    found = _truncate(dimension, min(int((values > rank_rtol * values[-1]).sum()), max_rank), vectors)
    return replace(found, basis=_sharing_ties(values, vectors, found.basis.shape[1]))


def iterated_spectrum(gram: Tensor, rank_rtol: float, max_rank: int) -> Spectrum | None:
    """Find only the leading eigenvectors, by subspace iteration. Return None if they are many, or slow to settle."""
    dimension = effective_dimension(gram)
    kept = math.ceil(dimension)
    width = 2 * kept + 16
    if 8 * width > len(gram):
        return None
    start = torch.randn(
        len(gram), width, generator=torch.Generator("cpu").manual_seed(0), device="cpu", dtype=gram.dtype
    )
    images = _applied(gram, start.to(gram.device))
    for _ in range(_MOST_ROUNDS):
        basis = torch.linalg.qr(_applied(gram, torch.nn.functional.normalize(images, dim=0))).Q
        images = _applied(gram, basis)
        values, rotation, *_ = _eigh(basis.T @ images)
        vectors, images = basis @ rotation, images @ rotation
        # Residual over gap bounds the angle to the true subspace (Davis and Kahan).
        residual = (images - vectors * values)[:, -kept - 1 :].norm()
        if residual < _ANGLE_LIMIT * kept * (values[-kept] - values[-kept - 1]):
            return _truncate(dimension, min(count_above(gram, rank_rtol * float(values[-1])), max_rank), vectors)
    return None


def single_precision_spectrum(gram: Tensor, rank_rtol: float, max_rank: int) -> Spectrum | None:
    """Decompose in float32, which takes half the time. Return None where that could move the momentum by 10⁻⁴."""
    scale = gram.diagonal().max()
    values, vectors, *_ = _eigh((gram / scale).float())
    largest = float(values[-1])
    rank = min(int((values > (rank_rtol + _SINGLE_NOISE) * largest).sum()), max_rank)
    if rank < min(int((values > (rank_rtol - _SINGLE_NOISE) * largest).sum()), max_rank):
        rank = min(count_above(gram, rank_rtol * largest * float(scale)), max_rank)
    found = _truncate(effective_dimension(gram), rank, vectors, gram.dtype)
    kept = found.basis.shape[1]
    gap = float(values[-kept] - values[-kept - 1]) if kept < len(values) else largest
    return found if _SINGLE_EPS * largest < _ANGLE_LIMIT * kept * gap else None


def count_above(gram: Tensor, threshold: float) -> int:
    """Count the eigenvalues above `threshold` as the inertia of `gram − threshold·I = L D Lᵀ` (Sylvester's law)."""
    shifted = gram.clone()
    shifted.diagonal().sub_(threshold)
    factors, pivots, _ = torch.linalg.ldl_factor_ex(shifted)
    # Bunch-Kaufman's 2×2 pivots, marked by two negative entries, have one eigenvalue of each sign.
    return int(((factors.diagonal() > 0) & (pivots > 0)).sum()) + int((pivots < 0).sum()) // 2


def _applied(gram: Tensor, columns: Tensor) -> Tensor:
    """Return `gram @ columns`. For few columns, BLAS is twice as fast with them on the left."""
    return (columns.T.contiguous() @ gram.T).T


def _eigh(matrix: Tensor, *others: Tensor) -> list[Tensor]:
    """Return the eigenvalues on the CPU, the eigenvectors, and `others`, which go along to the CPU."""
    if len(matrix) <= _MOST_ROWS.get(matrix.device.type, 0):
        values, vectors = torch.linalg.eigh(matrix)
    else:
        # This driver needs a workspace that grows with the rows, and not with their square.
        found = scipy.linalg.eigh(matrix.cpu().numpy(), driver="evr", check_finite=False)
        values, vectors = (torch.from_numpy(each).to(matrix.device) for each in found)
    values, total, *fetched = to_host(values, vectors.sum(), *others)
    if not (values.sum() + total).isfinite():
        raise scipy.linalg.LinAlgError("eigh returned values that are not finite.")
    return [values.to(matrix.dtype), vectors, *fetched]


def _sharing_ties(values: Tensor, vectors: Tensor, kept: int) -> Tensor:
    """Keep the leading eigenvectors, and let those tied for the last places share them equally.

    Round-off would otherwise pick among them. Ties are common: a holomorphic model has each eigenvalue twice.
    """
    tied = (values - values[-kept]).abs() <= torch.finfo(values.dtype).eps ** (2 / 3) * values[-kept].abs()
    n_tied, n_places = int(tied.sum()), int(tied[-kept:].sum())
    basis = vectors[:, n_places - n_tied - kept :].clone()
    basis[:, :n_tied] *= math.sqrt(n_places / n_tied)
    return basis


def _truncate(exact_dimension: Tensor, rank: int, vectors: Tensor, dtype: torch.dtype | None = None) -> Spectrum:
    rank = max(rank, 1)
    dimension = min(float(exact_dimension), rank)
    # Without the slack, round-off would decide ⌈α⌉ for a flat spectrum, whose α is a whole number.
    kept = math.ceil(dimension * (1 - 16 * torch.finfo(dtype or vectors.dtype).eps))
    return Spectrum(dimension, rank, vectors[:, -kept:].clone())
