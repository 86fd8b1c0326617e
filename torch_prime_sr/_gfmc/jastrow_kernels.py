"""The compiled walk of a Jastrow factor.

A walker keeps the ratio `g` for flipping each spin alone. Flipping two gives `g g' exp(4 V x x')`, and a flip
multiplies every other spin's `g` by that same exponential.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_prime_sr._kernels.by_reference import by_reference, keep_alive
from torch_prime_sr._kernels.compiled import Array
from torch_prime_sr._kernels.lanes import kernel, on_lanes, reordering
from torch_prime_sr._updates import jump_kernels as jumps
from torch_prime_sr._updates.jumps import Terms


class JastrowTables(NamedTuple):
    """A last site without couplings stands in for the second of a shift that flips only one."""

    couplings: Array
    """`(n_sites + 1, n_sites + 1)`."""
    fields: Array
    factors: Array
    """`exp(4 V x x')` for equal and for opposite spins, `(n_sites + 1, 2, n_sites + 1)`."""
    sites: Array
    """Those of each shift, `(n_shifts, 2)`."""
    bonds: Array
    """The `factors` between a shift's two sites, `(n_shifts, 2)`."""


@reordering
def _build(tables: JastrowTables, configuration: Array, spins: Array, alone: Array) -> None:
    for site in range(len(configuration)):
        spins[site] = configuration[site]
    for site in range(len(configuration)):
        slope, couplings = tables.fields[site], tables.couplings[site]
        for other in range(len(spins)):
            slope += couplings[other] * spins[other]
        alone[site] = math.exp(-2 * spins[site] * slope)


@on_lanes
def _flip(tables: JastrowTables, site: int, spins: Array, alone: Array) -> None:
    if_equal, if_opposite, spin = tables.factors[site, 0], tables.factors[site, 1], spins[site]
    for other in range(len(spins)):
        equal, opposite = if_equal[other], if_opposite[other]
        alone[other] *= equal if spins[other] == spin else opposite
    spins[site], alone[site] = -spin, 1 / alone[site]


@on_lanes
def _write_ratios(tables: JastrowTables, spins: Array, alone: Array, ratios: Array) -> None:
    sites, bonds = tables.sites, tables.bonds
    for shift in range(len(ratios)):
        first, second = sites[shift, 0], sites[shift, 1]
        ratios[shift] = alone[first] * alone[second] * bonds[shift, np.uint8(spins[first] != spins[second])]


@kernel
def walk(
    jastrow_tables: JastrowTables, all_terms: Terms, configurations: Array, uniforms: Array, totals: Array
) -> None:
    """Do what `CompiledWalk.walk` does."""
    spins, alone = np.ones(configurations.shape[1] + 1), np.ones(configurations.shape[1] + 1)
    held = jumps.new_walker(all_terms, alone)
    tables, terms, walker = by_reference(jastrow_tables), by_reference(all_terms), by_reference(held)
    for index in range(len(configurations)):
        _walk_one(tables, terms, walker, spins, alone, configurations[index], uniforms[index], totals[index])
    keep_alive(held)


@on_lanes
def _walk_one(
    tables: JastrowTables,
    terms: Terms,
    walker: jumps.Walker,
    spins: Array,
    alone: Array,
    configuration: Array,
    uniforms: Array,
    totals: Array,
) -> None:
    _build(tables, configuration, spins, alone)
    jumps.begin(terms, walker, configuration)
    while True:
        _write_ratios(tables, spins, alone, walker.ratios)
        shift = jumps.next_jump(terms, walker, uniforms, totals)
        if shift == jumps.NO_JUMP:
            return
        for entry in range(terms.starts[shift], terms.starts[shift + 1]):
            _flip(tables, terms.entries[entry, 0], spins, alone)
        jumps.jump(terms, walker, configuration, shift)
