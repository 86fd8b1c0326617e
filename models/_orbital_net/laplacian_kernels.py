"""The gradient and the Laplacian of OrbitalNet's log|ψ|, on lanes.

Another electron reaches an electron's layers through one message, so each pair and axis costs one pass through them.
"""

from typing import NamedTuple

from torch_prime_sr._kernels.by_reference import by_reference, keep_alive
from torch_prime_sr._kernels.compiled import Array
from torch_prime_sr._kernels.lane_algebra import copy, fill, multiply, outer_sum
from torch_prime_sr._kernels.lanes import Lanes, allocating, as_lanes, empty, full, if_above, kernel, on_lanes, tanh
from torch_prime_sr.models._orbital_net.layer_kernels import (
    LAPLACIAN,
    Network,
    State,
    cusp,
    entry,
    filter_pair,
    finish,
    kind_of,
    new_state,
    place_walkers,
    row_of,
    size_of,
    spin_of,
)


class _Tangents(NamedTuple):
    """Derivatives with respect to the electrons."""

    by_sender: Array
    """Of each message, `(sender, axis, receiver, channel)`."""
    by_receiver: Array
    """Of each electron's summed messages, `(electron, row, kind, channel)`. The Laplacian is over all electrons."""
    squares: Array
    """The squared gradients of the activations' inputs, `(electron, width)`."""
    crossed: Array
    """Each entry's `2 ∇function · ∇output`, `(electron, determinant, orbital)`."""
    layer: Array
    """`(width,)`, for the present electron and direction, as the next is."""
    outputs: Array
    matrices: Array
    """`(block, determinant, orbital, electron)`, for the present direction, as the next two are."""
    product: Array
    traces: Array
    """Of `A⁻¹ ∂A` and of its square, `(determinant, 2)`."""


@on_lanes
def _send(state: State, tangents: _Tangents, receiver: int, sender: int, kind: int, side: float) -> None:
    """Add one message and its derivatives. `side` is 1 if the pair's vector points to the receiver, and else −1."""
    channels, own, totals = state.even.shape[1], state.own, tangents.by_receiver[receiver]
    for channel in range(channels):
        gate = tanh(own[receiver, 0, channel] + own[sender, 0, channels + channel])
        slope, opened = 1 - gate * gate, 1 + gate
        value = state.even[0, channel] + side * state.odd[0, channel]
        state.messages[receiver, kind, channel] += value * opened
        crossed = square = full(0)
        for row in range(1, LAPLACIAN):
            of_filter = side * state.even[row, channel] + state.odd[row, channel]
            here, there = own[receiver, row, channel], own[sender, row, channels + channel]
            totals[row, kind, channel] += of_filter * opened + value * slope * here
            tangents.by_sender[sender, row - 1, receiver, channel] = value * slope * there - of_filter * opened
            crossed += of_filter * (here - there)
            square += here * here + there * there
        of_filter = state.even[LAPLACIAN, channel] + side * state.odd[LAPLACIAN, channel]
        of_gate = own[receiver, LAPLACIAN, channel] + own[sender, LAPLACIAN, channels + channel] - 2 * gate * square
        totals[LAPLACIAN, kind, channel] += 2 * (of_filter * opened + slope * crossed) + value * slope * of_gate


@on_lanes
def _send_all(net: Network, state: State, tangents: _Tangents, gradient: Array) -> Lanes:
    """Pass all messages. Write the gradient of the cusp terms, and return their Laplacian."""
    laplacian = full(0)
    for first in range(net.n_electrons):
        fill(gradient[first], 0)
        for row in range(LAPLACIAN + 1):
            for kind in range(2):
                fill(tangents.by_receiver[first, row, kind], 0)
        for second in range(first):
            kind, distance = kind_of(net, first, second), filter_pair(net, state, first, second)
            _send(state, tangents, first, second, kind, 1.0)
            _send(state, tangents, second, first, kind, -1.0)
            reach = net.cusp_range + distance
            slope = -cusp(net, kind, distance) / (reach * distance)
            laplacian += 4 * net.cusp_range * slope / reach
            for axis in range(3):
                pull = slope * (state.electrons[first, axis] - state.electrons[second, axis])
                gradient[first, axis] += pull
                gradient[second, axis] -= pull
    return laplacian


