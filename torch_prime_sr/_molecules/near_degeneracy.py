"""The few determinants that Hartree-Fock's mixes with strongly, such as 2p² beside 2s² in beryllium.

Second-order perturbation theory picks the orbitals, and the Hamiltonian is then diagonalised among those.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from torch_prime_sr._molecules.active_space import ActiveSpace, Expansion

_MOST_ACTIVE, _MOST_CORRELATED, _MOST_DETERMINANTS = 8, 12, 8
# Of second-order theory's natural occupations: how far one must be from 0 or 2, and the share within which two agree.
_LEAST_OCCUPATION, _DEGENERATE = 0.008, 0.02
# The weights of x², y² and z², per square Bohr.
_TIE_BREAKER = 1e-5, 2.3e-5, -3.3e-5
# A configuration is kept if its determinants have such a weight on average, beside the leading one's. It rises with
# the electrons, since a determinant's cost grows as their cube, and what it gains does not.
_WEIGHT_PER_ELECTRON, _WEIGHT_RANGE = 0.012, (0.07, 0.2)


def with_near_degeneracies(solver: Any, n_split: int, most: int | None) -> Expansion | None:
    """Return at most so many determinants for a finished solver in unrestricted form, or None if its own will do.

    `n_split` is the number of its pairs whose two electrons sit apart. Without `most`, only those that are worth their
    cost are kept.
    """
    from pyscf import fci

    if (space := _active_space(solver, n_split)) is None:
        return None
    excess, strings = space.counts[0] - space.counts[1], space.strings()
    full = fci.addons.fix_spin(fci.direct_spin1.FCI(solver.mol), shift=0.5, ss=excess * (excess + 2) / 4)
    vector = np.asarray(full.kernel(*space.integrals(), space.active.shape[1], space.counts)[1])
    # The determinants of one configuration differ only in their spins, and have a pure spin only together.
    configurations = defaultdict(list)
    for up, down in zip(*np.nonzero(np.abs(vector) > 0.01), strict=True):
        configurations[tuple(sorted([*strings[0][up], *strings[1][down]]))].append((up, down))
    groups = [np.array(each) for each in configurations.values()]
    sizes = np.array([np.sqrt(np.mean(vector[each[:, 0], each[:, 1]] ** 2)) for each in groups])
    smallest = np.clip(0 if most else _WEIGHT_PER_ELECTRON * solver.mol.nelectron, *_WEIGHT_RANGE)
    for least in np.sort(sizes[sizes > smallest * sizes.max()]):
        # Those of equal weight are partners by symmetry.
        kept = np.vstack([each for each, size in zip(groups, sizes, strict=True) if size > 0.98 * least])
        if 1 < len(kept) <= (most or _MOST_DETERMINANTS):
            occupied = [strings[spin][kept[:, spin]] for spin in range(2)]
            return space.expansion(space.active, occupied, vector[kept[:, 0], kept[:, 1]], "")
    return None


def _shells(solver: Any, n_split: int) -> list[tuple[Any, Any]]:
    """Return the full, the half-filled and the empty natural orbitals, each with their levels, averaged over spins."""
    metric, (n_up, n_down) = solver.get_ovlp(), solver.mol.nelec
    overlaps = [solver.mo_coeff[0].T @ metric @ own for own in solver.mo_coeff]
    density, fock = (
        sum((turn * own) @ turn.T for turn, own in zip(overlaps, values, strict=True)) / 2
        for values in (solver.mo_occ, solver.mo_energy)
    )
    shells = np.split(np.linalg.eigh(-density)[1], [n_down - n_split, n_up + n_split], axis=1)
    solved = (np.linalg.eigh(shell.T @ fock @ shell) for shell in shells)
    return [(solver.mo_coeff[0] @ shell @ turn, levels) for shell, (levels, turn) in zip(shells, solved, strict=True)]


def _active_space(solver: Any, n_split: int) -> ActiveSpace | None:
    """Take the natural orbitals whose occupations are furthest from 0 and 2, and those that are half filled."""
    from pyscf import ao2mo

    (full, below), (half, _), (empty, above) = _shells(solver, n_split)
    if not (len(below) and len(above)):
        return None
    deep, full, below = full[:, :-_MOST_CORRELATED], full[:, -_MOST_CORRELATED:], below[-_MOST_CORRELATED:]
    sides = [full, empty] * 2
    fitting = getattr(solver, "with_df", None)
    repulsion = fitting.ao2mo(sides, compact=False) if fitting else ao2mo.general(solver.mol, sides, compact=False)
    gaps = (above - below[:, None]).ravel()
    amplitudes = (repulsion / np.maximum(gaps[:, None] + gaps, 0.1)).reshape([len(below), len(above)] * 2)
    holes, inner = _natural(solver.mol, full, 2 * np.tensordot(amplitudes, amplitudes, ((1, 2, 3), (1, 2, 3))))
    particles, outer = _natural(solver.mol, empty, 2 * np.tensordot(amplitudes, amplitudes, ((0, 2, 3), (0, 2, 3))))
    room = _MOST_ACTIVE - half.shape[1]
    n_holes = _n_leading(holes, room // 2)
    if not (n_holes and (n_particles := _n_leading(particles, room - n_holes))):
        return None
    active = np.hstack([inner[:, -n_holes:], half, outer[:, : -n_particles - 1 : -1]])
    return ActiveSpace(solver.mol, np.hstack([deep, inner[:, :-n_holes]]), active)


def _natural(mole: Any, orbitals: Any, density: Any) -> tuple[Any, Any]:
    """Return a density's eigenvalues and orbitals. Degenerate ones line up with the axes, and so with each other."""
    with mole.with_common_origin(mole.atom_coords().mean(0)):
        shapes = orbitals.T @ np.tensordot(_TIE_BREAKER, mole.intor("int1e_rr")[::4], 1) @ orbitals
    turns = np.linalg.eigh(density + shapes)[1]
    occupations = np.diag(turns.T @ density @ turns)
    return np.sort(occupations), orbitals @ turns[:, occupations.argsort(kind="stable")]


def _n_leading(occupations: Any, most: int) -> int:
    """Return how many of the largest of these rising numbers to take, without parting two that agree."""
    falling = np.append(occupations[::-1], 0)
    counts = range(1, min(most, int((occupations > _LEAST_OCCUPATION).sum())) + 1)
    return max((count for count in counts if falling[count] < (1 - _DEGENERATE) * falling[count - 1]), default=0)
