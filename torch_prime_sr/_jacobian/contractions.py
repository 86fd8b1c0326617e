"""Recognising a linear layer in a product with a weight, however that is written and whichever way the weight lies."""

import math
from collections.abc import Callable
from string import ascii_letters
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Layout(NamedTuple):
    """How a weight becomes a `(d_out, d_in)` matrix: its axes in `order`, of which the first few are the outputs."""

    order: tuple[int, ...]
    n_output_axes: int

    @classmethod
    def usual(cls, weight: Tensor) -> "Layout":
        return cls(tuple(range(weight.ndim)), 1)

    def matrix(self, weight: Tensor) -> Tensor:
        return weight.permute(self.order).flatten(self.n_output_axes).flatten(0, self.n_output_axes - 1)

    def restored(self, matrices: Tensor, weight: Tensor) -> Tensor:
        """Turn `(n, d_out, d_in)` into `(n, *weight.shape)`."""
        unfolded = matrices.reshape(len(matrices), *(weight.shape[axis] for axis in self.order))
        return unfolded.permute(0, *(1 + self.order.index(axis) for axis in range(weight.ndim)))


class Product(NamedTuple):
    """`einsum` of two operands with these indices, plus `added`."""

    operands: tuple[Tensor, Tensor]
    indices: tuple[str, str]
    result: str
    added: Tensor | None = None


_REORDERING = {"T", "mT", "t", "transpose", "swapaxes", "swapdims", "permute", "movedim", "moveaxis", "contiguous"}


def reordering(func: Any, n_axes: int, args: Any, kwargs: Any) -> tuple[int, ...] | None:
    """Return the order in which `func(tensor, *args)` puts the axes, if that is all that it does."""
    name = getattr(func, "__name__", "")
    if (func.__self__.__name__ if name == "__get__" else name) not in _REORDERING:
        return None
    marked = torch.empty(tuple(range(2, 2 + n_axes)), device="meta")
    return tuple(size - 2 for size in func(marked, *args, **kwargs).shape)


def as_product(func: Any, args: Any, kwargs: Any) -> Product | None:
    """Return a call of one of torch's products as an `einsum`, or None for anything else."""
    name = getattr(func, "__name__", "")
    if name == "einsum" and isinstance(args[0], str):
        return _of_einsum(args[0], args[1] if isinstance(args[1], list | tuple) else args[1:])
    if name == "tensordot" and kwargs.get("out") is None:
        return _of_tensordot(*args, **{key: value for key, value in kwargs.items() if key != "out"})
    if kwargs or not all(isinstance(each, Tensor) for each in args):
        return None
    if name in ("matmul", "__matmul__", "mm", "mv", "addmm", "addmv"):
        return _of_matmul(*args[-2:])._replace(added=args[0] if len(args) == 3 else None)
    return None


def _of_matmul(left: Tensor, right: Tensor) -> Product:
    rows, columns = "i" * (left.ndim > 1), "k" * (right.ndim > 1)
    first, second = ("..." * (each.ndim > 2) for each in (left, right))
    return Product((left, right), (f"{first}{rows}j", f"{second}j{columns}"), f"{first or second}{rows}{columns}")


def _of_einsum(equation: str, operands: Any) -> Product | None:
    given, arrow, result = equation.replace(" ", "").partition("->")
    if len(operands) != 2 or given.count(",") != 1:
        return None
    single = sorted(letter for letter in given if letter.isalpha() and given.count(letter) == 1)
    first, second = given.split(",")
    return Product(tuple(operands), (first, second), result if arrow else "..." * ("..." in given) + "".join(single))


def _of_tensordot(left: Tensor, right: Tensor, dims: Any = 2) -> Product | None:
    if isinstance(dims, Tensor):
        return None
    first, second = list(ascii_letters[: left.ndim]), list(ascii_letters[left.ndim :][: right.ndim])
    for own, other in zip(*((range(-dims, 0), range(dims)) if isinstance(dims, int) else dims), strict=True):
        second[other] = first[own]
    result = [letter for letter in first + second if (first + second).count(letter) == 1]
    return Product((left, right), ("".join(first), "".join(second)), "".join(result))


def through_linear(
    product: Product, place: int, order: tuple[int, ...], linear: Callable[[Tensor, Layout], Tensor]
) -> Tensor | None:
    """Compute `product` by one call of `linear`, or return None if it is no linear layer.

    Its operand at `place` is a weight with the axes in `order`. Each of those must be summed over or be an output.
    """
    weight, inputs, result = product.operands[place], product.operands[1 - place], product.result
    own, other = product.indices[place], product.indices[1 - place]
    if len(set(own)) != weight.ndim or len(own) != weight.ndim or "." in own:
        return None
    # In the weight's own order, so that its calls agree on the layout however they are spelt.
    letters = sorted(own, key=lambda letter: order[own.index(letter)])
    summed = "".join(letter for letter in letters if letter in other and letter not in result)
    outputs = "".join(letter for letter in letters if letter not in other and letter in result)
    if not summed or not outputs or len(summed + outputs) < len(own):
        return None
    kept = "".join(letter for letter in result if letter not in outputs)
    gathered = torch.einsum(f"{other}->{kept}{summed}", inputs).flatten(-len(summed))
    if gathered.shape[-1] != math.prod(weight.shape[own.index(letter)] for letter in summed):
        return None  # An axis is broadcast.
    values = linear(gathered, Layout(tuple(order[own.index(letter)] for letter in outputs + summed), len(outputs)))
    values = torch.unflatten(values, -1, [weight.shape[own.index(letter)] for letter in outputs])
    values = torch.einsum(f"{kept}{outputs}->{result}", values).contiguous()
    return values if product.added is None else values + product.added