@on_lanes
def _push(net: Network, state: State, tangents: _Tangents, electron: int, moved: int, row: int) -> Lanes:
    """Take one derivative of an electron's messages through to its matrix rows, and return that of its Jastrow term.

    The Laplacian's row must come last, with `moved` the electron itself.
    """
    inputs, spin = tangents.layer, spin_of(net, electron)
    if moved == electron:
        copy(state.own[electron, row, 2 * net.mixing.shape[2] :], inputs)
        for kind in range(2):
            multiply(net.mixing[kind], tangents.by_receiver[electron, row, kind], inputs, 1)
    else:
        multiply(net.mixing[kind_of(net, electron, moved)], tangents.by_sender[moved, row - 1, electron], inputs, 0)
    values, squares = state.activations[electron], tangents.squares[electron]
    for unit in range(len(values)):
        value, change = values[unit], inputs[unit]
        inputs[unit] = (1 - value * value) * (change - 2 * value * squares[unit] if row == LAPLACIAN else change)
        squares[unit] += change * change
    multiply(net.outputs[spin], inputs, tangents.outputs, 0)

    functions, (block, column) = state.functions[electron], row_of(net, electron)
    for determinant in range(len(net.weights)):
        for orbital in range(size_of(net, block)):
            change = entry(net, spin, determinant, orbital, functions[0], tangents.outputs)
            if moved == electron:
                change += entry(net, spin, determinant, orbital, functions[row], state.outputs[electron])
                if row == LAPLACIAN:
                    change += tangents.crossed[electron, determinant, orbital]
                else:
                    crossed = entry(net, spin, determinant, orbital, functions[row], tangents.outputs)
                    tangents.crossed[electron, determinant, orbital] += 2 * crossed
            tangents.matrices[block, determinant, orbital, column] = change
    return tangents.outputs[0]


@on_lanes
def _take_traces(net: Network, state: State, tangents: _Tangents) -> None:
    product = tangents.product
    for determinant in range(len(net.weights)):
        trace = square = full(0)
        for block in range(2):
            size = size_of(net, block)
            inverse = state.matrices[block, determinant, size : 2 * size, :size]
            outer_sum(tangents.matrices[block, determinant, :size, :size], inverse, product)
            for row in range(size):
                trace += product[row * size + row]
                partial = 0.5 * product[row * size + row] * product[row * size + row]
                for column in range(row):
                    partial += product[row * size + column] * product[column * size + row]
                square += 2 * partial
        # A determinant that has underflowed must not bring its infinite derivatives in.
        counts = abs(state.shares[determinant])
        tangents.traces[determinant, 0] = if_above(counts, 0, trace, 0)
        tangents.traces[determinant, 1] = if_above(counts, 0, square, 0)


@on_lanes
def _mean_trace(net: Network, state: State, tangents: _Tangents) -> Lanes:
    _take_traces(net, state, tangents)
    mean = full(0)
    for determinant in range(len(net.weights)):
        mean += net.weights[determinant] * state.shares[determinant] * tangents.traces[determinant, 0]
    return mean


@on_lanes
def _differentiate(net: Network, state: State, tangents: _Tangents, electrons: Array, results: Array) -> None:
    place_walkers(net, state, electrons)
    laplacian = _send_all(net, state, tangents, results)
    finish(net, state, 1)
    for electron in range(net.n_electrons):
        fill(tangents.squares[electron], 0)
        for determinant in range(len(net.weights)):
            fill(tangents.crossed[electron, determinant], 0)
    for moved in range(net.n_electrons):
        for axis in range(3):
            for electron in range(net.n_electrons):
                results[moved, axis] += _push(net, state, tangents, electron, moved, 1 + axis)
            mean = _mean_trace(net, state, tangents)
            results[moved, axis] += mean
            for determinant in range(len(net.weights)):
                deviation = tangents.traces[determinant, 0] - mean
                part = net.weights[determinant] * state.shares[determinant]
                laplacian += part * (deviation * deviation - tangents.traces[determinant, 1])
    for electron in range(net.n_electrons):
        laplacian += _push(net, state, tangents, electron, electron, LAPLACIAN)
    results[net.n_electrons, 0] = laplacian + _mean_trace(net, state, tangents)


@allocating
def _new_tangents(net: Network) -> _Tangents:
    n, n_determinants, (_, width, channels) = net.n_electrons, len(net.weights), net.mixing.shape
    return _Tangents(
        empty((n, 3, n, channels)),
        empty((n, LAPLACIAN + 1, 2, channels)),
        empty((n, width)),
        empty((n, n_determinants, net.n_first)),
        empty((width,)),
        empty((len(net.output_scales),)),
        empty((2, n_determinants, net.n_first, net.n_first)),
        empty((net.n_first * net.n_first,)),
        empty((n_determinants, 2)),
    )


@kernel
def differentiate(network: Network, walkers: Array, results: Array) -> None:
    """Write the gradient, and the Laplacian at the start of one more row, `(block, n_electrons + 1, 3, lane)`."""
    room = new_state(network, LAPLACIAN + 1), _new_tangents(network)
    net, state, tangents = by_reference(network), by_reference(room[0]), by_reference(room[1])
    for block in range(len(walkers)):
        _differentiate(net, state, tangents, as_lanes(walkers)[block], as_lanes(results)[block])
    keep_alive(room)
