"""A Numba number that holds one float32 for each of 16 walkers, so that a loop written for one walker is vectorised.

It is LLVM's vector type, which becomes the registers of whatever processor runs it. Walkers in lanes cannot branch:
they choose with `if_above`. Lanes of float64 have only the arithmetic, and none of the functions.

Short lanes hold 8 float64 or 4 complex128, so that several fit into the registers at once. The `abs` of complex lanes
is `|re| + |im|`, and is good only for `if_above` and `total`.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_jitable, register_model, type_callable
from torch import Tensor

from torch_prime_sr._devices import memory
from torch_prime_sr._kernels import complex_lanes
from torch_prime_sr._kernels.compiled import REORDERING, Array, Function, compiled, jitted
from torch_prime_sr._kernels.threads import share_out

WIDTH, SHORT_WIDTH = 16, 8
Lanes = Any

_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
# Below this an exponential counts as zero, so that its products never become denormal, and slow.
_LOWEST_EXPONENT = -40.0
_ONE, LARGEST_HALF = np.float32(1), np.float32(4.75)
# Lambert's continued fraction for tanh, cut after 13, as polynomials in x².
_ABOVE = tuple(np.float32(each / 135135) for each in (17325, 378, 1))
_BELOW = tuple(np.float32(each / 135135) for each in (62370, 3150, 28))


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, number: Any, n_reals: int = WIDTH) -> None:
        self.number, self.n_reals = number, n_reals
        super().__init__(f"{n_reals} lanes of {number}")


def _vector_type(lanes: _LanesType) -> Any:
    return ir.VectorType(ir.FloatType() if lanes.number == types.float32 else ir.DoubleType(), lanes.n_reals)


_LANES = _LanesType(types.float32)
register_model(_LanesType)(lambda manager, lanes: models.PrimitiveModel(manager, lanes, _vector_type(lanes)))


def kernel(function: Function) -> Function:
    """Compile a function that `run_on_blocks` calls."""
    return jitted(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True)


def allocating(function: Function, **options: Any) -> Function:
    """Let kernels call a function. Unlike `njit`, this does not compile it anew for each constant argument."""
    return cast(Function, register_jitable(error_model="numpy", no_cfunc_wrapper=True, **options)(function))


def on_lanes(function: Function) -> Function:
    """Do so for one that allocates nothing. Counting references to its arrays would cost more than its work."""
    return allocating(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Do so for one that is also too short to repay a call."""
    return allocating(function, _nrt=False, forceinline=True)


def reordering(function: Function) -> Function:
    """Do what `on_lanes` does for a loop over plain numbers, whose sums and products may be reordered to vectorise."""
    return allocating(function, _nrt=False, fastmath=REORDERING)


def _vector(context: Any, builder: Any, lanes: _LanesType, value: Any, kind: Any) -> Any:
    if kind == lanes:
        return value
    number = context.cast(builder, value, kind, lanes.number)
    if lanes.number == types.complex128:
        pair = _vector_type(lanes)(None)
        for part in (0, 1):
            pair = builder.insert_element(pair, builder.extract_value(number, part), ir.IntType(32)(part))
        return complex_lanes.picked(builder, pair, lambda index: index % 2)
    first = builder.insert_element(_vector_type(lanes)(None), number, ir.IntType(32)(0))
    return complex_lanes.picked(builder, first, lambda _: 0)


def _define(
    function: Callable[..., Lanes],
    arity: int,
    emit: Callable[..., Any],
    scalars_too: bool = False,
    emit_complex: Callable[..., Any] | None = None,
) -> None:
    """Teach Numba a function of lanes, among whose arguments a plain number stands for itself in every lane."""

    def typer(*kinds: Any) -> Any:
        lanes = next((each for each in kinds if isinstance(each, _LanesType)), _LANES if scalars_too else None)
        is_complex = lanes is not None and lanes.number == types.complex128
        numbers = types.Number if is_complex else types.Float | types.Integer
        return lanes if all(each == lanes or isinstance(each, numbers) for each in kinds) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        own = emit_complex if emit_complex and signature.return_type.number == types.complex128 else emit
        return own(builder, *(_vector(context, builder, signature.return_type, *each) for each in pairs))

    # Numba reads the number of arguments from the signature.
    typers = {1: lambda a: typer(a), 2: lambda a, b: typer(a, b), 4: lambda a, b, c, d: typer(a, b, c, d)}
    type_callable(function)(lambda _: typers[arity])
    if scalars_too:
        lower_builtin(function, *[types.Any] * arity)(lower)
        return
    pairs = (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)
    for kinds in pairs if arity == 2 else [(_LanesType,)]:
        lower_builtin(function, *kinds)(lower)


