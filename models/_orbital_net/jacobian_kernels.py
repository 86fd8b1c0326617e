"""The derivatives of OrbitalNet's log|ψ| for its parameters, by a backward pass on lanes."""

from typing import NamedTuple

import numpy as np

from torch_prime_sr._kernels.by_reference import by_reference, keep_alive
from torch_prime_sr._kernels.compiled import Array
from torch_prime_sr._kernels.lane_algebra import copy, fill, multiply, outer_sum
from torch_prime_sr._kernels.lanes import WIDTH, allocating, as_lanes, empty, full, if_above, kernel, on_lanes, tanh
from torch_prime_sr.models._orbital_net.layer_kernels import (
    Network,
    State,
    begin,
    filter_pair,
    finish,
    kind_of,
    new_state,
    places_of,
    row_of,
    size_of,
    spin_of,
)

_TILE = 128


class _Adjoints(NamedTuple):
    """The derivatives of log|ψ| for each layer's outputs, shaped as those are in `State`."""

    outputs: Array
    activations: Array
    """For the activations' inputs."""
    messages: Array
    own: Array
    embedded: Array
    """For the embedding before its tanh."""
    even: Array
    """`(kind, pair, channel)`, as the next is."""
    odd: Array
    pair_features: Array
    """Not derivatives, but the inputs that go with the last two."""


@on_lanes
def _back_to_messages(net: Network, state: State, adjoints: _Adjoints, electron: int) -> None:
    spin, outputs, activations = spin_of(net, electron), adjoints.outputs[electron], adjoints.activations[electron]
    block, place = row_of(net, electron)
    size, functions = size_of(net, block), state.functions[electron, 0]
    fill(outputs, 0)
    outputs[0] = full(1)
    for determinant in range(len(net.weights)):
        part = net.weights[determinant] * state.shares[determinant]
        for orbital in range(size):
            inverse = state.matrices[block, determinant, size + orbital, place]
            adjoint = if_above(abs(part), 0, part * inverse, 0)
            function, output = places_of(net, spin, determinant, orbital)
            outputs[output], outputs[output + 1] = adjoint * functions[function], adjoint * functions[function + 1]
    multiply(net.outputs[spin].T, outputs, activations, 0)
    for index in range(len(outputs)):
        outputs[index] *= net.output_scales[index]
    for unit, value in enumerate(state.activations[electron]):
        activations[unit] *= 1 - value * value
    fill(adjoints.own[electron], 0)
    copy(activations, adjoints.own[electron, 2 * net.mixing.shape[2] :])
    for kind in range(2):
        multiply(net.mixing[kind].T, activations, adjoints.messages[electron, kind], 0)


@on_lanes
def _back_through_pair(net: Network, state: State, adjoints: _Adjoints, first: int, second: int, pair: int) -> None:
    kind, channels = kind_of(net, first, second), net.mixing.shape[2]
    filter_pair(net, state, first, second)
    copy(state.pair_features[0], adjoints.pair_features[kind, pair])
    fill(adjoints.even[kind, pair], 0)
    fill(adjoints.odd[kind, pair], 0)
    for receiver, sender, side in ((first, second, 1), (second, first, -1)):
        for channel in range(channels):
            gate = tanh(state.own[receiver, 0, channel] + state.own[sender, 0, channels + channel])
            adjoint = adjoints.messages[receiver, kind, channel]
            adjoints.even[kind, pair, channel] += adjoint * (1 + gate)
            adjoints.odd[kind, pair, channel] += side * adjoint * (1 + gate)
            of_gate = adjoint * (state.even[0, channel] + side * state.odd[0, channel]) * (1 - gate * gate)
            adjoints.own[receiver, channel] += of_gate
            adjoints.own[sender, channels + channel] += of_gate


@on_lanes
def _write(adjoints: Array, inputs: Array, columns: Array, start: int) -> int:
    """Write one weight's derivatives from column `start` on, and return where the next one's begin."""
    outer_sum(adjoints, inputs, columns[start:])
    return int(start + adjoints.shape[1] * inputs.shape[1])


@on_lanes
def _differentiate(net: Network, state: State, adjoints: _Adjoints, electrons: Array, columns: Array) -> None:
    begin(net, state, electrons)
    finish(net, state, 1)
    for electron in range(net.n_electrons):
        _back_to_messages(net, state, adjoints, electron)
    n_equal = n_opposite = 0
    for first in range(net.n_electrons):
        for second in range(first):
            kind = kind_of(net, first, second)
            _back_through_pair(net, state, adjoints, first, second, n_opposite if kind else n_equal)
            n_equal, n_opposite = n_equal + 1 - kind, n_opposite + kind
    for electron in range(net.n_electrons):
        embedded, values = adjoints.embedded[electron], state.embedded[electron, 0]
        multiply(net.own.T, adjoints.own[electron], embedded, 0)
        for unit in range(len(embedded)):
            embedded[unit] *= 1 - values[unit] * values[unit]

    at, n_scales = _write(adjoints.embedded, state.features[:, 0], columns, 0), len(net.pair_scales)
    at = _write(adjoints.own, state.embedded[:, 0], columns, at)
    for kind in range(2):
        count = n_opposite if kind else n_equal
        at = _write(adjoints.even[kind, :count], adjoints.pair_features[kind, :count, :n_scales], columns, at)
        at = _write(adjoints.odd[kind, :count], adjoints.pair_features[kind, :count, n_scales:], columns, at)
        at = _write(adjoints.activations, state.messages[:, kind], columns, at)
    for some in (slice(0, net.n_up), slice(net.n_up, net.n_electrons)):
        at = _write(adjoints.outputs[some], state.activations[some], columns, at)
    for determinant in range(len(net.weights)):
        columns[at + determinant] = state.shares[determinant]


@allocating
def _new_adjoints(net: Network) -> _Adjoints:
    n, (_, width, channels) = net.n_electrons, net.mixing.shape
    n_pairs = n * (n - 1) // 2
    return _Adjoints(
        empty((n, len(net.output_scales))),
        empty((n, width)),
        empty((n, 2, channels)),
        empty((n, len(net.own))),
        empty((n, width)),
        empty((2, n_pairs, channels)),
        empty((2, n_pairs, channels)),
        empty((2, n_pairs, 4 * len(net.pair_scales))),
    )


@kernel
def differentiate(network: Network, walkers: Array, rows: Array) -> None:
    """Write `(block, lane, parameter)`, with the parameters in the order of `CompiledOrbitalNet.jacobian`."""
    room, columns = (new_state(network, 1), _new_adjoints(network)), np.empty((rows.shape[2], WIDTH), np.float32)
    net, state, adjoints = by_reference(network), by_reference(room[0]), by_reference(room[1])
    for block in range(len(walkers)):
        _differentiate(net, state, adjoints, as_lanes(walkers)[block], as_lanes(columns))
        # A tile at a time, so that the transposition stays in the cache.
        for start in range(0, len(columns), _TILE):
            tile = columns[start : start + _TILE]
            for lane in range(WIDTH):
                row = rows[block, lane, start:]
                for column in range(len(tile)):
                    row[column] = tile[column, lane]
    keep_alive(room)
