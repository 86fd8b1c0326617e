"""A few determinants of Gaussian orbitals, and the ones that suit a molecule if the user has none."""

import math
import warnings
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from torch_prime_sr._molecules.elements import LAST_WITHOUT_RELATIVITY
from torch_prime_sr._molecules.hartree_fock import (
    MOST_EXACT,
    lowest_unrestricted,
    mole_of,
    named_basis,
    on_one_thread,
    solved,
    with_spins_apart,
)
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._molecules.near_degeneracy import with_near_degeneracies
from torch_prime_sr._molecules.pseudopotentials import Pseudopotential
from torch_prime_sr._molecules.single_excitations import SpinChannel, excitation_amplitudes, spins_of
from torch_prime_sr._molecules.spin_coupling import APART, spin_coupled

# Every determinant costs time. Six electrons that sit apart need so many for a pure spin.
_MOST_COUPLED = 20
_LOWER_SHARE, _SAME_ORBITAL = 0.3, 0.999
SMALLEST_WEIGHT = 0.05
"""Relative to the leading determinant's. Smaller ones are left to the network."""
MOST_DETERMINANTS = 16


@dataclass(frozen=True)
class MeanField:
    """`Σ weight · det(up) det(down)`. The lists have an entry for each spin."""

    mole: Any
    orbitals: list[Any]
    """`(basis, orbital)`."""
    occupied: list[Any]
    """Which orbitals each determinant has, `(determinant, electron)`."""
    weights: Any
    """`(determinant,)`, the largest first."""
    highest_level: float
    """The energy of the loosest electron, in Hartree."""
    hartree_fock_energy: float
    description: str

    @property
    def is_restricted(self) -> bool:
        """Whether it is one determinant of a pure spin."""
        return len(self.weights) == 1 and bool((_overlaps(self.mole, *self.orbitals) > _SAME_ORBITAL).all())

    @classmethod
    def single(cls, mole: Any, orbitals: list[Any], highest_level: float, energy: float, name: str) -> "MeanField":
        """Return one determinant of these orbitals. If the spins sit apart, add the one with the spins swapped."""
        up, down = (np.arange(each.shape[1]) for each in orbitals)
        if len(up) != len(down) or (_overlaps(mole, *orbitals) > _SAME_ORBITAL).all():
            return cls(mole, orbitals, [up[None], down[None]], np.ones(1), highest_level, energy, name)
        # One such determinant is half triplet. With its partner it has only even spins.
        both, occupied = np.hstack(orbitals), np.stack([up, len(up) + down])
        return cls(mole, [both, both], [occupied, occupied[::-1]], np.ones(2), highest_level, energy, name)


# A scan builds each of its points more than once.
@lru_cache(maxsize=4)
@on_one_thread()
def default_mean_field(molecule: Molecule, level: int, most: int | None = None, keeps_spin: bool = False) -> MeanField:
    """Return Hartree-Fock's determinant, or a small active space's where that is a poor start.

    An active space has at `most` so many determinants. A `level` above zero gives that single excitation of the
    Hartree-Fock determinant. With `keeps_spin`, only the singlets of a closed shell are counted.
    """
    solver, restricted = _hartree_fock(molecule, level > 0 or molecule.charge < 0)
    both = solver.to_uhf() if restricted else solver
    mole, energy, spins = solver.mol, float(solver.e_tot), spins_of(both)
    name, occupied = f"{'restricted' if restricted else 'unrestricted'} Hartree-Fock", [each.occupied for each in spins]
    if level:
        are_singlets = keeps_spin and restricted and not mole.spin
        return _excited(mole, spins, level, are_singlets, energy, f"single excitations of {name}")
    highest, found = max(each.levels.max(initial=-np.inf) for each in spins), None
    n_split = 0 if restricted else int((_overlaps(mole, *occupied) < APART).sum())
    # Orthogonal orbitals need few determinants for one broken pair, and very many for several.
    if molecule.n_down and most != 1 and n_split <= 1:
        found = with_near_degeneracies(both, n_split, most)
    if n_split and found is None:
        found = spin_coupled(mole, occupied[0], occupied[1], most or _MOST_COUPLED)
    if found is None and n_split > 1 and most != 1:
        needed = math.comb(2 * n_split + mole.spin, n_split)
        warnings.warn(
            f"{n_split} pairs of electrons sit apart, so the start is a mixture of spins. A pure spin needs "
            f"n_determinants {needed}.",
            stacklevel=4,
        )
    if found is None:
        return MeanField.single(mole, occupied, highest, energy, name)
    return MeanField(mole, [found.orbitals] * 2, found.occupied, found.weights, highest, energy, found.description)


