"""OrbitalNet's forward pass on lanes, in the pieces that moves, the Laplacian and the Jacobian share.

A `row` axis has the value alone, or five rows: the value, its gradient in one electron's position, and its Laplacian.
"""

from typing import NamedTuple

from torch_prime_sr._kernels.compiled import Array
from torch_prime_sr._kernels.lane_algebra import copy, fill, log_determinant, multiply
from torch_prime_sr._kernels.lanes import (
    Lanes,
    allocating,
    empty,
    exp,
    full,
    if_above,
    inlined,
    log,
    on_lanes,
    sqrt,
    tanh,
    with_sign,
)

LAPLACIAN = 4


class Network(NamedTuple):
    """The parameters and tables, as plain arrays. `OrbitalNet` explains them. A `kind` is 0 for equal spins, else 1."""

    n_up: int
    n_electrons: int
    n_first: int
    """The electrons in the first block of a determinant, which is those of spin up unless it is dense."""
    cusp_range: float
    cusp_strength: float
    nuclei: Array
    roundings: Array
    nuclear_scales: Array
    pair_scales: Array
    shell_atoms: Array
    shell_momenta: Array
    exponents: Array
    coefficients: Array
    """`(spin, function, basis)`."""
    occupied: Array
    """`(spin, determinant, orbital)`."""
    output_offsets: Array
    """`(spin, output)`."""
    output_scales: Array
    embedding: Array
    own: Array
    even_filters: Array
    """`(kind, channel, scale)`, for the features that do not change sign with a pair's direction."""
    odd_filters: Array
    mixing: Array
    """`(kind, width, channel)`."""
    outputs: Array
    """`(spin, output, width)`, with `output_scales` multiplied in."""
    weights: Array


class State(NamedTuple):
    """All that is known of one block of walkers."""

    electrons: Array
    features: Array
    """`(electron, row, ·)`, as the next three are."""
    embedded: Array
    own: Array
    """The gates as a receiver, those as a sender, and the first layer's input."""
    functions: Array
    basis: Array
    """`(row, ·)`, for the latest electron."""
    pair_features: Array
    """`(row, ·)`, for the latest pair, as the next two are."""
    even: Array
    odd: Array
    messages: Array
    """`(electron, kind, channel)`."""
    activations: Array
    """`(electron, width)`."""
    outputs: Array
    matrices: Array
    """`(block, determinant, ·, orbital)`: a row for each electron, and below those room for the inverse."""
    logs: Array
    shares: Array
    """Each determinant over the whole sum."""


@allocating
def new_state(net: Network, n_rows: int) -> State:
    n, width, channels = net.n_electrons, len(net.embedding), net.mixing.shape[2]
    n_determinants = len(net.weights)
    return State(
        empty((n, 3)),
        empty((n, n_rows, net.embedding.shape[1])),
        empty((n, n_rows, width)),
        empty((n, n_rows, len(net.own))),
        empty((n, n_rows, net.coefficients.shape[1])),
        empty((n_rows, net.coefficients.shape[2])),
        empty((n_rows, 4 * len(net.pair_scales))),
        empty((n_rows, channels)),
        empty((n_rows, channels)),
        empty((n, 2, channels)),
        empty((n, width)),
        empty((n, len(net.output_scales))),
        empty((2, n_determinants, 2 * net.n_first, net.n_first)),
        empty((n_determinants,)),
        empty((n_determinants,)),
    )


@inlined
def _put(
    target: Array, column: int, place: tuple[Lanes, ...], radial: tuple[Lanes, ...], harmonic: tuple[Lanes, ...]
) -> None:
    """Write `f(r) Y`, given `f`, `f' / r` and what multiplies `Y` in the Laplacian, and `Y` with its gradient."""
    value, slope, laplacian = radial
    target[0, column] = value * harmonic[0]
    if len(target) > 1:
        for axis in range(3):
            target[1 + axis, column] = slope * harmonic[0] * place[axis] + value * harmonic[1 + axis]
        target[LAPLACIAN, column] = laplacian * harmonic[0]


@on_lanes
def _bumps(place: tuple[Lanes, ...], scales: Array, target: Array, start: int) -> Lanes:
    """Write what `_orbital_net_equations.bumps` does from column `start` on, and return the distance."""
    x, y, z = place
    square, zero, one = x * x + y * y + z * z, full(0), full(1)
    distance = sqrt(square)
    for index in range(len(scales)):
        inverse, gain = 1 / scales[index, 0], scales[index, 1]
        t = 1 / (1 + distance * inverse)
        bump, slope = t * t * (3 - 2 * t), (t * t) * (t * t) * (-6 * inverse * inverse)
        laplacian = slope * (4 * t - 1)
        _put(target, start + index, place, (bump, slope, laplacian), (one, zero, zero, zero))
        radial = (
            gain * bump * bump,
            2 * gain * bump * slope,
            2 * gain * (bump * (laplacian + 2 * slope) + slope * slope * square),
        )
        column = start + len(scales) + 3 * index
        _put(target, column, place, radial, (x, one, zero, zero))
        _put(target, column + 1, place, radial, (y, zero, one, zero))
        _put(target, column + 2, place, radial, (z, zero, zero, one))
    return distance