def _primitive(arity: int, emit: Callable[..., Any]) -> Callable[..., Lanes]:
    def function(*_: Lanes) -> Lanes:
        raise NotImplementedError("This exists only inside compiled code.")

    _define(function, arity, emit, scalars_too=True)
    return function


def _arithmetic(instruction: str, builder: Any, left: Any, right: Any) -> Any:
    return getattr(builder, instruction)(left, right, flags=("contract",))


def _call(name: str, builder: Any, *values: Any) -> Any:
    vector = values[0].type
    kind = ir.FunctionType(vector, [vector] * len(values))
    name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _power_of_two(builder: Any, exponents: Any) -> Any:
    biased = builder.add(builder.fptosi(exponents, _INTEGERS), _INTEGERS([_EXPONENT_BIAS] * WIDTH))
    return builder.bitcast(builder.shl(biased, _INTEGERS([_MANTISSA_BITS] * WIDTH)), _FLOATS)


def _binary_exponent(builder: Any, values: Any) -> Any:
    biased = builder.lshr(builder.bitcast(values, _INTEGERS), _INTEGERS([_MANTISSA_BITS] * WIDTH))
    return builder.sitofp(builder.sub(biased, _INTEGERS([_EXPONENT_BIAS] * WIDTH)), _FLOATS)


def _complex_size(builder: Any, values: Any) -> Any:
    sizes = _call("fabs", builder, values)
    return builder.fadd(sizes, complex_lanes.swapped(builder, sizes))


