"""The fused loops behind `quick`, for float32."""

import math

import numpy as np
from numba import prange

from torch_prime_sr._kernels.compiled import Array, compiled

_ONE, _HALF, _LIMIT = np.float32(1), np.float32(0.5), np.float32(4.75)
# Lambert's continued fraction for tanh, cut after 13, as polynomials in x².
_ABOVE = tuple(np.float32(each / 135135) for each in (17325, 378, 1))
_BELOW = tuple(np.float32(each / 135135) for each in (62370, 3150, 28))


@compiled(parallel=False)
def tanh(x: np.float32) -> np.float32:
    """Take the fraction at x / 2 and double the angle, which leaves only round-off. Unlike libm, this vectorises."""
    half = x * _HALF
    half = _LIMIT if half > _LIMIT else (-_LIMIT if half < -_LIMIT else half)
    square = half * half
    above = half * (_ONE + square * (_ABOVE[0] + square * (_ABOVE[1] + square * _ABOVE[2])))
    below = _ONE + square * (_BELOW[0] + square * (_BELOW[1] + square * _BELOW[2]))
    return (above + above) * below / (above * above + below * below)


@compiled(parallel=True)
def add_tanh(inputs: Array, plus: Array, result: Array) -> None:
    """Write `tanh(inputs) + plus`, for flat arrays. An empty `plus` counts as zero."""
    for block in prange(-(-len(inputs) // 4096)):
        source, target = inputs[4096 * block : 4096 * (block + 1)], result[4096 * block : 4096 * (block + 1)]
        if len(plus):
            added = plus[4096 * block : 4096 * (block + 1)]
            for index in range(len(source)):
                target[index] = added[index] + tanh(source[index])
        else:
            for index in range(len(source)):
                target[index] = tanh(source[index])


@compiled(parallel=True)
def log_determinants(matrices: Array, signs: Array, logs: Array) -> None:
    """Eliminate with partial pivoting in `(n, row, k, column)`. LAPACK's call costs more than a small matrix."""
    n_samples, size, count, _ = matrices.shape
    for block in prange(-(-n_samples // 16)):
        work = np.empty((size, size), np.float64)  # Which holds any product of a few float32 numbers.
        for sample in range(16 * block, min(16 * (block + 1), n_samples)):
            for which in range(count):
                for row in range(size):
                    for column in range(size):
                        work[row, column] = matrices[sample, row, which, column]
                product = 1.0
                for step in range(size):
                    best = step
                    for row in range(step + 1, size):
                        best = row if abs(work[row, step]) > abs(work[best, step]) else best
                    pivot = work[best, step]
                    product *= pivot if best == step else -pivot
                    if pivot == 0:
                        break
                    for column in range(step, size):
                        work[step, column], work[best, column] = work[best, column], work[step, column]
                    for row in range(step + 1, size):
                        # Fast division may miss 1 by a bit, and two equal rows must cancel exactly.
                        factor = 1.0 if work[row, step] == pivot else work[row, step] / pivot
                        for column in range(step + 1, size):
                            work[row, column] -= factor * work[step, column]
                signs[sample, which], logs[sample, which] = np.sign(product), math.log(abs(product))


_LANES = 64


@compiled(parallel=False)
def _eliminate(work: Array, size: int, products: Array) -> None:
    """Multiply `products` by the determinants of `work[:size, :size, lane]`, with pivots chosen without branches."""
    swaps, factors = np.empty(_LANES, np.bool_), np.empty(_LANES, work.dtype)
    for step in range(size):
        for row in range(step + 1, size):
            for lane in range(_LANES):
                swaps[lane] = abs(work[row, step, lane]) > abs(work[step, step, lane])
            for column in range(step, size):
                for lane in range(_LANES):
                    # One row changes its sign, so that the determinant does not.
                    upper, lower = work[step, column, lane], work[row, column, lane]
                    work[step, column, lane] = lower if swaps[lane] else upper
                    work[row, column, lane] = -upper if swaps[lane] else lower
            for lane in range(_LANES):
                pivot = work[step, step, lane]
                factors[lane] = work[row, step, lane] / pivot if pivot != 0 else pivot
            for column in range(step + 1, size):
                for lane in range(_LANES):
                    work[row, column, lane] -= factors[lane] * work[step, column, lane]
        for lane in range(_LANES):
            products[lane] *= work[step, step, lane]


@compiled(parallel=True)
def occupied_determinants(entries: Array, occupations: Array, counts: Array, found: Array) -> None:
    """Write the products over the species, `(n, k)`, for many samples at a time in the vector registers."""
    n_samples, n_sites = len(entries), occupations.shape[1] // len(counts)
    for block in prange(-(-n_samples // _LANES)):
        first, n_lanes = _LANES * block, min(_LANES, n_samples - _LANES * block)
        work, sites = np.zeros((counts.max(), counts.max(), _LANES), entries.dtype), np.zeros(n_sites + 1, np.int64)
        for which in range(entries.shape[1]):
            products, offset = np.ones(_LANES), 0
            for species, count in enumerate(counts):
                for lane in range(n_lanes):
                    filled = 0
                    for site in range(n_sites):
                        sites[filled] = site
                        filled += occupations[first + lane, species * n_sites + site] != 0
                    for row in range(count):
                        start = offset + sites[row] * count
                        for column in range(count):
                            work[row, column, lane] = entries[first + lane, which, start + column]
                _eliminate(work, count, products)
                offset += n_sites * count
            for lane in range(n_lanes):
                found[first + lane, which] = products[lane]
