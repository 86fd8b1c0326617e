"""Compiled loops for `SiteFactor`, with one filter of the RBM in each lane.

With `u = exp(−2θ)`, a unit gives `cosh θ = exp(θ) (1 + u) / 2`. The sum of all `θ` is linear in the sites' states, and
is counted with the Jastrow factor. A move multiplies `u` by tabulated numbers `m`, and so multiplies `1 + u` by
`1 + p (m − 1)`, where `p = u / (1 + u)`. So a walker needs no exponential for each unit.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_prime_sr._kernels.compiled import Array
from torch_prime_sr._kernels.lanes import SHORT_WIDTH, Lanes, allocating, as_short_lanes, full_like, inlined, on_lanes

N_STATES = 4
_UNITS_PER_LOGARITHM = 8


class FactorTables(NamedTuple):
    """A factor at its present parameters. `k` counts blocks of `SHORT_WIDTH` filters."""

    couplings: Array
    """The Jastrow exponent of two sites in two states, `(n_sites · 4, n_sites · 4)`. It is zero within a site."""
    potentials: Array
    """The exponent of one site in one state, `(n_sites · 4,)`."""
    places: Array
    """Which of a filter's weights meets each site in each image, `(n_sites, n_images)`."""
    exponentials: Array
    """What a state adds to `u` as a factor, `(k, n_places · 4, SHORT_WIDTH)`."""
    changes: Array
    """The `m` of a change from one state to another, `(k, 4, 4, n_places, SHORT_WIDTH)`."""


class FactorState(NamedTuple):
    """What is known of one walker."""

    fields: Array
    """The exponent that each site would add in each state, `(n_sites · 4,)`."""
    u: Array
    """`(k, n_images, SHORT_WIDTH)`, and so is `p`."""
    p: Array
    spare: Array


@allocating
def new_state(tables: FactorTables) -> FactorState:
    shape = len(tables.exponentials), tables.places.shape[1], SHORT_WIDTH
    return FactorState(np.empty_like(tables.potentials), np.empty(shape), np.empty(shape), np.empty((1, SHORT_WIDTH)))


@on_lanes
def _log_product(lanes: Lanes, spare: Array) -> float:
    as_short_lanes(spare)[0], logarithm = lanes, 0.0
    for first in range(0, SHORT_WIDTH, 4):
        logarithm += math.log(spare[0, first] * spare[0, first + 1] * spare[0, first + 2] * spare[0, first + 3])
    return logarithm


@on_lanes
def build_units(tables: FactorTables, state: FactorState, sites: Array) -> None:
    """Find `u` and `p` for the states `sites`."""
    exponentials, u, p, places = (
        as_short_lanes(tables.exponentials),
        as_short_lanes(state.u),
        as_short_lanes(state.p),
        tables.places,
    )
    for block in range(len(u)):
        own = exponentials[block]
        for image in range(0, u.shape[1], 2):
            other = min(image + 1, u.shape[1] - 1)
            first = second = full_like(own[0], 1)
            for site in range(len(sites)):
                first *= own[N_STATES * places[site, image] + sites[site]]
                second *= own[N_STATES * places[site, other] + sites[site]]
            u[block, image], p[block, image] = first, first / (1 + first)
            u[block, other], p[block, other] = second, second / (1 + second)


@on_lanes
def build(tables: FactorTables, state: FactorState, sites: Array) -> None:
    """Bring `state` to the states `sites`."""
    fields = state.fields
    for index in range(len(fields)):
        fields[index] = tables.potentials[index]
    for site in range(len(sites)):
        row = tables.couplings[N_STATES * site + sites[site]]
        for index in range(len(fields)):
            fields[index] += row[index]
    build_units(tables, state, sites)


