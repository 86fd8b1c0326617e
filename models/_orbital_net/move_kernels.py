"""OrbitalNet's amplitudes, and their changes when one electron moves. Only that electron's messages are made again."""

from torch_prime_sr._kernels.by_reference import by_reference, keep_alive
from torch_prime_sr._kernels.compiled import Array
from torch_prime_sr._kernels.lane_algebra import copy
from torch_prime_sr._kernels.lanes import Lanes, as_lanes, exp, full, if_above, inlined, kernel, on_lanes
from torch_prime_sr.models._orbital_net.layer_kernels import (
    Network,
    State,
    begin,
    exchange_messages,
    finish,
    new_state,
    place_electron,
)


@inlined
def _keep(keeps: Lanes, source: Array, target: Array) -> None:
    for index in range(len(target)):
        target[index] = if_above(keeps, 0, source[index], target[index])


@on_lanes
def _copy_move(source: State, target: State, electron: int, keeps: Lanes) -> None:
    """Copy all that a move of this electron changes, in the lanes where `keeps` is positive."""
    _keep(keeps, source.electrons[electron], target.electrons[electron])
    _keep(keeps, source.own[electron, 0], target.own[electron, 0])
    _keep(keeps, source.functions[electron, 0], target.functions[electron, 0])
    for other in range(len(source.messages)):
        for kind in range(2):
            _keep(keeps, source.messages[other, kind], target.messages[other, kind])


@on_lanes
def _arrive(net: Network, state: State, electron: int, position: Array) -> tuple[Lanes, Lanes, Lanes]:
    """Put an electron whose messages have been taken out at `position`, and add its cusps to what `finish` returns."""
    copy(position, state.electrons[electron])
    place_electron(net, state, electron)
    cusps = exchange_messages(net, state, electron, net.n_electrons, 1.0)
    sign, logarithm = finish(net, state, 0)
    return sign, logarithm, cusps


@kernel
def sweep(network: Network, walkers: Array, proposed: Array, thresholds: Array, results: Array) -> None:
    """Offer each electron its proposal in turn, and write the last sign, the last log|ψ| and which were accepted.

    Without proposals this is a forward pass.
    """
    states = new_state(network, 1), new_state(network, 1)
    net, state, saved = by_reference(network), by_reference(states[0]), by_reference(states[1])
    for block in range(len(walkers)):
        cusps, result = begin(net, state, as_lanes(walkers)[block]), as_lanes(results)[block]
        sign, logarithm = finish(net, state, 0)
        for electron in range(proposed.shape[1]):
            _copy_move(state, saved, electron, full(1))
            change = exchange_messages(net, state, electron, net.n_electrons, -1.0)
            new_sign, new, added = _arrive(net, state, electron, as_lanes(proposed)[block, electron])
            change += added
            accepted = if_above(2 * (new - logarithm + change), as_lanes(thresholds)[block, electron], 1, 0)
            _copy_move(saved, state, electron, 1 - accepted)
            sign, logarithm = if_above(accepted, 0, new_sign, sign), if_above(accepted, 0, new, logarithm)
            cusps += if_above(accepted, 0, change, 0)
            result[2 + electron] = accepted
        result[0], result[1] = sign, logarithm + cusps
    keep_alive(states)


@kernel
def ratios(network: Network, electron: int, walkers: Array, points: Array, results: Array) -> None:
    """Write ψ with `electron` at each of `points`, over ψ."""
    states = new_state(network, 1), new_state(network, 1)
    net, state, saved = by_reference(network), by_reference(states[0]), by_reference(states[1])
    for block in range(len(walkers)):
        begin(net, state, as_lanes(walkers)[block])
        sign, logarithm = finish(net, state, 0)
        removed = exchange_messages(net, state, electron, net.n_electrons, -1.0)
        _copy_move(state, saved, electron, full(1))
        for point in range(points.shape[1]):
            new_sign, new, added = _arrive(net, state, electron, as_lanes(points)[block, point])
            as_lanes(results)[block, point] = sign * new_sign * exp(new - logarithm + removed + added)
            _copy_move(saved, state, electron, full(1))
    keep_alive(states)


@kernel
def swaps(network: Network, walkers: Array, results: Array) -> None:
    """Write ψ after each electron of spin up has changed places with the last electron, over ψ."""
    states = new_state(network, 1), new_state(network, 1)
    net, state, saved = by_reference(network), by_reference(states[0]), by_reference(states[1])
    last = net.n_electrons - 1
    for block in range(len(walkers)):
        places = as_lanes(walkers)[block]
        begin(net, state, places)
        sign, logarithm = finish(net, state, 0)
        removed = exchange_messages(net, state, last, last, -1.0)
        for electron in range(net.n_up):
            _copy_move(state, saved, electron, full(1))
            change = removed + exchange_messages(net, state, electron, last, -1.0)
            copy(places[last], state.electrons[electron])
            place_electron(net, state, electron)
            change += exchange_messages(net, state, electron, last, 1.0)
            new_sign, new, added = _arrive(net, state, last, places[electron])
            as_lanes(results)[block, electron] = sign * new_sign * exp(new - logarithm + change + added)
            _copy_move(saved, state, electron, full(1))
    keep_alive(states)
