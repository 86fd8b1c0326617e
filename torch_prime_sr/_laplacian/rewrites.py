"""Operations that are written out in terms of others, which have rules."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_prime_sr._laplacian.registry import rewrite


@rewrite("stack")
def _stack(pieces: Sequence[Tensor], axis: int = 0) -> Tensor:
    return torch.cat([each.unsqueeze(axis) for each in pieces], axis)


@rewrite("index_select")
def _index_select(x: Tensor, axis: int, index: Tensor) -> Any:
    return x[(slice(None),) * (axis % x.ndim) + (index.reshape(-1),)] if x.ndim else NotImplemented


@rewrite("repeat")
def _repeat(x: Tensor, counts: Sequence[int]) -> Tensor:
    pairs = list(zip(counts, [1] * (len(counts) - x.ndim) + list(x.shape), strict=True))
    spaced = x.reshape([each for _, size in pairs for each in (1, size)])
    return spaced.expand([each for pair in pairs for each in pair]).clone().reshape([math.prod(each) for each in pairs])


@rewrite("mv", "dot")
def _times_vector(x: Tensor, vector: Tensor) -> Tensor:
    return (x * vector).sum(-1)


@rewrite("addmm", "baddbmm")
def _added_product(x: Tensor, first: Tensor, second: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    return alpha * (first @ second) + beta * x if beta else alpha * (first @ second)


@rewrite("linalg_cross")
def _cross(first: Tensor, second: Tensor, dim: int = -1) -> Tensor:
    (a, b, c), (x, y, z) = first.unbind(dim), second.unbind(dim)
    return torch.stack([b * z - c * y, c * x - a * z, a * y - b * x], dim)


@rewrite("linalg_det")
def _determinant(x: Tensor) -> Tensor:
    sign, logarithm = torch.linalg.slogdet(x)
    return sign * logarithm.exp()  # type: ignore[no-any-return]


@rewrite("cdist")
def _distances(first: Tensor, second: Tensor, order: float = 2.0, *_: Any) -> Tensor:
    return torch.linalg.vector_norm(first.unsqueeze(-2) - second.unsqueeze(-3), order, -1)  # type: ignore[no-any-return]


@rewrite("prod")
def _product(x: Tensor, axis: int | None = None, keepdim: bool = False, dtype: Any = None) -> Any:
    if axis is None or dtype is not None or x.numel() == 0:
        return NotImplemented
    first, *others = x.split(1, axis)
    total = math.prod(others, start=first.clone())
    return total if keepdim else total.squeeze(axis)


@rewrite("var")
def _variance(x: Tensor, axes: Any = None, *others: Any, correction: float | None = None, keepdim: bool = False) -> Any:
    if others or isinstance(axes, bool) or x.is_complex():
        return NotImplemented
    total = (x - x.mean(axes, keepdim=True)).square().sum(axes, keepdim=keepdim)
    return total / (x.numel() / total.numel() - (1 if correction is None else correction))


@rewrite("std")
def _deviation(x: Tensor, *others: Any, **options: Any) -> Any:
    variance = _variance(x, *others, **options)
    return variance if variance is NotImplemented else variance.sqrt()


@rewrite("layer_norm")
def _layer_norm(
    x: Tensor,
    shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    *_: Any,
) -> Tensor:
    normalised = _rms_norm(x - x.mean(list(range(-len(shape), 0)), keepdim=True), shape, weight, eps)
    return normalised if bias is None else normalised + bias


@rewrite("rms_norm")
def _rms_norm(x: Tensor, shape: Sequence[int], weight: Tensor | None = None, eps: float | None = None) -> Tensor:
    squares = x.square().mean(list(range(-len(shape), 0)), keepdim=True)
    normalised = x * (squares + (torch.finfo(x.dtype).eps if eps is None else eps)).rsqrt()
    return normalised if weight is None else normalised * weight


@rewrite("scaled_dot_product_attention")
def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    mask: Tensor | None = None,
    dropout: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor:
    if enable_gqa:
        key, value = (each.repeat_interleave(query.shape[-3] // each.shape[-3], -3) for each in (key, value))
    scores = (query @ key.transpose(-1, -2)) * (query.shape[-1] ** -0.5 if scale is None else scale)
    if is_causal:
        mask = torch.ones(scores.shape[-2:], dtype=torch.bool, device=scores.device).tril()
    if mask is not None:
        scores = scores + (mask.to(scores.dtype).log() if mask.dtype == torch.bool else mask)
    return torch.ops.aten._safe_softmax(scores, -1) @ value  # type: ignore[no-any-return]
