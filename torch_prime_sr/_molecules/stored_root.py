"""Finding again the state of a CASSCF whose checkpoint file has no CI vector, as is usual.

The file does not say which root, spin or symmetry was sought. Its energy and its density matrix do.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize

from torch_prime_sr._molecules.hartree_fock import new_solver

# In Hartree. Fitted integrals or a loose threshold move an energy by less than the second.
_SAME_ENERGY, _NEAR_ENERGY = 2e-6, 2e-3
# For an element of the density matrix.
_SAME_DENSITY = 0.02
# Up to so many determinants the whole spectrum is searched, and beyond them so many of the lowest roots.
_DENSE_DETERMINANTS, _N_ROOTS = 1500, 12


def stored_vector(file: Path, mole: Any, stored: Mapping[str, Any], counts: tuple[int, ...]) -> Any:
    """Return the CI vector of the `stored` state. If it is not found, warn, and return the lowest of its spin."""
    from pyscf import fci, mcscf

    size, orbitals, energy = int(stored["ncas"]), stored["mo_coeff"], float(stored["e_tot"])
    solver = mcscf.CASCI(new_solver(mole, restricted=True), size, counts, ncore=int(stored["ncore"]))
    (one, constant), two = solver.get_h1eff(orbitals), solver.get_h2eff(orbitals)
    ground = solver.fix_spin_().run(orbitals).ci

    def misfit(vector: Any) -> Any:
        density = fci.direct_spin1.make_rdm1(vector / np.linalg.norm(vector), size, counts)
        return np.ravel(density - stored.get("casdm1", density))

    def fits(vector: Any) -> bool:
        return bool(np.abs(misfit(vector)).max() < _SAME_DENSITY)

    if abs(solver.e_tot - energy) < _SAME_ENERGY and fits(ground):
        return ground
    levels, vectors = _roots(one, two, counts, ground.size)
    levels, distances = levels + constant, np.abs(levels + constant - energy)
    # Without the exact energy, a singlet and its triplet may both fit. Then neither is taken.
    is_exact = distances.min() < _SAME_ENERGY
    near = levels[distances < (_SAME_ENERGY if is_exact else _NEAR_ENERGY * ("casdm1" in stored))]
    distinct = near[np.diff(near, prepend=-np.inf) > _SAME_ENERGY]
    mixtures = (_best_mixture(vectors[np.abs(levels - level) <= _SAME_ENERGY], misfit) for level in distinct)
    if len(found := list(filter(fits, mixtures))) == 1:
        return found[0]
    # An equal average that begins with the lowest state gives that state, as PySCF's object does.
    least_spin = abs(counts[0] - counts[1]) + 1
    spins = [fci.spin_op.spin_square0(vector, size, counts)[1] for vector in vectors[: 4 * _N_ROOTS]]
    for averaged in (levels, levels[: len(spins)][np.abs(np.subtract(spins, least_spin)) < 0.1]):
        means = averaged.cumsum() / np.arange(1, len(averaged) + 1)
        if (np.abs(means[1:] - energy) < _SAME_ENERGY).any() and abs(averaged[0] - solver.e_tot) < _SAME_ENERGY:
            return ground
    # A solvent or a relativistic correction moves every energy, and hardly the density.
    if "casdm1" in stored and len(alike := list(filter(fits, vectors))) == 1:
        return alike[0]
    warnings.warn(
        f"{file} does not hold its CI vector, and its energy, {energy:.6f}, singles out no state of its active "
        f"space, as happens for an average of states. The lowest state of its spin, at {solver.e_tot:.6f}, is "
        "used. To keep another, set chk_ci = True on the CASSCF before its run, or pass the object.",
        stacklevel=2,
    )
    return ground


def _roots(one: Any, two: Any, counts: tuple[int, ...], n_determinants: int) -> tuple[Any, Any]:
    """Return energies of any spin and symmetry in rising order, and their vectors as rows."""
    from pyscf import fci

    solver = fci.direct_spin1.FCI().set(verbose=0)
    if n_determinants > _DENSE_DETERMINANTS:
        levels, vectors = solver.kernel(one, two, len(one), counts, nroots=_N_ROOTS, tol=1e-9)
        return np.asarray(levels), np.reshape(vectors, (len(levels), -1))
    places, matrix = solver.pspace(one, two, len(one), counts, np=n_determinants)
    levels, vectors = np.linalg.eigh(matrix)
    return levels, np.ascontiguousarray(vectors[np.argsort(places)].T)


def _best_mixture(vectors: Any, misfit: Any) -> Any:
    """Return the combination of degenerate states, such as those of a Π term, that has the stored density."""
    if len(vectors) == 1:
        return vectors[0]
    starts = np.random.default_rng(0).normal(size=(4, len(vectors)))
    fits = (scipy.optimize.least_squares(lambda weights: misfit(weights @ vectors), start) for start in starts)
    weights = min(fits, key=lambda fit: fit.cost).x
    return weights @ vectors / np.linalg.norm(weights)
