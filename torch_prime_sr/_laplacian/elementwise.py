"""Rules for the operations that treat each entry by itself."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_prime_sr._laplacian.jets import Dual, Jet, Operand, Scale, chain, combination, dot, value_of
from torch_prime_sr._laplacian.registry import RULES, rule


def _tanh(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    slope = y.square().neg_().add_(1)
    return slope, (y * slope).mul_(-2)


def _sigmoid(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    slope = y * (1 - y)
    return slope, slope * (1 - 2 * y)


def _silu(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    gate = x.sigmoid()
    rest = 1 - gate
    return gate + y * rest, rest * (2 * gate + y * (rest - gate))


def _logarithm(x: Tensor) -> tuple[Tensor, Tensor]:
    slope = x.reciprocal()
    return slope, slope.square().neg_()


def _flat_at_zero(x: Tensor, slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """A root of an exact zero comes from a cutoff or a mask, whose derivatives of zero must not meet an infinity."""
    return slope.masked_fill_(x == 0, 0), curvature.masked_fill_(x == 0, 0)


# From the argument and the result to the first and the second derivative.
_DERIVATIVES: dict[str, Callable[[Tensor, Tensor], tuple[Scale, Scale | None]]] = {
    "neg": lambda x, y: (-1.0, None),
    "square": lambda x, y: (2 * x, 2.0),
    "reciprocal": lambda x, y: (-y * y, 2 * y**3),
    "sqrt": lambda x, y: _flat_at_zero(x, 0.5 / y, -0.25 / (x * y)),
    "rsqrt": lambda x, y: (-0.5 * y**3, 0.75 * y**3 / x),
    "exp": lambda x, y: (y, y),
    "log": lambda x, y: _logarithm(x),
    "log1p": lambda x, y: _logarithm(1 + x),
    "sin": lambda x, y: (x.cos(), -y),
    "cos": lambda x, y: (-x.sin(), -y),
    "tanh": _tanh,
    "sigmoid": _sigmoid,
    "silu": _silu,
}


def _function(derivatives: Callable[[Tensor, Tensor], tuple[Scale, Scale | None]], result: Tensor, x: Dual) -> Jet:
    return chain(x.jet, *derivatives(x.value, result))


RULES.update({name: partial(_function, derivatives) for name, derivatives in _DERIVATIVES.items()})


@rule("abs")
def _abs(result: Tensor, x: Dual) -> Any:
    return NotImplemented if x.value.is_complex() else chain(x.jet, x.value.sign(), None)


@rule("gelu")
def _gelu(result: Tensor, x: Dual, approximate: str = "none") -> Any:
    if approximate != "none":
        return NotImplemented
    squares = x.value.square()
    density = (squares * -0.5).exp_().div_(math.sqrt(2 * math.pi))
    return chain(x.jet, torch.special.ndtr(x.value).addcmul_(x.value, density), density * (2 - squares))


@rule("pow")
def _power(result: Tensor, x: Operand, exponent: Operand) -> Any:
    if not isinstance(x, Dual) or not isinstance(exponent, int | float):
        return NotImplemented
    if exponent in (0, 1):
        return x.jet if exponent else None
    slope = exponent * x.value ** (exponent - 1)
    if exponent == 2:
        return chain(x.jet, slope, 2.0)
    pair = slope, exponent * (exponent - 1) * x.value ** (exponent - 2)
    return chain(x.jet, *(_flat_at_zero(x.value, *pair) if 0 < exponent < 2 else pair))


def _linear(result: Tensor, *summands: tuple[Scale, Operand]) -> Jet:
    jets = [(factor, each.jet.with_rank(result.ndim)) for factor, each in summands if isinstance(each, Dual)]
    (factor, jet), *others = jets
    return jet if not others and isinstance(factor, int | float) and factor == 1 else combination(*jets)


@rule("add")
def _add(result: Tensor, first: Operand, second: Operand, alpha: float = 1.0) -> Jet:
    return _linear(result, (1.0, first), (alpha, second))


@rule("sub")
def _subtract(result: Tensor, first: Operand, second: Operand, alpha: float = 1.0) -> Jet:
    return _linear(result, (1.0, first), (-alpha, second))


@rule("rsub")
def _subtract_from(result: Tensor, first: Operand, second: Operand, alpha: float = 1.0) -> Jet:
    return _linear(result, (-alpha, first), (1.0, second))


@rule("mul")
def _multiply(result: Tensor, first: Operand, second: Operand) -> Jet:
    """`∇²(ab) = b ∇²a + a ∇²b + 2 ∇a·∇b`."""
    if not (isinstance(first, Dual) and isinstance(second, Dual)):
        tracked, factor = (first, second) if isinstance(first, Dual) else (second, first)
        return _linear(result, (_as_scale(factor, result), tracked))
    left, right = first.jet.with_rank(result.ndim), second.jet.with_rank(result.ndim)
    cross = dot(left, right)
    return combination((second.value, left), (first.value, right)).plus(2.0, cross)


@rule("div")
def _divide(result: Tensor, first: Operand, second: Operand, rounding_mode: str | None = None) -> Jet | None:
    if rounding_mode is not None:
        return None
    if not isinstance(second, Dual):
        divisor = _as_scale(second, result)
        return _linear(result, (1 / divisor if isinstance(divisor, Tensor) or divisor else math.inf, first))
    inverse = second.value.reciprocal()
    jet = chain(second.jet, -inverse * inverse, 2 * inverse**3)
    return _multiply(result, first, Dual(inverse, jet))


def _as_scale(constant: Operand, result: Tensor) -> Scale:
    """Return a mask or integers in the result's dtype, since as scales they are added and inverted."""
    value = value_of(constant)
    if not isinstance(value, Tensor):
        return value + 0.0
    if value.device != result.device:  # A scalar on the CPU may meet tensors on any device.
        return value.item() + 0.0
    return value if value.dtype == result.dtype else value.to(result.dtype)
