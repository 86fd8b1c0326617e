"""Fused Numba loops for the formulas in `_projected_rbm`, whose names and tables they share.

A walker's `state` is `(2 parts, n_hidden + 1, n_images)`: each `u`, and last `c`. So is each entry of `tables`.
"""

import numba
import numpy as np
import torch
from torch import Tensor

from torch_prime_sr._runtime.compiled import Array, compiled, run
from torch_prime_sr.models._sums import CANCELLED

# The share of its terms below which a sum is zero. Rounding differs from the forward pass's, so there are two. A walker
# must not enter a state that `forward` calls zero, and a full sum needs a ratio on every state that it does not.
_NO_MOVE = 16 * CANCELLED * float(np.finfo(np.float64).eps)
_NO_RATIO = _NO_MOVE / 256


@compiled(parallel=False)
def _flip(state: Array, table: Array) -> None:
    real, imaginary, by_real, by_imaginary = state[0].ravel(), state[1].ravel(), table[0].ravel(), table[1].ravel()
    for index in range(len(real)):
        x, y = real[index], imaginary[index]
        real[index] = x * by_real[index] - y * by_imaginary[index]
        imaginary[index] = x * by_imaginary[index] + y * by_real[index]


@compiled(parallel=False)
def _state(down: Array, all_up: Array, tables: Array) -> Array:
    state = all_up.copy()
    for site in range(len(down)):
        if down[site]:
            _flip(state, tables[0, site])
    return state


@compiled(parallel=False)
def _flipped(state: Array, first: Array, second: Array, unit: int, image: int) -> tuple[float, float]:
    x = first[0, unit, image] * second[0, unit, image] - first[1, unit, image] * second[1, unit, image]
    y = first[0, unit, image] * second[1, unit, image] + first[1, unit, image] * second[0, unit, image]
    return state[0, unit, image] * x - state[1, unit, image] * y, state[0, unit, image] * y + state[1, unit, image] * x


@compiled(parallel=False)
def _amplitude(state: Array, first: Array, second: Array, real: Array, imaginary: Array, noise: float) -> complex:
    """Return ψ after two flips, or 0 if it cancels to `noise`. Each image's term is left in `real` and `imaginary`."""
    n_hidden, n_images = state.shape[1] - 1, state.shape[2]
    for image in range(n_images):
        real[image], imaginary[image] = _flipped(state, first, second, n_hidden, image)
    for unit in range(n_hidden):
        for image in range(n_images):
            x, y = _flipped(state, first, second, unit, image)
            x += 1
            real[image], imaginary[image] = (
                real[image] * x - imaginary[image] * y,
                real[image] * y + imaginary[image] * x,
            )
    total = complex(real.sum(), imaginary.sum())
    size = 0.0
    for image in range(n_images):
        size += abs(real[image]) + abs(imaginary[image])
    return total if abs(total) > noise * size / n_images else 0j


@compiled(parallel=True)
def _flip_ratios(down: Array, all_up: Array, tables: Array, flips: Array, wanted: Array, ratios: Array) -> None:
    for walker in numba.prange(len(down)):
        spins, real, imaginary = down[walker], np.empty(all_up.shape[2]), np.empty(all_up.shape[2])
        state = _state(spins, all_up, tables)
        present = _amplitude(state, tables[0, -1], tables[0, -1], real, imaginary, _NO_RATIO)
        for term in range(len(flips)):
            if wanted[walker, term]:
                first, second, start = flips[term, 0], flips[term, 1], state
                if flips[term, 2] >= 0:
                    start = state.copy()
                    for site in flips[term, 2:]:
                        _flip(start, tables[spins[site], site])
                new = _amplitude(
                    start, tables[spins[first], first], tables[spins[second], second], real, imaginary, _NO_RATIO
                )
                ratios[walker, term] = new / present if present != 0 else np.nan


@compiled(parallel=True)
def _metropolis(down: Array, all_up: Array, tables: Array, sites: Array, thresholds: Array, accepted: Array) -> None:
    for walker in numba.prange(len(down)):
        spins, real, imaginary = down[walker], np.empty(all_up.shape[2]), np.empty(all_up.shape[2])
        state = _state(spins, all_up, tables)
        present = abs(_amplitude(state, tables[0, -1], tables[0, -1], real, imaginary, _NO_MOVE))
        for move in range(len(sites)):
            first = sites[move, walker, 0]
            second = sites[move, walker, 1] if sites.shape[2] == 2 else -1
            if thresholds[move, walker] > 1 or (second >= 0 and spins[first] == spins[second]):
                continue
            new = abs(
                _amplitude(state, tables[spins[first], first], tables[spins[second], second], real, imaginary, _NO_MOVE)
            )
            # A walker that started where ψ vanishes wanders freely until it finds the support.
            if present == 0 or (new / present) ** 2 > thresholds[move, walker]:
                for site in sites[move, walker]:
                    _flip(state, tables[spins[site], site])
                    spins[site] ^= 1
                present = new
                accepted[walker] += 1


@compiled(parallel=True)
def _shares(down: Array, all_up: Array, tables: Array, found: Array) -> None:
    n_hidden, n_images = all_up.shape[1] - 1, all_up.shape[2]
    for walker in numba.prange(len(down)):
        state, own = _state(down[walker], all_up, tables), found[walker]
        real, imaginary = np.empty(n_images), np.empty(n_images)
        total = _amplitude(state, tables[0, -1], tables[0, -1], real, imaginary, _NO_RATIO)
        inverse = 1 / total if total != 0 else 0j
        for image in range(n_images):
            share = complex(real[image], imaginary[image]) * inverse
            real[image], imaginary[image] = share.real, share.imag
        own[0, n_hidden], own[1, n_hidden] = real, imaginary
        for unit in range(n_hidden):
            for image in range(n_images):
                # tanh θ = 2 / (1 + u) − 1.
                x, y = 1 + state[0, unit, image], state[1, unit, image]
                scale = 2 / (x * x + y * y)
                x, y = x * scale - 1, -y * scale
                own[0, unit, image] = real[image] * x - imaginary[image] * y
                own[1, unit, image] = real[image] * y + imaginary[image] * x


def flip_ratios(down: Tensor, all_up: Tensor, tables: Tensor, flips: Tensor, wanted: Tensor) -> Tensor:
    """Return the ratio for each walker and set of sites, `(n, n_terms)`, or 0 where it is not wanted."""
    ratios = all_up.new_zeros(wanted.shape, dtype=torch.complex128)
    padded = torch.nn.functional.pad(flips, (0, max(3 - flips.shape[1], 0)), value=-1)
    run(_flip_ratios, down, all_up, tables, padded, wanted, ratios)
    return ratios


def metropolis(down: Tensor, all_up: Tensor, tables: Tensor, sites: Tensor, thresholds: Tensor) -> Tensor:
    """Run the moves, changing `down` in place. Return each walker's number of accepted moves."""
    accepted = down.new_zeros(len(down))
    run(_metropolis, down, all_up, tables, sites, thresholds.double(), accepted)
    return accepted


def shares(down: Tensor, all_up: Tensor, tables: Tensor) -> Tensor:
    """Return each image's share of ψ times tanh θ, and last the share alone, shaped as a state for each walker."""
    found = all_up.new_empty(len(down), *all_up.shape)
    run(_shares, down, all_up, tables, found)
    return found