@on_lanes
def logarithm(tables: FactorTables, state: FactorState, sites: Array) -> float:
    """Return the logarithm of the factor, up to a constant."""
    found, u = 0.0, as_short_lanes(state.u)
    for site in range(len(sites)):
        index = N_STATES * site + sites[site]
        found += (state.fields[index] + tables.potentials[index]) / 2
    for block in range(len(u)):
        for first in range(0, u.shape[1], _UNITS_PER_LOGARITHM):
            product = full_like(u[0, 0], 1)
            for image in range(first, min(first + _UNITS_PER_LOGARITHM, u.shape[1])):
                product *= 1 + u[block, image]
            found += _log_product(product, state.spare)
    return found


@inlined
def _change(changes: Array, places: Array, old: Array, new: Array, touched: Array, image: int) -> Lanes:
    """Return the `m` of one image."""
    site = touched[0]
    change = changes[old[site], new[site], places[site, image]]
    for index in range(1, len(touched)):
        site = touched[index]
        change *= changes[old[site], new[site], places[site, image]]
    return change


@on_lanes
def log_ratio(tables: FactorTables, state: FactorState, old: Array, new: Array, touched: Array) -> float:
    """Return the change of the factor's logarithm when the `touched` sites go from the states `old` to `new`."""
    found, couplings, places = 0.0, tables.couplings, tables.places
    for index in range(len(touched)):
        site = touched[index]
        before, after = N_STATES * site + old[site], N_STATES * site + new[site]
        found += state.fields[after] - state.fields[before]
        for earlier in range(index):
            other = touched[earlier]
            was, becomes = N_STATES * other + old[other], N_STATES * other + new[other]
            found += couplings[after, becomes] - couplings[after, was]
            found -= couplings[before, becomes] - couplings[before, was]
    for block in range(len(state.p)):
        changes, p = as_short_lanes(tables.changes)[block], as_short_lanes(state.p)[block]
        product = full_like(p[0], 1)
        if len(touched) == 2:  # The usual move, without a loop over its sites.
            i, j = touched[0], touched[1]
            first, second, of_i, of_j = changes[old[i], new[i]], changes[old[j], new[j]], places[i], places[j]
            # Two products at a time keep the processor's multipliers busy.
            other = product
            for image in range(len(p) // 2):
                even, odd = np.uint32(2 * image), np.uint32(2 * image + 1)
                product *= 1 + p[even] * (first[of_i[even]] * second[of_j[even]] - 1)
                other *= 1 + p[odd] * (first[of_i[odd]] * second[of_j[odd]] - 1)
            if len(p) % 2:
                other *= 1 + p[-1] * (first[of_i[-1]] * second[of_j[-1]] - 1)
            product *= other
        else:
            for image in range(len(p)):
                product += product * (p[image] * (_change(changes, places, old, new, touched, image) - 1))
        found += _log_product(product, state.spare)
    return found


@on_lanes
def update(tables: FactorTables, state: FactorState, old: Array, new: Array, touched: Array) -> None:
    """Bring `state` from the states `old` to `new`."""
    fields = state.fields
    for site in touched:
        before, after = tables.couplings[N_STATES * site + old[site]], tables.couplings[N_STATES * site + new[site]]
        for index in range(len(fields)):
            fields[index] += after[index] - before[index]
    for block in range(len(state.p)):
        changes, u, p = (
            as_short_lanes(tables.changes)[block],
            as_short_lanes(state.u)[block],
            as_short_lanes(state.p)[block],
        )
        for image in range(len(u)):
            u[image] *= _change(changes, tables.places, old, new, touched, image)
            p[image] = u[image] / (1 + u[image])


@on_lanes
def add_slopes(tables: FactorTables, state: FactorState, sites: Array, sums: Array) -> None:
    """Add each unit's `tanh θ` to `sums`, `(k, n_places · 4, SHORT_WIDTH)`, at every weight and state that it meets."""
    build_units(tables, state, sites)
    for block in range(len(sums)):
        own, p = as_short_lanes(sums)[block], as_short_lanes(state.p)[block]
        for image in range(len(p)):
            slope = 1 - 2 * p[image]
            for site in range(len(sites)):
                own[N_STATES * tables.places[site, image] + sites[site]] += slope