def _folded(name: str, lanes: Any) -> Any:
    """Add or multiply all lanes, half of them at a time."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, n_parts = values[0], 2 if lanes.number == types.complex128 else 1
        while (half := vector.type.count // 2) >= n_parts:
            halves = (complex_lanes.picked(builder, vector, partial(operator.add, start), half) for start in (0, half))
            if name == "mul" and n_parts == 2:
                vector = complex_lanes.product(builder, *halves)
            else:
                vector = getattr(builder, f"f{name}")(*halves)
        parts = [builder.extract_element(vector, ir.IntType(32)(part)) for part in range(n_parts)]
        return parts[0] if n_parts == 1 else cgutils.make_anonymous_struct(builder, parts)

    return (lanes.number(lanes), generate) if isinstance(lanes, _LanesType) else None


_OF_COMPLEX = {"mul": complex_lanes.product, "truediv": complex_lanes.quotient}
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(
            getattr(operator, _prefix + _name), 2, partial(_arithmetic, _instruction), False, _OF_COMPLEX.get(_name)
        )
_define(operator.neg, 1, lambda builder, values: builder.fneg(values))
_define(abs, 1, partial(_call, "fabs"), emit_complex=_complex_size)

full = _primitive(1, lambda builder, values: values)
"""`full(x)` has the number `x` in every lane."""
full_like = _primitive(2, lambda builder, _, values: values)
"""`full_like(lanes, x)` has the number `x` in every lane, and is of the same type as `lanes`."""
total: Callable[[Lanes], Any] = intrinsic(lambda _, lanes: _folded("add", lanes))
"""`total(lanes)` is the sum over the lanes, as a plain number."""
product_of: Callable[[Lanes], Any] = intrinsic(lambda _, lanes: _folded("mul", lanes))
"""`product_of(lanes)` is their product."""
if_above = _primitive(4, lambda builder, a, b, yes, no: builder.select(builder.fcmp_ordered(">", a, b), yes, no))
"""`if_above(a, b, yes, no)` is `yes` in the lanes where `a > b`, and `no` in the others, as where either is NaN."""
sqrt = _primitive(1, partial(_call, "sqrt"))
with_sign = _primitive(2, partial(_call, "copysign"))
_rounded = _primitive(1, partial(_call, "rint"))
_two_to = _primitive(1, _power_of_two)
_exponent_of = _primitive(1, _binary_exponent)


@inlined
def exp(x: Lanes) -> Lanes:
    """Return `eˣ` for `x` up to 88, as a power of two times a Taylor series."""
    bounded = if_above(_LOWEST_EXPONENT, x, _LOWEST_EXPONENT, x)
    whole = _rounded(bounded * (1 / math.log(2)))
    # log 2 in two parts, of which the first multiplies without round-off.
    rest = bounded - whole * (355 / 512) - whole * (math.log(2) - 355 / 512)
    series = 1 + rest * (1 + rest * (1 / 2 + rest * (1 / 6 + rest * (1 / 24 + rest * (1 / 120 + rest * (1 / 720))))))
    return if_above(_LOWEST_EXPONENT, x, 0, series * _two_to(whole))


@inlined
def log(x: Lanes) -> Lanes:
    """Return the logarithm of `x ≥ 0`, from the series of artanh. A denormal number counts as zero."""
    whole = _exponent_of(x)
    mantissa = x * _two_to(-whole)
    ratio = (mantissa - math.sqrt(2)) / (mantissa + math.sqrt(2))
    square = ratio * ratio
    series = ratio * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9)))))
    return if_above(1 - _EXPONENT_BIAS, whole, -math.inf, (whole + 0.5) * math.log(2) + series)


@compiled(parallel=False)
def tanh_of_twice(half: Any) -> Any:
    """Return `tanh(2 half)` for lanes or one float32 up to `LARGEST_HALF` in size. Only round-off is left.

    It takes Lambert's continued fraction, and doubles the angle. Unlike libm, that vectorises.
    """
    square = half * half
    above = half * (_ONE + square * (_ABOVE[0] + square * (_ABOVE[1] + square * _ABOVE[2])))
    below = _ONE + square * (_BELOW[0] + square * (_BELOW[1] + square * _BELOW[2]))
    return (above + above) * below / (above * above + below * below)


@inlined
def tanh(x: Lanes) -> Lanes:
    half = x * 0.5
    return tanh_of_twice(with_sign(if_above(abs(half), LARGEST_HALF, LARGEST_HALF, half), x))


def _reinterpreted(floats: Any, n_reals: int) -> Any:
    result = types.Array(_LanesType(floats.dtype, n_reals), floats.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        old, new = context.make_array(floats)(context, builder, values[0]), context.make_array(result)(context, builder)
        shape, strides = (cgutils.unpack_tuple(builder, each)[:-1] for each in (old.shape, old.strides))
        data = builder.bitcast(old.data, new.data.type)
        itemsize = n_reals * (4 if floats.dtype == types.float32 else 8)
        context.populate_array(new, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=old.meminfo)
        if context.enable_nrt:
            context.nrt.incref(builder, floats, values[0])
        return new._getvalue()

    suits = floats.dtype in (types.float32, types.float64, types.complex128) and floats.layout == "C"
    return (result(floats), generate) if suits else None


as_lanes: Callable[[Array], Array] = intrinsic(lambda _, floats: _reinterpreted(floats, WIDTH))
"""View contiguous floats, `(..., WIDTH)`, as an array of lanes."""
as_short_lanes: Callable[[Array], Array] = intrinsic(lambda _, floats: _reinterpreted(floats, SHORT_WIDTH))
"""Do so for float64, `(..., SHORT_WIDTH)`, or for half as many complex128."""


@allocating
def empty(shape: tuple[int, ...]) -> Array:
    return as_lanes(np.empty(shape + (WIDTH,), np.float32))  # noqa: RUF005


def run_on_blocks(function: Callable[..., None], shared: tuple[object, ...], *blocks: Tensor, n_turns: int = 1) -> None:
    """Call `function(*shared, *blocks)` on a share of the blocks in each of as many threads as torch uses.

    Numba's own parallel loops would compile the whole kernel three times over. With several `n_turns`, each share is
    cut into so many runs, and a thread that is ahead takes on those of another.
    """
    arrays, n_threads = [each.numpy() for each in blocks], torch.get_num_threads()
    runs = memory.split(len(arrays[0]), -(-len(arrays[0]) // (n_threads * n_turns if n_threads > 1 else 1)))
    share_out(lambda run: function(*shared, *(each[run] for each in arrays)), runs)


def to_blocks(values: Tensor) -> Tensor:
    """Turn `(n, ...)` into `(n_blocks, ..., WIDTH)`. The last block is filled up with copies of the first walker."""
    if missing := -len(values) % WIDTH:
        values = torch.cat([values, values[:1].expand(missing, *values.shape[1:])])
    return torch.unflatten(values, 0, (-1, WIDTH)).movedim(1, -1).contiguous()


def from_blocks(blocks: Tensor, n_walkers: int) -> Tensor:
    """Undo `to_blocks`."""
    return blocks.movedim(-1, 1).flatten(0, 1)[:n_walkers]