@on_lanes
def _shell(
    place: tuple[Lanes, ...], rounding: float, momentum: int, exponent: float, target: Array, column: int
) -> None:
    """Write the `2 momentum + 1` Slater functions of one shell."""
    x, y, z = place
    square, zero, one = x * x + y * y + z * z, full(0), full(1)
    distance = sqrt(square + rounding)
    value = exp(-exponent * distance)
    slope = -exponent * value / distance
    steepness = square / (square + rounding)
    radial = value, slope, exponent * exponent * value * steepness + slope * (3 + 2 * momentum - steepness)
    if momentum == 0:
        _put(target, column, place, radial, (one, zero, zero, zero))
    elif momentum == 1:
        _put(target, column, place, radial, (x, one, zero, zero))
        _put(target, column + 1, place, radial, (y, zero, one, zero))
        _put(target, column + 2, place, radial, (z, zero, zero, one))
    else:
        _put(target, column, place, radial, (x * y, y, x, zero))
        _put(target, column + 1, place, radial, (y * z, zero, z, y))
        _put(target, column + 2, place, radial, (z * x, z, zero, x))
        _put(target, column + 3, place, radial, (x * x - y * y, 2 * x, -2 * y, zero))
        _put(target, column + 4, place, radial, (3 * z * z - square, -2 * x, -2 * y, 4 * z))


@inlined
def _offset(first: Array, second: Array) -> tuple[Lanes, Lanes, Lanes]:
    return first[0] - second[0], first[1] - second[1], first[2] - second[2]


@inlined
def spin_of(net: Network, electron: int) -> int:
    return 0 if electron < net.n_up else 1


@inlined
def kind_of(net: Network, first: int, second: int) -> int:
    return 0 if (first < net.n_up) == (second < net.n_up) else 1


@on_lanes
def place_electron(net: Network, state: State, electron: int) -> None:
    """Compute all that depends on this electron's position alone."""
    position, spin = state.electrons[electron], spin_of(net, electron)
    features, embedded = state.features[electron], state.embedded[electron]
    for atom in range(len(net.nuclei)):
        scales = net.nuclear_scales[atom]
        _bumps(_offset(position, net.nuclei[atom]), scales, features, 4 * len(scales) * atom)
    column = 0
    for shell in range(len(net.exponents)):
        atom, momentum = net.shell_atoms[shell], net.shell_momenta[shell]
        _shell(
            _offset(position, net.nuclei[atom]),
            net.roundings[atom],
            momentum,
            net.exponents[shell],
            state.basis,
            column,
        )
        column += 2 * momentum + 1
    for row in range(len(features)):
        features[row, -2], features[row, -1] = full(1 if row == 0 else 0), full(1 - 2 * spin if row == 0 else 0)
        multiply(net.embedding, features[row], embedded[row], 0)
        multiply(net.coefficients[spin], state.basis[row], state.functions[electron, row], 0)
    for unit in range(embedded.shape[1]):
        value = tanh(embedded[0, unit])
        embedded[0, unit] = value
        if len(embedded) > 1:
            slope, square = 1 - value * value, full(0)
            for row in range(1, LAPLACIAN):
                square += embedded[row, unit] * embedded[row, unit]
                embedded[row, unit] *= slope
            embedded[LAPLACIAN, unit] = slope * (embedded[LAPLACIAN, unit] - 2 * value * square)
    for row in range(len(features)):
        multiply(net.own, embedded[row], state.own[electron, row], 0)


@on_lanes
def filter_pair(net: Network, state: State, first: int, second: int) -> Lanes:
    """Compute the filters of `r_first − r_second`, which are `even + odd`, and return the distance."""
    kind, features = kind_of(net, first, second), state.pair_features
    distance = _bumps(_offset(state.electrons[first], state.electrons[second]), net.pair_scales, features, 0)
    for row in range(len(features)):
        multiply(net.even_filters[kind], features[row], state.even[row], 0)
        multiply(net.odd_filters[kind], features[row, len(net.pair_scales) :], state.odd[row], 0)
    return distance


@inlined
def cusp(net: Network, kind: int, distance: Lanes) -> Lanes:
    """Return a pair's `−c a² / (a + r)`."""
    return -net.cusp_strength * (1 + kind) / 4 * net.cusp_range * net.cusp_range / (net.cusp_range + distance)


