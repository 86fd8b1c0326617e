"""All that FermiNet does between the matrix products of two layers, in one pass, for float32."""

import numpy as np
from numba import prange

from torch_prime_sr._kernels.compiled import Array, compiled
from torch_prime_sr._kernels.inference_loops import tanh

_ONE, _TWO = np.float32(1), np.float32(2)


@compiled(parallel=False)
def _finish(old: Array, means: Array, bounds: Array, own: Array, shared: Array, width: int) -> None:
    """Complete one walker's `own`, `(i, ·)`, whose first `width` columns hold the activations, and fill `shared`."""
    for electron in range(len(own)):
        row, before, pairs = own[electron], old[electron], means[electron]
        for column in range(min(width, len(before))):
            row[column] += before[column]
        tail = row[width:]
        for column in range(len(pairs)):
            tail[column] = pairs[column]
    for spin in range(len(bounds) - 1):
        total, share = shared[spin * width : (spin + 1) * width], _ONE / np.float32(bounds[spin + 1] - bounds[spin])
        for column in range(width):
            total[column] = 0
        for electron in range(bounds[spin], bounds[spin + 1]):
            row = own[electron]
            for column in range(width):
                total[column] += share * row[column]


@compiled(parallel=True)
def advance(
    own: Array, shared: Array, old: Array, means: Array, bounds: Array, next_own: Array, next_shared: Array
) -> None:
    """Write the inputs of the layer after `old + tanh(own + shared)`. An empty `old` counts as zero."""
    n_samples, n_electrons, width = own.shape
    for sample in prange(n_samples):
        for electron in range(n_electrons):
            first, second, target = own[sample, electron], shared[sample, 0], next_own[sample, electron]
            for column in range(width):
                target[column] = tanh(first[column] + second[column])
        _finish(old[sample], means[sample], bounds, next_own[sample], next_shared[sample, 0], width)


@compiled(parallel=True)
def advance_derivatives(
    values: Array,
    squares: Array,
    is_laplacian: Array,
    bounds: Array,
    own: Array,
    shared: Array,
    old: Array,
    means: Array,
    next_own: Array,
    next_shared: Array,
) -> None:
    """Differentiate `advance`, whose tanh gave `values`. The last six arrays have the derivatives' axis in front.

    The gradient's pass adds `|∇(own + shared)|²` to `squares`, and the Laplacian's pass reads it there.
    """
    n_rows, n_samples, n_electrons, width = own.shape
    for sample in prange(n_samples):
        for row in range(n_rows):
            for electron in range(n_electrons):
                first, second = own[row, sample, electron], shared[row, sample, 0]
                value, square = values[sample, electron], squares[sample, electron]
                target = next_own[row, sample, electron]
                if is_laplacian[0]:
                    for column in range(width):
                        inner = first[column] + second[column] - _TWO * value[column] * square[column]
                        target[column] = (_ONE - value[column] * value[column]) * inner
                else:
                    for column in range(width):
                        inner = first[column] + second[column]
                        square[column] += inner * inner
                        target[column] = (_ONE - value[column] * value[column]) * inner
            at = row, sample
            _finish(old[at], means[at], bounds, next_own[at], next_shared[row, sample, 0], width)
