"""A first guess at an excited state, from single excitations of a Hartree-Fock determinant."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

# Low states are excited from the highest orbitals.
_MOST_ACTIVE = 8
# An orbital that takes more than this of an excitation gets the excited electron's energy, and so its long tail.
_LEADING = 0.3


class SpinChannel(NamedTuple):
    """One spin's orbitals, as columns in the basis, and their energies."""

    occupied: Any
    empty: Any
    levels: Any
    empty_levels: Any


def spins_of(solver: Any) -> list[SpinChannel]:
    """Return the orbitals of an unrestricted solver."""
    by_spin = zip(solver.mo_coeff, solver.mo_energy, solver.mo_occ > 0, strict=True)
    return [SpinChannel(c[:, kept], c[:, ~kept], e[kept], e[~kept]) for c, e, kept in by_spin]


def diffuse_shells(shells: list[Any]) -> list[Any]:
    """Return s and p functions beyond an element's widest, in PySCF's form, since an excited electron lies far out."""
    widest = min(row[0] for shell in shells if shell[0] == 0 for row in shell[1:] if not isinstance(row, int))
    return [[momentum, [widest / factor, 1.0]] for momentum in (0, 1) for factor in (3.5, 12)]


def excited_orbitals(mole: Any, spins: list[SpinChannel], level: int) -> list[tuple[Any, Any]]:
    """Return each spin's occupied orbitals and their energies, turned towards the `level` lowest excitations.

    To first order their determinant is the ground state plus those excitations (Thouless). The penalty then removes
    the lower states from it. Without this, a run can settle on a higher level of another symmetry.
    """
    energy, turns = excitation_amplitudes(mole, spins, level, lower_share=1)
    found = []
    for (occupied, empty, levels, _), turn in zip(spins, turns, strict=True):
        # In the holes' own basis the turned orbitals stay orthogonal.
        squares, holes = np.linalg.eigh(turn @ turn.T)
        orbitals = (occupied + empty @ turn.T) @ holes / np.sqrt(1 + squares)
        found.append((orbitals, levels @ holes**2 + energy * (squares > _LEADING**2)))
    return found


def excitation_amplitudes(
    mole: Any, spins: list[SpinChannel], level: int, lower_share: float, are_singlets: bool = False
) -> tuple[float, list[Any]]:
    """Return the energy of the `level`-th excitation, and each spin's amplitudes, `(occupied, empty)`.

    Each lower excitation is mixed in with `lower_share`, since the true levels may come in another order. With
    `are_singlets`, the two spins must have the same orbitals, and triplets are not counted.
    """
    matrix = _excitation_matrix(mole, spins)
    if are_singlets:  # A triplet has opposite amplitudes for the two spins.
        matrix += np.abs(matrix).max() * np.kron([[1, -1], [-1, 1]], np.eye(len(matrix) // 2))
    count = min(level, len(matrix))
    energies, vectors = scipy.linalg.eigh(matrix, subset_by_index=(0, count - 1))
    shares = np.array([*[lower_share] * (count - 1), 1])
    turns, amplitudes = [], (vectors * shares).sum(1) / np.linalg.norm(shares)
    for _, empty, levels, _ in spins:
        n_frozen = max(len(levels) - _MOST_ACTIVE, 0)
        turns.append(turn := np.zeros((len(levels), empty.shape[1])))
        own, amplitudes = np.split(amplitudes, [turn[n_frozen:].size])
        turn[n_frozen:] = own.reshape(turn[n_frozen:].shape)
    return energies[-1], turns


def _excitation_matrix(mole: Any, spins: list[SpinChannel]) -> Any:
    """Return `δ (εₐ − εᵢ) + (ia|jb) − δ_spin (ij|ab)` over the excitations of both spins."""
    from pyscf import ao2mo

    def repulsion(*orbitals: Any) -> Any:
        shape = [each.shape[1] for each in orbitals]
        if mole.nelectron == 1 or 0 in shape:
            return np.zeros(shape)
        return ao2mo.general(mole, orbitals, compact=False).reshape(shape)

    pairs = [(occupied[:, -_MOST_ACTIVE:], empty) for occupied, empty, _, _ in spins]
    rows: list[Any] = []
    for first in pairs:
        row = [repulsion(*first, *second) for second in pairs]
        holes, particles = first
        row[len(rows)] -= repulsion(holes, holes, particles, particles).transpose(0, 2, 1, 3)
        rows.append([each.reshape(np.prod(each.shape[:2]), np.prod(each.shape[2:])) for each in row])
    gaps = [(above - below[-_MOST_ACTIVE:, None]).ravel() for _, _, below, above in spins]
    return np.block(rows) + np.diag(np.concatenate(gaps))
