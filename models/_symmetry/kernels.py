"""Fused Numba loops for the formulas in `projected_rbm`, whose names and tables they share.

A walker's `state` is `(2 parts, n_hidden + 1, n_images)`: each `u`, and last `c`. So is each entry of `tables`.
"""

import numba
import numpy as np
import torch
from torch import Tensor

from torch_prime_sr._kernels.by_reference import by_reference, keep_alive
from torch_prime_sr._kernels.compiled import Array, compiled, run
from torch_prime_sr._kernels.lanes import kernel
from torch_prime_sr._updates import jump_kernels as jumps
from torch_prime_sr._updates.jumps import Terms
from torch_prime_sr.models._rbm.kernels import flipped_rungs
from torch_prime_sr.models._sums import NO_MOVE, NO_RATIO
from torch_prime_sr.spaces._shifts import Shifts

# The shares of its terms below which a sum is zero.
_NO_MOVE, _NO_RATIO = (limit * float(np.finfo(np.float64).eps) for limit in (NO_MOVE, NO_RATIO))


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


@compiled(parallel=False, inline=False)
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


@compiled(parallel=False)
def _shifted(
    state: Array, spins: Array, tables: Array, rungs: Array, count: int, terms: Array, noise: float
) -> complex:
    """Return ψ after the flips of `rungs`."""
    start = state
    if count > 2:
        start = state.copy()
        for rung in rungs[2:count]:
            _flip(start, tables[spins[rung], rung])
    first, second = rungs[0], rungs[1]
    return _amplitude(start, tables[spins[first], first], tables[spins[second], second], terms[0], terms[1], noise)


@compiled(parallel=True)
def _ratios(
    down: Array, all_up: Array, tables: Array, starts: Array, entries: Array, wanted: Array, found: Array
) -> None:
    for walker in numba.prange(len(down)):
        spins, terms, rungs = down[walker], np.empty((2, all_up.shape[2])), np.empty(down.shape[1], np.int64)
        state = _state(spins, all_up, tables)
        present = _amplitude(state, tables[0, -1], tables[0, -1], terms[0], terms[1], _NO_RATIO)
        for shift in range(len(starts) - 1):
            count = flipped_rungs(spins, starts, entries, shift, rungs) if wanted[walker, shift] else 0
            if count:
                new = _shifted(state, spins, tables, rungs, count, terms, _NO_RATIO)
                found[walker, shift] = new / present if present != 0 else np.nan


@compiled(parallel=True)
def _sweep(
    down: Array,
    all_up: Array,
    tables: Array,
    starts: Array,
    entries: Array,
    choices: Array,
    thresholds: Array,
    accepted: Array,
    magnitudes: Array,
) -> None:
    for walker in numba.prange(len(down)):
        spins, terms, rungs = down[walker], np.empty((2, all_up.shape[2])), np.empty(down.shape[1], np.int64)
        state = _state(spins, all_up, tables)
        present = abs(_amplitude(state, tables[0, -1], tables[0, -1], terms[0], terms[1], _NO_MOVE))
        for move in range(len(choices)):
            count = flipped_rungs(spins, starts, entries, choices[move, walker], rungs)
            if count == 0 or thresholds[move, walker] > 1:
                continue
            new = abs(_shifted(state, spins, tables, rungs, count, terms, _NO_MOVE))
            # A walker that started where ψ vanishes wanders freely until it finds the support.
            if present == 0 or (new / present) ** 2 > thresholds[move, walker]:
                for rung in rungs[:count]:
                    _flip(state, tables[spins[rung], rung])
                    spins[rung] ^= 1
                present, accepted[move, walker] = new, True
        magnitudes[walker] = present


@kernel
def walk(
    all_up: Array, tables: Array, all_terms: Terms, down: Array, configurations: Array, uniforms: Array, totals: Array
) -> None:
    """Do what `CompiledWalk.walk` does, for walkers with the rungs `down`."""
    held = jumps.new_walker(all_terms, np.empty(0, np.complex128))
    terms, walker, starts, entries = by_reference(all_terms), by_reference(held), all_terms.starts, all_terms.entries
    images, rungs = np.empty((2, all_up.shape[2])), np.empty(down.shape[1], np.int64)
    for index in range(len(down)):
        spins, state = down[index], _state(down[index], all_up, tables)
        present = _amplitude(state, tables[0, -1], tables[0, -1], images[0], images[1], _NO_RATIO)
        jumps.begin(terms, walker, configurations[index])
        while True:
            inverse = 1 / present if present != 0 else np.nan
            for shift in range(len(starts) - 1):
                count = flipped_rungs(spins, starts, entries, shift, rungs) if held.elements[shift] else 0
                new = _shifted(state, spins, tables, rungs, count, images, _NO_MOVE) if count else 0j
                held.ratios[shift] = new * inverse
            shift = jumps.next_jump(terms, walker, uniforms[index], totals[index])
            if shift == jumps.NO_JUMP:
                break
            for rung in rungs[: flipped_rungs(spins, starts, entries, shift, rungs)]:
                _flip(state, tables[spins[rung], rung])
                spins[rung] ^= 1
            present = _amplitude(state, tables[0, -1], tables[0, -1], images[0], images[1], _NO_RATIO)
            jumps.jump(terms, walker, configurations[index], shift)
    keep_alive(held)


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
            own[0, n_hidden, image], own[1, n_hidden, image] = share.real, share.imag
        for unit in range(n_hidden):
            for image in range(n_images):
                # tanh θ = 2 / (1 + u) − 1.
                x, y = 1 + state[0, unit, image], state[1, unit, image]
                scale = 2 / (x * x + y * y)
                x, y = x * scale - 1, -y * scale
                own[0, unit, image] = real[image] * x - imaginary[image] * y
                own[1, unit, image] = real[image] * y + imaginary[image] * x


def ratios(down: Tensor, all_up: Tensor, tables: Tensor, shifts: Shifts, wanted: Tensor) -> Tensor:
    """Return what `CompiledLoops.ratios` does."""
    found = all_up.new_zeros(wanted.shape, dtype=torch.complex128)
    run(_ratios, down, all_up, tables, shifts.starts, shifts.entries, wanted, found)
    return found


def sweep(
    down: Tensor, all_up: Tensor, tables: Tensor, shifts: Shifts, choices: Tensor, thresholds: Tensor
) -> tuple[Tensor, Tensor]:
    """Run the moves, changing `down` in place. Return which were accepted, and log|ψ|."""
    accepted, magnitudes = choices.new_zeros(choices.shape, dtype=torch.bool), all_up.new_empty(len(down))
    run(_sweep, down, all_up, tables, shifts.starts, shifts.entries, choices, thresholds.double(), accepted, magnitudes)
    return accepted, magnitudes.log()


def shares(down: Tensor, all_up: Tensor, tables: Tensor) -> Tensor:
    """Return each image's share of ψ times tanh θ, and last the share alone, shaped as a state for each walker."""
    found = all_up.new_empty(len(down), *all_up.shape)
    run(_shares, down, all_up, tables, found)
    return found
