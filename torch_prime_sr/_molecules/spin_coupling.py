"""A state of pure spin for electrons that sit apart, as in a stretched bond or an open-shell singlet.

Each such electron gets an orbital of its own, and the determinants differ in which of them have spin up (Gerratt and
Lipscomb, Proc. Natl. Acad. Sci. 59, 332 (1968)). The orbitals overlap, and so bind without any ionic terms. Stretched
N₂ then takes 20 determinants, where orthogonal orbitals would take several times as many.
"""

import math
from itertools import combinations
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

from torch_prime_sr._molecules.active_space import ActiveSpace, Expansion
from torch_prime_sr._molecules.hartree_fock import localising_rotation

# A pair of unrestricted orbitals that overlap less than the first must be split, and below the second it may be.
APART, _OPEN = 0.85, 0.97
_SMALLEST_WEIGHT = 0.01
# In Hartree. It keeps the orbitals from merging, which would leave the state a small difference of large determinants.
_REPULSION = 1e-4


def spin_coupled(mole: Any, up: Any, down: Any, most: int) -> Expansion | None:
    """Couple the unpaired electrons of an unrestricted determinant, or return None if that takes over `most` terms."""
    metric = mole.intor("int1e_ovlp")
    of_up, overlaps, of_down = np.linalg.svd(up.T @ metric @ down)
    up, down, excess = up @ of_up, down @ of_down.T, up.shape[1] - down.shape[1]
    wanted = range(max(int((overlaps < APART).sum()), 1), int((overlaps < _OPEN).sum()) + 1)
    # Pairs of equal overlap are partners by symmetry, and are split together or not at all.
    gaps = np.append(-np.diff(overlaps)[::-1], 1)
    fitting = [count for count in wanted if math.comb(2 * count + excess, count) <= most and gaps[count - 1] > 1e-3]
    if not fitting:
        return None
    n_core = len(overlaps) - fitting[-1]
    core = up[:, :n_core] + down[:, :n_core]
    guess = np.hstack([own @ localising_rotation(mole, own) for own in (up[:, n_core:], down[:, n_core:])])
    space = ActiveSpace(mole, _orthonormal(core, metric), _orthonormal(guess, metric))
    ups, downs, functions = _spin_functions(*space.counts)
    turn, weights = _lowest(space, space.active.T @ metric @ guess, ups, downs, functions)
    kept = np.abs(weights) > _SMALLEST_WEIGHT * np.abs(weights).max()
    return space.expansion(space.active @ turn, [ups[kept], downs[kept]], weights[kept], "spin-coupled ")


def _orthonormal(orbitals: Any, metric: Any) -> Any:
    values, vectors = np.linalg.eigh(orbitals.T @ metric @ orbitals)
    return orbitals @ (vectors / np.sqrt(values)) @ vectors.T


def _spin_functions(n_up: int, n_down: int) -> tuple[Any, Any, Any]:
    """Return each determinant's orbitals of either spin, and the weights of the states with `S = Sᶻ` as columns."""
    everything = range(n_up + n_down)
    downs, fewer = (list(combinations(everything, count)) for count in (n_down, n_down - 1))
    ups = [[each for each in everything if each not in own] for own in downs]
    raising = np.array([[set(after) < set(own) for own in downs] for after in fewer], dtype=float)
    # A determinant has its spins up first, and a product of spins has the orbitals in order.
    signs = [(-1) ** sum(a > b for a in first for b in second) for first, second in zip(ups, downs, strict=True)]
    return np.array(ups), np.array(downs), np.array(signs)[:, None] * scipy.linalg.null_space(raising)


def _lowest(space: ActiveSpace, turn: Any, ups: Any, downs: Any, functions: Any) -> tuple[Any, Any]:
    """Return the orbitals, as unit columns in the active ones, and the weights that minimise the energy."""
    from pyscf.fci import direct_spin1

    strings, size = space.strings(), len(turn)
    n_states = len(strings[0]) * len(strings[1])
    order, block = direct_spin1.pspace(*space.integrals(), size, space.counts, np=n_states)
    matrix = block[np.ix_(order.argsort(), order.argsort())]

    def solved(numbers: Any) -> tuple[float, Any, Any]:
        own = numbers.reshape(size, size) / np.linalg.norm(numbers.reshape(size, size), axis=0)
        first, second = (
            np.linalg.det(own[rows[:, None, :, None], columns[None, :, None]])
            for rows, columns in zip(strings, (ups, downs), strict=True)
        )
        states = (first[:, None] * second).reshape(n_states, -1) @ functions
        norms = states.T @ states + 1e-12 * np.eye(states.shape[1])
        levels, vectors = scipy.linalg.eigh(states.T @ matrix @ states, norms)
        return levels[0] - _REPULSION * np.linalg.slogdet(own.T @ own)[1], own, functions @ vectors[:, 0]

    best = scipy.optimize.minimize(lambda numbers: solved(numbers)[0], turn.flatten(), options={"maxiter": 60})
    return solved(best.x)[1:]
