"""Rules for the operations that mix the entries along some axes."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_prime_sr._laplacian.jets import Dual, Jet, Slopes, Term, combination, dot
from torch_prime_sr._laplacian.layout import from_end
from torch_prime_sr._laplacian.registry import rule

Axes = int | Sequence[int] | None


def _listed(axes: Axes, ndim: int) -> list[int]:
    chosen = [axes] if isinstance(axes, int) else axes or range(ndim)
    return sorted(from_end(axis, ndim) for axis in chosen) if ndim else []


def _total(tensor: Tensor, shape: torch.Size, axes: list[int], factor: float = 1.0) -> Tensor:
    """Sum a derivative over `axes` of the value's `shape`, and keep them with size 1."""
    long = [axis for axis in axes if tensor.shape[axis] > 1]
    factor *= math.prod(shape[axis] for axis in axes if axis not in long)
    if len(long) == 1 and tensor.shape[long[0]] == 2 and factor in (0.5, 1):
        # Torch's reductions are slow over so short an axis.
        first, second = tensor.chunk(2, long[0])
        return first + second if factor == 1 else torch.lerp(first, second, 0.5)
    total = tensor.sum(long, keepdim=True) if long else tensor
    return total if factor == 1 else total.mul_(factor) if long else total * factor


def _summed(jet: Jet, shape: torch.Size, axes: list[int], factor: float = 1.0) -> Jet:
    """Return the jet of `factor` times the sum, with `axes` kept."""
    terms: list[Term] = []
    for each in jet.parts():
        if each.pattern is None or all(each.pattern.shape[axis] == 1 for axis in axes):
            terms.append((1.0, Slopes(_total(each.tensor, shape, axes, factor), each.pattern)))
            continue
        # This is where particles are mixed.
        sizes = [-1, *(size if axis - len(shape) in axes else -1 for axis, size in enumerate(shape))]
        weights, labels = each.pattern.like(each.tensor).expand(sizes) * factor, list(range(2, 2 + len(shape)))
        kept = [label for label in labels if label - 2 - len(shape) not in axes]
        mixed = torch.einsum(weights, [0, *labels], each.tensor, [1, *labels], [0, 1, *kept]).flatten(0, 1)
        for axis in reversed(axes):
            mixed = mixed.unsqueeze(axis)
        terms.append((1.0, Slopes(mixed)))
    return Jet(terms, None if jet.laplacian is None else _total(jet.laplacian, shape, axes, factor))


def _shaped(jet: Jet, axes: list[int], keepdim: bool) -> Jet:
    if keepdim or not axes:
        return jet
    key = "squeeze", *axes
    return jet.mapped(lambda each: each.squeeze(axes), lambda old: old.derived(key, lambda each: each.squeeze(axes)))


@rule("sum")
def _sum(result: Tensor, x: Dual, axes: Axes = None, keepdim: bool = False, dtype: Any = None) -> Jet:
    axes = _listed(axes, x.value.ndim)
    return _shaped(_summed(x.jet, x.value.shape, axes), axes, keepdim)


@rule("mean")
def _mean(result: Tensor, x: Dual, axes: Axes = None, keepdim: bool = False, dtype: Any = None) -> Jet:
    axes = _listed(axes, x.value.ndim)
    return _shaped(_summed(x.jet, x.value.shape, axes, result.numel() / x.value.numel()), axes, keepdim)


def _weighted(x: Dual, weights: Tensor, axes: list[int]) -> Jet:
    return _summed(combination((weights, x.jet)), x.value.shape, axes)


def _kept(result: Tensor, x: Dual, axes: list[int]) -> Tensor:
    return result.reshape([1 if axis - x.value.ndim in axes else size for axis, size in enumerate(x.value.shape)])


@rule("linalg_vector_norm")
def _length(result: Tensor, x: Dual, order: float = 2, axes: Axes = None, keepdim: bool = False, **_: Any) -> Any:
    """`∇²r = x̂·∇²x + (|∇x|² − |∇r|²) / r`. A zero vector, as between an electron and itself, counts as constant."""
    if order != 2 or x.value.is_complex():
        return NotImplemented
    axes = _listed(axes, x.value.ndim)
    inverse = _kept(result, x, axes).reciprocal().nan_to_num_(nan=math.nan, posinf=0)
    squares = _total(dot(x.jet, x.jet), x.value.shape, axes)
    jet = _weighted(x, x.value * inverse, axes)
    return _shaped(jet.plus(inverse, squares - dot(jet, jet)), axes, keepdim)


@rule("amax", "amin")
def _extreme(result: Tensor, x: Dual, axes: Axes = None, keepdim: bool = False) -> Jet:
    """Ties share the derivative equally, as under autograd."""
    axes = _listed(axes, x.value.ndim)
    chosen = (x.value == _kept(result, x, axes)).to(result.dtype)
    return _shaped(_weighted(x, chosen / chosen.sum(axes, keepdim=True), axes), axes, keepdim)


def _deviations(x: Dual, shares: Tensor, axes: list[int]) -> tuple[Jet, Jet, Tensor, Tensor]:
    """Return the mean `m` of `x` under `shares`, `x − m`, `|∇(x − m)|²`, and the mean of that."""
    x.jet.parts()
    mean = _weighted(x, shares, axes)
    centred = combination((1.0, x.jet), (-1.0, mean))
    squares = dot(centred, centred)
    return mean, centred, squares, _total(shares * squares, x.value.shape, axes)


@rule("_softmax", "_safe_softmax")
def _softmax(result: Tensor, x: Dual, axis: int, *options: Any) -> Jet:
    _, centred, squares, spread = _deviations(x, result, _listed(axis, result.ndim))
    return combination((result, centred.plus(1.0, squares - spread)))


@rule("_log_softmax")
def _log_softmax(result: Tensor, x: Dual, axis: int, *options: Any) -> Jet:
    _, centred, _, spread = _deviations(x, result.exp(), _listed(axis, result.ndim))
    return centred.plus(-1.0, spread)


@rule("logsumexp")
def _logsumexp(result: Tensor, x: Dual, axes: Axes, keepdim: bool = False) -> Jet:
    axes = _listed(axes, x.value.ndim)
    mean, _, _, spread = _deviations(x, (x.value - _kept(result, x, axes)).exp(), axes)
    return _shaped(mean.plus(1.0, spread), axes, keepdim)
