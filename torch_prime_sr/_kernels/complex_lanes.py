"""LLVM instructions for vectors of complex numbers, in which real and imaginary parts alternate as they do in NumPy."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

_MAY_FUSE = ("contract",)


def picked(builder: Any, vector: Any, source: Callable[[int], int], count: int | None = None) -> Any:
    """Return the vector whose entry `i` is entry `source(i)` of `vector`."""
    indices = [source(index) for index in range(count or vector.type.count)]
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(indices))(indices))


def swapped(builder: Any, vector: Any) -> Any:
    """Let the real and the imaginary parts trade places."""
    return picked(builder, vector, lambda index: index ^ 1)


def _signs(vector: Any, of_real: float, of_imaginary: float) -> Any:
    return vector.type([of_real, of_imaginary] * (vector.type.count // 2))


def product(builder: Any, left: Any, right: Any) -> Any:
    """Return `left · right`. Most of the work is on `left`, so loops put the factor that stays the same there."""
    real, imaginary = picked(builder, left, lambda index: index & ~1), picked(builder, left, lambda index: index | 1)
    crossed = builder.fmul(builder.fmul(imaginary, _signs(left, -1, 1)), swapped(builder, right), flags=_MAY_FUSE)
    return builder.fadd(builder.fmul(real, right, flags=_MAY_FUSE), crossed, flags=_MAY_FUSE)


def quotient(builder: Any, left: Any, right: Any) -> Any:
    """Return `left / right`."""
    squares = builder.fmul(right, right)
    conjugate = builder.fmul(right, _signs(right, 1, -1))
    return product(builder, builder.fdiv(conjugate, builder.fadd(squares, swapped(builder, squares))), left)