def hartree_fock_energy(molecule: Molecule) -> float:
    return float(_hartree_fock(molecule, molecule.charge < 0)[0].e_tot)


@lru_cache(maxsize=4)
@on_one_thread()
def _hartree_fock(molecule: Molecule, diffuse: bool) -> tuple[Any, bool]:
    """Search a small basis for the lowest unrestricted solution, and refine it in a triple-zeta one.

    Return the solver, and whether it is restricted. It is, unless the spins really sit apart, as in a stretched bond.
    """
    rough = with_spins_apart(_rough(molecule, diffuse))
    restricted = bool((_overlaps(rough.mol, *(each.occupied for each in spins_of(rough))) > APART).all())
    mole = mole_of(molecule, partial(_basis, "pc-2", "ccecp-cc-pvtz", 2, diffuse))
    guess = _projected(rough, mole)
    solver = solved(mole, guess.sum(0) if restricted and not mole.spin else guess, restricted)
    if not solver.converged:
        solver = solver.newton().run(solver.mo_coeff, solver.mo_occ)
    if not solver.converged:
        warnings.warn("Hartree-Fock did not converge, so training starts from rough orbitals.", stacklevel=5)
    return solver.reset(), restricted


def lowest_in(molecule: Molecule, name: str, diffuse: bool) -> Any:
    """Return the lowest unrestricted solution in a basis. In a large one, the search itself would take many minutes."""
    mole = mole_of(molecule, basis := partial(named_basis, name, diffuse))
    if mole.nao <= MOST_EXACT:
        return lowest_unrestricted(molecule, basis)
    return solved(mole, _projected(_rough(molecule, diffuse), mole))


def _rough(molecule: Molecule, diffuse: bool) -> Any:
    return lowest_unrestricted(molecule, partial(_basis, "def2-svp", "ccecp-cc-pvdz", 1, diffuse))


def _projected(solver: Any, mole: Any) -> Any:
    from pyscf import scf

    return np.array(scf.addons.project_dm_nr2nr(solver.mol, solver.make_rdm1(), mole))


def _basis(
    name: str, for_ccecp: str, highest: int, diffuse: bool, symbol: str, core: Pseudopotential | None
) -> list[Any]:
    """Return shells up to the momentum `highest`, or one less on hydrogen. Occupied ones always stay."""
    from pyscf.data.elements import charge

    if charge(symbol) > LAST_WITHOUT_RELATIVITY:
        name = name.replace("pc-2", "def2-tzvp")  # The first ends at krypton.
    elif core and core.name == "ccecp":
        name = for_ccecp
    shells = named_basis(name, diffuse, symbol, core)
    highest = 2 if charge(symbol) > 20 else highest - (charge(symbol) <= 2 and not diffuse)
    return [shell for shell in shells if shell[0] <= highest]


def _overlaps(mole: Any, up: Any, down: Any) -> Any:
    """Return the overlap of each spin-down orbital with its partner of spin up."""
    return np.linalg.svd(up.T @ mole.intor("int1e_ovlp") @ down, compute_uv=False)


def _excited(
    mole: Any, spins: list[SpinChannel], level: int, are_singlets: bool, energy: float, name: str
) -> MeanField:
    """Write an excitation in its natural transition orbitals, in which it is a short sum of determinants."""
    gap, turns = excitation_amplitudes(mole, spins, level, _LOWER_SHARE, are_singlets)
    orbitals, terms = [], []
    for spin, (each, turn) in enumerate(zip(spins, turns, strict=True)):
        holes, sizes, particles = np.linalg.svd(turn)
        orbitals.append(np.hstack([each.occupied @ holes, each.empty @ particles[: len(sizes)].T]))
        for hole, size in enumerate(sizes):
            occupied = [np.arange(len(other.levels)) for other in spins]
            occupied[spin][hole] += len(holes)
            terms.append((size, occupied))
    terms.sort(key=lambda term: -term[0])
    terms = [term for term in terms[:MOST_DETERMINANTS] if term[0] > SMALLEST_WEIGHT * terms[0][0]]
    highest = max(each.levels.max(initial=-np.inf) for each in spins) + gap
    by_spin = [np.stack([occupied[spin] for _, occupied in terms]) for spin in range(2)]
    return MeanField(mole, orbitals, by_spin, np.array([size for size, _ in terms]), highest, energy, name)
