"""Rules that serve whole classes of operations: linear ones, elementwise ones, and any that autograd can follow."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations_with_replacement
from typing import Any

import torch
from torch import Tensor

from torch_prime_sr._devices import torch_internals
from torch_prime_sr._laplacian.jets import Dual, Jet, Slopes, combination, dot
from torch_prime_sr._laplacian.registry import NoRuleError
from torch_prime_sr._laplacian.verified import BY_AUTOGRAD, LINEAR


def by_class(operation: Any, results: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
    """Return the jets of an operation that has no rule of its own."""
    call, name = _Call(operation, arguments, options), operation.overloadpacket.__name__
    if operation.namespace != "aten" or name not in LINEAR | BY_AUTOGRAD:
        raise NoRuleError(f"the operation {name}")
    if name in LINEAR:
        return _linear(call)
    is_real = isinstance(results, Tensor) and not any(each.is_complex() for each in (results, *call.values))
    if is_real and torch.Tag.pointwise in operation.tags:
        return _elementwise(call, results)
    jets = _by_directions(call)
    return jets[0] if isinstance(results, Tensor) else jets


class _Call:
    """An operation as a function of those of its arguments that depend on the positions."""

    def __init__(self, operation: Any, arguments: Sequence[Any], options: dict[str, Any]) -> None:
        self.operation = operation
        self.leaves, self._tree = torch_internals.tree_flatten(
            (arguments, options), is_leaf=lambda each: isinstance(each, Dual)
        )
        self.duals = [each for each in self.leaves if isinstance(each, Dual)]
        self.values = [each.value for each in self.duals]

    def arguments(self, values: Sequence[Tensor], constant: Callable[[Tensor], Tensor]) -> Any:
        given = iter(values)
        leaves = [
            next(given) if isinstance(each, Dual) else constant(each) if isinstance(each, Tensor) else each
            for each in self.leaves
        ]
        return torch_internals.tree_unflatten(leaves, self._tree)

    def __call__(self, values: Sequence[Tensor]) -> Any:
        arguments, options = self.arguments(values, Tensor.detach)
        return self.operation(*arguments, **options)


def _linear(call: _Call) -> Jet:
    names = [each.name for each in call.operation._schema.arguments]

    def apply(*derivatives: Tensor) -> Any:
        arguments, options = call.arguments(
            derivatives, lambda each: torch.zeros_like(each) if each.is_floating_point() or each.is_complex() else each
        )
        zeroed = (
            0 if name == "value" and not isinstance(each, Tensor) else each
            for name, each in zip(names, arguments, strict=False)
        )
        return call.operation(*zeroed, **options)

    # The Laplacians go last among the coordinates.
    stacks = [torch.cat([each.full(each.jet.dense()), _laplacian_of(each)]) for each in call.duals]
    rows = torch.stack([apply(*row) for row in zip(*stacks, strict=True)])
    return Jet([(1.0, Slopes(rows[:-1]))], rows[-1:])


def _laplacian_of(dual: Dual) -> Tensor:
    return torch.zeros_like(dual.value)[None] if dual.jet.laplacian is None else dual.full(dual.jet.laplacian)


@contextmanager
def _with_autograd() -> Iterator[None]:
    # Leaving inference mode undoes a dispatch mode's exclusion of autograd, but not that of the layer which tracks
    # views. Without that, a backward formula that writes into a view has no derivative of its own.
    tracking_views = torch_internals.excluding_key(torch.DispatchKey.ADInplaceOrView, False)
    with torch.inference_mode(False), torch.enable_grad(), tracking_views:
        yield


def _derivatives(total: Tensor, inputs: Sequence[Tensor]) -> Sequence[Tensor | None]:
    if not total.requires_grad:
        return [None] * len(inputs)
    return torch.autograd.grad(total, inputs, create_graph=True, allow_unused=True)


def _elementwise(call: _Call, result: Tensor) -> Jet | None:
    """Entries do not mix, so the derivatives of their sum are each one's own."""
    with _with_autograd():
        inputs = [each.detach().expand(result.shape).clone().requires_grad_() for each in call.values]
        slopes = _derivatives(call(inputs).sum(), inputs)
        curvatures = [[None] * len(inputs) if each is None else _derivatives(each.sum(), inputs) for each in slopes]
    jets = [each.jet.with_rank(result.ndim) for each in call.duals]
    summands = [(slope.detach(), jet) for slope, jet in zip(slopes, jets, strict=True) if slope is not None]
    if not summands:
        return None
    total = combination(*summands)
    for first, second in combinations_with_replacement(range(len(jets)), 2):
        if (curvature := curvatures[first][second]) is not None:
            total = total.plus(curvature.detach() * (1 + (first != second)), dot(jets[first], jets[second]))
    return total


def _by_directions(call: _Call) -> list[Jet | None]:
    """Differentiate twice along a path for each coordinate. The first path is bent by the arguments' Laplacians.

    All passes are in reverse mode, since torch has forward-mode second derivatives that are silently wrong.
    """
    gradients = [each.full(each.jet.dense()) for each in call.duals]
    bends = [_laplacian_of(each)[0] for each in call.duals]
    rows = []
    for index, directions in enumerate(zip(*gradients, strict=True)):
        with _with_autograd():
            time = call.values[0].real.new_zeros((), requires_grad=True)
            moved = [
                value.detach() + time * (direction if index else direction + time / 2 * bend)
                for value, direction, bend in zip(call.values, directions, bends, strict=True)
            ]
            rows.append([_along_path(each, time) for each in torch_internals.tree_flatten(call(moved))[0]])
    jets: list[Jet | None] = []
    for column in zip(*rows, strict=True):
        stacked = None if column[0] is None else torch.stack(column, 1)
        jets.append(None if stacked is None else Jet([(1.0, Slopes(stacked[0]))], stacked[1].sum(0, keepdim=True)))
    return jets


def _along_path(result: object, time: Tensor) -> Tensor | None:
    """Return the first and second derivative of every entry, `(2, ...)`, as the gradients of a linear form."""
    if not isinstance(result, Tensor) or not result.requires_grad:
        return None
    form = torch.zeros_like(result, requires_grad=True)
    derivative: Tensor | None = (form.conj() * result).real.sum()
    rows = []
    for _ in range(2):
        derivative = None if derivative is None else _derivatives(derivative, [time])[0]
        row = None if derivative is None else _derivatives(derivative, [form])[0]
        rows.append(torch.zeros_like(result) if row is None else row)
    return torch.stack(rows).detach()
