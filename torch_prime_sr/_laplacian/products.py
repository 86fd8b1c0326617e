"""Rules for matrix products and determinants."""

from typing import Any

import torch
from torch import Tensor

from torch_prime_sr._devices.products import inner
from torch_prime_sr._laplacian.jets import Dual, Jet, Operand, Slopes, Term, chain, value_of, weighted_sum
from torch_prime_sr._laplacian.registry import rule


def _mixable(jet: Jet, axis: int) -> Jet:
    """Return the jet in a form whose entries may be added along `axis`."""
    return (
        jet if all(each.pattern is None or each.pattern.shape[axis] == 1 for each in jet.parts()) else jet.densified()
    )


def _widened(tensor: Tensor, axis: int, size: int, dtype: torch.dtype) -> Tensor:
    if tensor.shape[axis] != size:
        tensor = tensor.expand(*tensor.shape[:axis], size, *tensor.shape[tensor.ndim + axis + 1 :])
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


@rule("linear")
def _linear(result: Tensor, x: Operand, weight: Operand, bias: Operand | None = None) -> Any:
    if not isinstance(x, Dual) or not isinstance(weight, Tensor) or isinstance(bias, Dual) or weight.ndim != 2:
        return NotImplemented
    return _mixable(x.jet, -1).mapped(lambda each: inner(_widened(each, -1, weight.shape[1], weight.dtype), weight))


@rule("matmul", "mm", "bmm")
def _product(result: Tensor, first: Operand, second: Operand) -> Any:
    """`∇²(AB) = ∇²A B + A ∇²B + 2 Σ ∂A ∂B`."""
    left, right = value_of(first), value_of(second)
    if min(left.ndim, right.ndim) < 2:
        return NotImplemented
    if right.ndim == 2 and not isinstance(second, Dual):
        return _linear(result, first, right.T)
    size, dtype = left.shape[-1], result.dtype

    # The coordinates join the rows or the columns, so that each small product is done once and not for each.
    def times_right(each: Tensor) -> Tensor:
        rows = _widened(each, -1, size, dtype).movedim(0, -2)
        return torch.unflatten(rows.flatten(-3, -2) @ right, -2, rows.shape[-3:-1]).movedim(-2, 0)

    def left_times(each: Tensor) -> Tensor:
        each = _widened(each, -2, size, dtype)
        if each.stride(-2) < each.stride(-1):
            rows = each.mT.movedim(0, -2)
            return torch.unflatten(rows.flatten(-3, -2) @ left.mT, -2, rows.shape[-3:-1]).movedim(-2, 0).mT
        columns = each.movedim(0, -2)
        return torch.unflatten(left @ columns.flatten(-2), -1, columns.shape[-2:]).movedim(-2, 0)

    jets = [
        _gathered(_mixable(each.jet.with_rank(result.ndim), axis))
        for each, axis in ((first, -1), (second, -2))
        if isinstance(each, Dual)
    ]
    if len(jets) == 1:
        return jets[0].mapped(times_right if isinstance(first, Dual) else left_times)
    halves = jets[0].mapped(times_right), jets[1].mapped(left_times)
    summands = [(1.0, each.laplacian) for each in halves if each.laplacian is not None]
    summands += [(2.0, _cross(one, other, size, dtype)) for one in jets[0].parts() for other in jets[1].parts()]
    terms: list[Term] = [*halves[0].terms, *halves[1].terms]
    return Jet(terms, weighted_sum(summands))


def _gathered(jet: Jet) -> Jet:
    """Store the coordinates between the two axes of each matrix, where all three products can use them in place."""

    def gather(each: Tensor) -> Tensor:
        if each.stride(-2) < each.stride(-1):
            return each.mT.movedim(0, -2).contiguous().movedim(-2, 0).mT
        return each.movedim(0, -2).contiguous().movedim(-2, 0)

    return Jet([(1.0, Slopes(gather(each.tensor), each.pattern)) for each in jet.parts()], jet.laplacian)


def _cross(first: Slopes, second: Slopes, size: int, dtype: torch.dtype) -> Tensor:
    """Return `Σ ∂A ∂B` over the coordinates."""
    overlap = first.pattern and second.pattern and first.pattern.overlap(second.pattern)
    left, right = (first.tensor, second.tensor) if overlap else (first.dense(), second.dense())
    left, right = _widened(left, -1, size, dtype), _widened(right, -2, size, dtype)
    if right.stride(-2) < right.stride(-1):
        total = left.movedim(0, -2).flatten(-2) @ right.mT.movedim(0, -2).flatten(-2).mT
    else:
        total = left.movedim(0, -1).flatten(-2) @ right.movedim(0, -2).flatten(-3, -2)
    return total * overlap.like(total) if overlap else total[None]


@rule("linalg_slogdet")
def _log_determinant(results: tuple[Tensor, Tensor], x: Dual) -> tuple[Jet | None, Jet]:
    """`∂ log det A = tr(A⁻¹ ∂A)`, and `∇² log det A = tr(A⁻¹ ∇²A) − Σ tr((A⁻¹ ∂A)²)`."""
    inverse = torch.linalg.inv_ex(x.value).inverse
    # One product for each matrix, with the derivatives side by side: (..., row, coordinate, column).
    slopes = x.full(x.jet.dense()).movedim(0, -2)
    products = (inverse @ slopes.flatten(-2)).unflatten(-1, slopes.shape[-2:])
    gradient = products.diagonal(dim1=-3, dim2=-1).sum(-1).movedim(-1, 0)
    laplacian = -(products * products.transpose(-3, -1)).sum((-3, -2, -1))[None]
    if x.jet.laplacian is not None:
        laplacian += (inverse.mT * x.jet.laplacian).sum((-2, -1))
    # A determinant that has vanished or underflowed must not turn a sum of several into NaN.
    usable = laplacian.isfinite() | ~x.value.sum((-2, -1)).isfinite()
    usable &= results[0] != 0
    jet = Jet([(1.0, Slopes(torch.where(usable, gradient, 0)))], torch.where(usable, laplacian, 0))
    if not x.value.is_complex():
        return None, jet
    return chain(jet.mapped(torch.imag), 1j * results[0], -results[0]), jet.mapped(torch.real)
