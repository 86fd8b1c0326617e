"""Rules for the operations that only move entries: views, joins and indexing. They keep derivatives sparse."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from itertools import accumulate
from operator import mul
from typing import Any

import torch
from torch import Tensor

from torch_prime_sr._laplacian.jets import Dual, Jet, Operand, Slopes, value_of
from torch_prime_sr._laplacian.patterns import Pattern, pattern_of
from torch_prime_sr._laplacian.registry import rule

Shape = tuple[int, ...]


@rule("sign", "floor", "ceil", "round", "trunc", "zero", "fill", "new_zeros", "new_ones", "new_full", "new_empty")
@rule("zeros_like", "ones_like", "full_like", "empty_like")
def _constant(result: Tensor, first: Any, *others: Any, **options: Any) -> Any:
    return NotImplemented if others and isinstance(others[0], Dual) else None


@rule("clone", "contiguous", "alias", "expand", "resolve_conj", "resolve_neg")
def _same(result: Tensor, x: Dual, *_: Any, **__: Any) -> Jet:
    return x.jet.with_rank(result.ndim)


@rule("_to_copy")
def _converted(result: Tensor, x: Dual, **_: Any) -> Any:
    if result.device != x.value.device:
        return NotImplemented
    return x.jet.mapped(lambda each: (each if result.is_complex() else each.real).to(result.dtype))


@rule("view", "reshape", "_unsafe_view", "_reshape_alias", "flatten", "unflatten", "squeeze", "unsqueeze")
def _reshaped(result: Tensor, x: Dual, *_: Any, **__: Any) -> Any:
    old, new = x.value.shape, result.shape
    if result.dtype != x.value.dtype:
        return NotImplemented
    if old == new:
        return x.jet

    def reshape(tensor: Tensor) -> Tensor:
        widened, final = _regrouped(tensor.shape, old, new)
        return (tensor if widened is None else tensor.expand(widened)).reshape(final)

    return x.jet.mapped(reshape, lambda pattern: pattern.derived((old, new), reshape))


@lru_cache(maxsize=4096)
def _regrouped(stored: Shape, old: Shape, new: Shape) -> tuple[Shape | None, Shape]:
    """Return what a derivative is broadcast to, if anything, and then reshaped to, so that most short axes stay so."""
    before, after = list(accumulate(old, mul)), list(accumulate(new, mul))
    shared = sorted(set(before) & set(after))

    def group(size_so_far: int) -> int:
        return next((each for each in shared if each >= size_so_far), 0)

    needed = {group(end) for end, size in zip(before, stored[1:], strict=True) if size > 1}
    widened, final = (
        (stored[0], *(size if group(end) in needed else 1 for end, size in zip(ends, shape, strict=True)))
        for ends, shape in ((before, old), (after, new))
    )
    return None if widened == tuple(stored) else widened, final


def _viewed(x: Dual, key: Hashable, view: Callable[[Tensor], Tensor]) -> Jet:
    """Take a view of each derivative. It must count axes from the end."""
    shape = x.value.shape

    def narrowly(tensor: Tensor) -> Tensor:
        if tensor.shape[1:] == shape:
            return view(tensor)
        wide = view(tensor.expand(-1, *shape))
        sizes = [size if stride else 1 for size, stride in zip(wide.shape[1:], wide.stride()[1:], strict=True)]
        return wide.as_strided((len(wide), *sizes), wide.stride())

    return x.jet.mapped(narrowly, lambda pattern: pattern.derived((key, shape), narrowly))


def from_end(axis: int, ndim: int) -> int:
    return axis - ndim if axis >= 0 else axis


@rule("transpose")
def _transposed(result: Tensor, x: Dual, first: int, second: int) -> Jet:
    axes = from_end(first, result.ndim), from_end(second, result.ndim)
    return _viewed(x, ("transpose", axes), lambda each: each.transpose(*axes)) if result.ndim > 1 else x.jet


@rule("t")
def _matrix_transposed(result: Tensor, x: Dual) -> Jet:
    return _transposed(result, x, 0, -1)


@rule("permute")
def _permuted(result: Tensor, x: Dual, axes: Sequence[int]) -> Jet:
    order = 0, *(from_end(axis, result.ndim) for axis in axes)
    return _viewed(x, ("permute", order), lambda each: each.permute(order))


@rule("select")
def _selected(result: Tensor, x: Dual, axis: int, index: int) -> Jet:
    place = from_end(axis, x.value.ndim), index
    return _viewed(x, ("select", place), lambda each: each.select(*place))


@rule("slice")
def _sliced(result: Tensor, x: Dual, axis: int = 0, *bounds: int | None) -> Jet:
    if result.shape == x.value.shape:
        return x.jet
    place = from_end(axis, result.ndim), *bounds
    return _viewed(x, ("slice", place), lambda each: torch.ops.aten.slice.Tensor(each, *place))


@rule("diagonal")
def _diagonal(result: Tensor, x: Dual, offset: int = 0, first: int = 0, second: int = 1) -> Jet:
    place = offset, from_end(first, x.value.ndim), from_end(second, x.value.ndim)
    return _viewed(x, ("diagonal", place), lambda each: each.diagonal(*place))


@rule("unbind")
def _unbound(results: list[Tensor], x: Dual, axis: int = 0) -> list[Jet]:
    return [_selected(each, x, axis, index) for index, each in enumerate(results)]


@rule("split", "split_with_sizes", "unsafe_split")
def _split(results: list[Tensor], x: Dual, _: Any, axis: int = 0) -> list[Jet]:
    ends = accumulate(each.shape[axis] for each in results)
    return [_sliced(each, x, axis, end - each.shape[axis], end) for each, end in zip(results, ends, strict=True)]


@rule("cat")
def _joined(result: Tensor, pieces: Sequence[Operand], axis: int = 0) -> Jet:
    axis = from_end(axis, result.ndim)
    pieces = [each for each in pieces if value_of(each).numel()]
    lengths = tuple(value_of(each).shape[axis] for each in pieces)
    jets = [each.jet if isinstance(each, Dual) else None for each in pieces]
    parts = [jet.parts() if jet else [] for jet in jets]
    if any(each.pattern is None for some in parts for each in some):
        parts = [[Slopes(jet.dense())] if jet else [] for jet in jets]

    def join(tensors: Sequence[Tensor | None]) -> Tensor:
        present = [each for each in tensors if each is not None]
        shape = [max(sizes) for sizes in zip(*(each.shape for each in present), strict=True)]
        wide = []
        for tensor, shape[axis] in zip(tensors, lengths, strict=True):
            tensor = present[0].new_zeros(()) if tensor is None else tensor
            wide.append(tensor if list(tensor.shape) == shape else tensor.expand(shape))
        return torch.cat(wide, axis)

    def join_patterns(patterns: list[Pattern | None]) -> Pattern | None:
        if (first := next(filter(None, patterns), None)) is None:
            return None
        # A piece without derivatives may take any pattern, and another's is the likeliest to stay short.
        filler = first if first.shape[axis] == 1 else None
        chosen = tuple(each or filler for each in patterns)
        return first.derived(
            (axis, lengths, chosen), lambda _: join([each.weights if each else None for each in chosen])
        )

    total = Jet([])
    for index in range(max(map(len, parts))):
        column = [some[index] if index < len(some) else None for some in parts]
        tensor = join([each.tensor if each else None for each in column])
        total.terms.append((1.0, Slopes(tensor, join_patterns([each.pattern if each else None for each in column]))))
    laplacians = [jet.laplacian if jet else None for jet in jets]
    total.laplacian = join(laplacians) if any(each is not None for each in laplacians) else None
    return total


@rule("index")
def _indexed(result: Tensor, x: Dual, indices: Sequence[Tensor | None]) -> Any:
    """Pick along adjacent axes, as `x[:, i]` and `x[:, i, j]` do."""
    axes = [axis for axis, each in enumerate(indices) if each is not None]
    given = [each for each in indices if each is not None]
    if axes[-1] - axes[0] >= len(axes) or any(each.dtype in (torch.bool, torch.uint8) for each in given):
        return NotImplemented

    def pick(tensor: Tensor, chosen: Sequence[Tensor]) -> Tensor:
        sizes = [size if axis in axes else -1 for axis, size in enumerate(x.value.shape)]
        return tensor.expand(-1, *sizes)[(slice(None),) * (1 + axes[0]) + tuple(chosen)]

    def move(pattern: Pattern) -> Pattern:
        if all(pattern.weights.shape[1 + axis] == 1 for axis in axes):  # Any index gives the same, so none is fetched.
            first = [torch.zeros([1] * each.ndim, dtype=torch.long, device="cpu") for each in given]
            return pattern_of(pick(pattern.weights, first))
        on_host = [torch.empty_like(each, device="cpu").copy_(each) for each in given]
        return pattern_of(pick(pattern.weights, on_host))

    jet = x.jet.mapped(lambda each: pick(each, given), move)
    for _, slopes in jet.terms:
        slopes.is_identity = False
    return jet
