"""The fused loops behind `inference`."""

import numpy as np
from numba import prange

from torch_prime_sr._kernels.compiled import Array, compiled
from torch_prime_sr._kernels.lane_algebra import eliminate
from torch_prime_sr._kernels.lanes import LARGEST_HALF, WIDTH, as_lanes, tanh_of_twice

_HALF = np.float32(0.5)
# Samples that share one allocation.
_RUN = 4 * WIDTH


@compiled(parallel=False)
def tanh(x: np.float32) -> np.float32:
    half = x * _HALF
    half = LARGEST_HALF if half > LARGEST_HALF else (-LARGEST_HALF if half < -LARGEST_HALF else half)
    return tanh_of_twice(half)  # type: ignore[no-any-return]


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
def occupied_determinants(entries: Array, occupations: Array, counts: Array, precision: Array, found: Array) -> None:
    """Write the products over the species, `(n, k)`, working in the dtype of `precision`, a sample in each lane.

    LAPACK's call would cost more than a small matrix does.
    """
    n_samples, n_sites, most = len(entries), occupations.shape[1] // len(counts), counts.max()
    for run in prange(-(-n_samples // _RUN)):
        work, sites = np.zeros((most, most, WIDTH), precision.dtype), np.zeros((WIDTH, n_sites + 1), np.int64)
        for first in range(_RUN * run, min(_RUN * (run + 1), n_samples), WIDTH):
            n_lanes, offset = min(WIDTH, n_samples - first), 0
            for species, count in enumerate(counts):
                for lane in range(n_lanes):
                    filled = 0
                    for site in range(n_sites):
                        sites[lane, filled] = site
                        filled += occupations[first + lane, species * n_sites + site] != 0
                for which in range(entries.shape[1]):
                    for lane in range(n_lanes):
                        for particle in range(count):
                            start = offset + sites[lane, particle] * count
                            for orbital in range(count):
                                work[orbital, particle, lane] = entries[first + lane, which, start + orbital]
                    eliminate(as_lanes(work), count, count)
                    for lane in range(n_lanes):
                        product = found[first + lane, which] if species else 1.0
                        for step in range(count):
                            product *= work[step, step, lane]
                        found[first + lane, which] = product
                offset += n_sites * count