@on_lanes
def exchange_messages(net: Network, state: State, electron: int, n_others: int, sign: float) -> Lanes:
    """Add `sign` times the messages between an electron and the first `n_others`, and return as much of their cusps."""
    cusps, channels, own, messages = full(0), state.even.shape[1], state.own, state.messages
    for other in range(n_others):
        if other != electron:
            kind = kind_of(net, electron, other)
            cusps += cusp(net, kind, filter_pair(net, state, electron, other))
            for channel in range(channels):
                even, odd = sign * state.even[0, channel], sign * state.odd[0, channel]
                receives = 1 + tanh(own[electron, 0, channel] + own[other, 0, channels + channel])
                sends = 1 + tanh(own[other, 0, channel] + own[electron, 0, channels + channel])
                messages[electron, kind, channel] += (even + odd) * receives
                messages[other, kind, channel] += (even - odd) * sends
    return sign * cusps


@on_lanes
def place_walkers(net: Network, state: State, electrons: Array) -> None:
    for electron in range(net.n_electrons):
        copy(electrons[electron], state.electrons[electron])
        place_electron(net, state, electron)
        for kind in range(2):
            fill(state.messages[electron, kind], 0)


@on_lanes
def begin(net: Network, state: State, electrons: Array) -> Lanes:
    """Compute all that comes before the layers of `finish`, and return the sum of the cusp terms."""
    place_walkers(net, state, electrons)
    cusps = full(0)
    for electron in range(net.n_electrons):
        cusps += exchange_messages(net, state, electron, electron, 1.0)
    return cusps


@inlined
def places_of(net: Network, spin: int, determinant: int, orbital: int) -> tuple[int, int]:
    """Return where an entry's `φ` is among the functions, and its `δ + a` among the outputs. `e` and `b` come next."""
    return 2 * net.occupied[spin, determinant, orbital], 1 + 2 * (determinant * net.n_first + orbital)


@inlined
def entry(net: Network, spin: int, determinant: int, orbital: int, functions: Array, outputs: Array) -> Lanes:
    """Return one entry of an electron's row in a determinant, which is bilinear in its functions and its outputs."""
    function, output = places_of(net, spin, determinant, orbital)
    return functions[function] * outputs[output] + functions[function + 1] * outputs[output + 1]


@on_lanes
def _read_messages(net: Network, state: State, electron: int) -> None:
    """Take an electron's messages through the last layer to its outputs."""
    spin, values, outputs = spin_of(net, electron), state.activations[electron], state.outputs[electron]
    copy(state.own[electron, 0, 2 * net.mixing.shape[2] :], values)
    for kind in range(2):
        multiply(net.mixing[kind], state.messages[electron, kind], values, 1)
    for unit in range(len(values)):
        values[unit] = tanh(values[unit])
    for index in range(len(outputs)):
        outputs[index] = full(net.output_offsets[spin, index])
    multiply(net.outputs[spin], values, outputs, 1)


@inlined
def size_of(net: Network, block: int) -> int:
    return net.n_electrons - net.n_first if block else net.n_first


@inlined
def row_of(net: Network, electron: int) -> tuple[int, int]:
    """Return an electron's block, and its place there."""
    block = 0 if electron < net.n_first else 1
    return block, electron - block * net.n_first


@on_lanes
def finish(net: Network, state: State, differentiate: int) -> tuple[Lanes, Lanes]:
    """Return the sign of ψ and log|ψ| without the cusp terms. With `differentiate`, keep the inverses."""
    jastrow, n_determinants = full(0), len(net.weights)
    for electron in range(net.n_electrons):
        _read_messages(net, state, electron)
        spin, functions, outputs = spin_of(net, electron), state.functions[electron, 0], state.outputs[electron]
        jastrow += outputs[0]
        block, place = row_of(net, electron)
        for determinant in range(n_determinants):
            row = state.matrices[block, determinant, place]
            for orbital in range(size_of(net, block)):
                row[orbital] = entry(net, spin, determinant, orbital, functions, outputs)
    # On a node every logarithm is -inf, and the floor keeps the result from being NaN.
    largest, total = full(-1e30), full(0)
    for determinant in range(n_determinants):
        sign, logarithm = full(1), full(0)
        for block in range(2):
            factor = log_determinant(state.matrices[block, determinant], size_of(net, block), differentiate)
            sign, logarithm = sign * factor[0], logarithm + factor[1]
        state.shares[determinant], state.logs[determinant] = sign, logarithm
        largest = if_above(logarithm, largest, logarithm, largest)
    for determinant in range(n_determinants):
        state.shares[determinant] *= exp(state.logs[determinant] - largest)
        total += net.weights[determinant] * state.shares[determinant]
    for determinant in range(n_determinants):
        state.shares[determinant] /= total
    return with_sign(if_above(abs(total), 0, 1, 0), total), log(abs(total)) + largest + jastrow
