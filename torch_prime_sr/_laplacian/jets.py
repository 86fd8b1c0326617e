"""A tensor's derivatives for all coordinates, and the sums and products from which every rule is built.

Each derivative tensor has one axis more than its value, in front. Its other axes may have size 1 where the value's are
longer, and are then broadcast.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_prime_sr._laplacian.patterns import Pattern

Scale = Tensor | float
# Beyond this many terms, adding them up costs less than carrying them.
_MOST_TERMS = 4
# Entries of three particles gain little from sparsity.
_MOST_PATTERNS = 2
# Below this many entries in a row, a loop over the rows costs more than a temporary of the full size.
_LOOP_FROM = 4096


@dataclass(eq=False, slots=True)
class Slopes:
    """First derivatives: for every coordinate, `(n_coordinates, ...)`, or for one vector, `(dimension, ...)`.

    In the second case `pattern` says how each particle moves that vector.
    """

    tensor: Tensor
    pattern: Pattern | None = None
    is_identity: bool = False
    """Whether the value is that vector itself."""
    square: Tensor | None = None

    def dense(self) -> Tensor:
        if self.pattern is None:
            return self.tensor
        return (self.pattern.like(self.tensor).unsqueeze(1) * self.tensor).flatten(0, 1)


Term = tuple[Scale, Slopes]


@dataclass(eq=False, slots=True)
class Jet:
    """A gradient `Σ scale · slopes`, and a Laplacian, `(1, ...)`, which is None for zero.

    The sum is formed only when an operation needs it. So a chain of elementwise functions changes only the scales,
    which have the size of the value. No tensor in a jet is ever written to, or is one that the model can write to.
    """

    terms: list[Term]
    laplacian: Tensor | None = None

    def parts(self) -> list[Slopes]:
        """Form the sum, and return it as one dense part or a few sparse ones."""
        if len(self.terms) == 1 and _is_one(self.terms[0][0]):
            return [self.terms[0][1]]
        groups: dict[Pattern | None, list[tuple[Scale, Tensor]]] = {}
        for scale, slopes in self.terms:
            groups.setdefault(slopes.pattern, []).append((scale, slopes.tensor))
        if len(groups) == len(self.terms) <= _MOST_PATTERNS and None not in groups:
            parts = [
                each if _is_one(scale) else Slopes(each.tensor * scale, each.pattern) for scale, each in self.terms
            ]
        else:
            parts = [Slopes(weighted_sum(group), pattern) for pattern, group in groups.items()]
            if len(parts) > (1 if None in groups else _MOST_PATTERNS):
                parts = [Slopes(_dense_sum(parts))]
        self.terms = [(1.0, each) for each in parts]
        return parts

    def dense(self) -> Tensor:
        """Return the gradient for every coordinate."""
        return _dense_sum(self.parts())

    def mapped(self, function: Callable[[Tensor], Tensor], move: Callable[[Pattern], Pattern] | None = None) -> "Jet":
        """Apply a linear `function` to each tensor. It must not mix entries whose patterns differ."""
        terms: list[Term] = []
        for each in self.parts():
            tensor, pattern = function(each.tensor), move(each.pattern) if move and each.pattern else each.pattern
            is_identity = each.is_identity and move is not None and tensor.numel() == each.tensor.numel()
            terms.append((1.0, Slopes(tensor, pattern, is_identity and len(tensor) in tensor.shape[1:])))
        return Jet(terms, None if self.laplacian is None else function(self.laplacian))

    def densified(self) -> "Jet":
        return Jet([(1.0, Slopes(self.dense()))], self.laplacian)

    def with_rank(self, ndim: int) -> "Jet":
        """Return the jet of the value with axes of size 1 in front, up to `ndim` axes."""
        n_missing = ndim + 1 - self.terms[0][1].tensor.ndim
        if n_missing == 0:
            return self
        index = (slice(None), *[None] * n_missing)
        return self.mapped(lambda each: each[index], lambda old: old.derived(n_missing, lambda each: each[index]))

    def plus(self, factor: Scale, addition: Tensor) -> "Jet":
        """Return the jet with `factor · addition` added to its Laplacian."""
        known: list[tuple[Scale, Tensor]] = [] if self.laplacian is None else [(1.0, self.laplacian)]
        return Jet(self.terms, weighted_sum([*known, (factor, addition)]))


class Dual(NamedTuple):
    """A tensor that depends on the positions, as a rule sees it."""

    value: Tensor
    jet: Jet

    def full(self, derivative: Tensor) -> Tensor:
        """Return one of the jet's tensors, broadcast to the value's shape and dtype."""
        return derivative.to(self.value.dtype).expand(-1, *self.value.shape)


Operand = Dual | Tensor | float


def value_of(operand: Operand) -> Tensor:
    return operand.value if isinstance(operand, Dual) else operand  # type: ignore[return-value]


def combination(*summands: tuple[Scale, Jet]) -> Jet:
    """Return `Σ factor · jet`, for factors that count as constant and jets of one rank."""
    scales: dict[Slopes, Scale] = {}
    for factor, jet in summands:
        for scale, slopes in jet.terms:
            # A product even with 1, since the model may go on to write into `factor`.
            product = scale if _is_one(factor) else factor * scale
            scales[slopes] = scales[slopes] + product if slopes in scales else product
    known = [(factor, jet.laplacian) for factor, jet in summands if jet.laplacian is not None]
    total = Jet(_with_differences([(scale, slopes) for slopes, scale in scales.items()]), None)
    total.laplacian = weighted_sum(known) if known else None
    if len(total.terms) > _MOST_TERMS:
        total.parts()
    return total


def chain(jet: Jet, slope: Scale, curvature: Scale | None) -> Jet:
    """Apply an elementwise function: `∇f = f′ ∇x` and `∇²f = f′ ∇²x + f″ |∇x|²`."""
    if curvature is None:
        return combination((slope, jet))
    square = dot(jet, jet)
    return combination((slope, jet)).plus(curvature, square)


def dot(first: Jet, second: Jet) -> Tensor:
    """Return `∇first · ∇second`, `(1, ...)`."""
    for jet in (first, second):
        if len(jet.terms) > 1:
            jet.parts()
    return weighted_sum(
        (scale if _is_one(other_scale) else scale * other_scale, _slopes_dot(slopes, other))
        for scale, slopes in first.terms
        for other_scale, other in second.terms
    )


def weighted_sum(summands: Iterable[tuple[Scale, Tensor]]) -> Tensor:
    """Return `Σ scale · tensor` in as few passes as may be. It may be one of the tensors itself."""
    (scale, total), *others = sorted(summands, key=lambda each: not _is_one(each[0]))
    is_new = not _is_one(scale)
    if is_new:
        total = total * scale
    for scale, tensor in others:
        in_place = is_new and _covers(total, tensor) and (not isinstance(scale, Tensor) or _covers(total, scale))
        if isinstance(scale, Tensor):
            total = total.addcmul_(tensor, scale) if in_place else total.addcmul(tensor, scale)
        elif isinstance(scale, complex):
            total = total + scale * tensor
        else:
            total = total.add_(tensor, alpha=scale) if in_place else total.add(tensor, alpha=scale)
        is_new = True
    return total


def _is_one(scale: Scale) -> bool:
    return not isinstance(scale, Tensor) and scale == 1


def _covers(total: Tensor, other: Tensor) -> bool:
    """Return whether `other` can be added to `total` in place."""
    sizes = zip(reversed(total.shape), reversed(other.shape), strict=False)
    return total.dtype == other.dtype and all(own >= size for own, size in sizes)


def _dense_sum(parts: list[Slopes]) -> Tensor:
    if len(parts) == 1:
        return parts[0].dense()
    dimension = min(len(each.tensor) for each in parts)
    return weighted_sum(
        (1.0, each.tensor.unflatten(0, (-1, dimension)))
        if each.pattern is None
        else (each.pattern.like(each.tensor).unsqueeze(1), each.tensor[None])
        for each in parts
    ).flatten(0, 1)


def _with_differences(terms: list[Term]) -> list[Term]:
    """Make one term of `a rᵢ + b rⱼ`, which halves the work on pairs."""
    if len(terms) != 2 or not all(slopes.is_identity and isinstance(scale, int | float) for scale, slopes in terms):
        return terms
    (scale, first), (other_scale, second) = terms
    if first.tensor.shape != second.tensor.shape or first.pattern is None or (other := second.pattern) is None:
        return terms
    pattern = first.pattern.derived((scale, other_scale, other), lambda own: scale * own + other_scale * other.weights)
    return [(1.0, Slopes(first.tensor, pattern, is_identity=True))]


def _slopes_dot(first: Slopes, second: Slopes) -> Tensor:
    if first is second and first.square is not None:
        return first.square
    if first.pattern is not None and second.pattern is not None:
        total, overlap = _row_sum(first.tensor, second.tensor), first.pattern.overlap(second.pattern)
        total = total if overlap.constant == 1 else total * overlap.like(total)
    elif (pattern := first.pattern or second.pattern) is not None:
        sparse, dense = (first, second) if first.pattern else (second, first)
        picked = _row_sum(pattern.like(dense.tensor).unsqueeze(1), dense.tensor.unflatten(0, (pattern.shape[0], -1)))
        total = _row_sum(picked[0], sparse.tensor)
    else:
        total = _row_sum(first.tensor, second.tensor)
    if first is second:
        first.square = total
    return total


def _row_sum(first: Tensor, second: Tensor) -> Tensor:
    """Contract the first axis, and keep it with size 1."""
    if not first.is_cpu or max(first.numel(), second.numel()) < _LOOP_FROM * len(first):
        return (first * second).sum(0, keepdim=True)
    rows = first.unbind()
    pairs = zip(rows, rows if first is second else second.unbind(), strict=True)
    total = torch.mul(*next(pairs))
    for left, right in pairs:
        total.addcmul_(left, right)
    return total[None]
