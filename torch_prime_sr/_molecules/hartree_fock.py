"""The lowest unrestricted Hartree-Fock determinant that PySCF can be led to. PySCF is imported on first use."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import zip_longest
from typing import Any

import numpy as np
import scipy.linalg

from torch_prime_sr._molecules.electron_start import home_atoms
from torch_prime_sr._molecules.elements import atomic_number
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._molecules.pseudopotentials import Pseudopotential
from torch_prime_sr._molecules.single_excitations import diffuse_shells

Atom = tuple[str, Any, Pseudopotential | None]
Basis = Callable[[str, Pseudopotential | None], list[Any]]
"""From an element and its core to its shells, in PySCF's form."""

_MOST_RESTARTS, _SAME_ENERGY = 3, 1e-4
# Beyond this many functions the exact repulsion integrals take minutes, and fitted ones change little.
MOST_EXACT = 120


@contextmanager
def on_one_thread() -> Iterator[None]:
    """Keep PySCF's sums repeatable, and with them the way that degenerate orbitals point."""
    from pyscf import lib

    with lib.with_omp_threads(1):
        yield


def named_basis(name: str, diffuse: bool, symbol: str, core: Pseudopotential | None) -> list[Any]:
    """Be a `Basis`, once the first two arguments are given."""
    from pyscf import gto
    from pyscf.lib.exceptions import BasisNotFoundError

    # A basis is contracted for one potential. Uncontracted, it suits any.
    suits = core is None or name.startswith(core.name)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Basis may be available")
            shells: list[Any] = gto.format_basis({symbol: name if suits else f"unc-{name}"})[symbol]
    except (BasisNotFoundError, KeyError) as error:
        raise ValueError(f"PySCF has no basis {name!r} for these atoms. Use one such as 'def2-svp'.") from error
    return shells + diffuse_shells(shells) if diffuse else shells


def lowest_unrestricted(molecule: Molecule, basis: Basis) -> Any:
    """Return PySCF's solver, which may not have converged."""
    mole = mole_of(molecule, basis)
    # Iterations do not carry an electron over a wide gap, so the guess decides which fragment holds a charge.
    guesses: list[Any] = [_separate_atoms(molecule, basis)] if mole.natm > 1 else []
    # Hartree-Fock ranks the places of an extra electron worse than measured affinities do.
    if not guesses or molecule.charge >= 0:
        guesses.append(None)
    return min((_stable(solved(mole, guess)) for guess in guesses), key=lambda each: each.e_tot)


def mole_of(molecule: Molecule, basis: Basis) -> Any:
    return _mole(_atoms(molecule), molecule.n_up, molecule.n_down, basis)


def _atoms(molecule: Molecule) -> list[Atom]:
    return list(zip_longest(molecule.symbols, molecule.positions.tolist(), molecule.pseudopotentials))


def _mole(atoms: list[Atom], n_up: int, n_down: int, basis: Basis) -> Any:
    from pyscf import gto

    charge = sum(atomic_number(symbol) - (core.n_core if core else 0) for symbol, _, core in atoms) - n_up - n_down
    labelled = {f"{atom[0]}{index}": atom for index, atom in enumerate(atoms)}
    mole = gto.M(
        atom=[(label, position) for label, (_, position, _) in labelled.items()],
        basis={label: basis(symbol, core) for label, (symbol, _, core) in labelled.items()},
        ecp={label: core.as_table() for label, (_, _, core) in labelled.items() if core},
        **{"unit": "Bohr", "charge": charge, "spin": n_up - n_down, "verbose": 0},
    )
    if mole.nao < max(n_up, n_down):
        raise ValueError(
            f"The basis has {mole.nao} orbitals, too few for {max(n_up, n_down)} electrons of one spin. "
            "Use a larger one, such as 'def2-tzvp'."
        )
    return mole


def new_solver(mole: Any, restricted: bool = False) -> Any:
    """Return a Hartree-Fock solver that writes no file."""
    from pyscf import df, scf

    solver: Any = scf.RHF(mole) if restricted else scf.UHF(mole)
    solver.chkfile = None
    return solver.density_fit(df.aug_etb(mole, 2.3)) if mole.nao > MOST_EXACT and mole.nelectron > 1 else solver


def solved(mole: Any, guess: Any = None, restricted: bool = False) -> Any:
    solver = new_solver(mole, restricted)
    solver.kernel(guess)
    return solver


def _stable(solver: Any) -> Any:
    """Go downhill from a saddle. A stretched bond has a lower solution with the spins apart, for example."""
    mole = solver.mol
    # The analysis rotates occupied orbitals into empty ones, and fails where a spin lacks either.
    if all(0 < count < mole.nao for count in mole.nelec):
        for _ in range(_MOST_RESTARTS):
            orbitals, _, stable, _ = solver.stability(return_status=True)
            if stable:
                break
            solver.kernel(solver.make_rdm1(orbitals, solver.mo_occ))
    return solver


def with_spins_apart(solver: Any) -> Any:
    """Return the lower of a solution and one that begins with the last pair split over two orbitals.

    The analysis of stability can miss that direction if the two spins' orbitals are the same, as in singlet carbon.
    """
    mole, orbitals = solver.mol, np.array(solver.mo_coeff)
    n_up, n_down = mole.nelec
    # In an anion, the split would let an electron leave, which only correlation binds.
    if not (n_down and n_up < mole.nao) or mole.charge < 0:
        return solver
    orbitals[1][:, n_down - 1] = (orbitals[0][:, n_down - 1] + 3 * orbitals[0][:, n_up]) / 10**0.5
    other = solved(mole, np.array(solver.make_rdm1(orbitals, solver.mo_occ)))
    return _stable(other) if other.converged and other.e_tot < solver.e_tot - _SAME_ENERGY else solver


def localising_rotation(mole: Any, orbitals: Any) -> Any:
    """Return the rotation after which each of these orthonormal orbitals sits on few atoms.

    Their determinant stays the same. A core orbital that two atoms share with opposite signs is much harder to fit.
    """
    from pyscf import lo

    if mole.natm == 1 or orbitals.shape[1] < 2:
        return np.eye(orbitals.shape[1])
    # Given no start, PySCF projects on atomic orbitals, which fails for some pseudopotentials.
    return orbitals.T @ mole.intor("int1e_ovlp") @ lo.Boys(mole, orbitals).kernel(lo.cholesky_mos(orbitals))


def _separate_atoms(molecule: Molecule, basis: Basis) -> Any:
    """Return both spins' density matrices, `(2, orbital, orbital)`, of atoms that each hold their own electrons."""
    homes, blocks = home_atoms(molecule), []
    for atom, (symbol, _, core) in enumerate(_atoms(molecule)):
        counts = homes[: molecule.n_up].count(atom), homes[molecule.n_up :].count(atom)
        alone = [(symbol, (0, 0, 0), core)]
        size = _mole(alone, 1, 0, basis).nao
        if 0 < max(counts) <= size:
            densities = solved(_mole(alone, max(counts), min(counts), basis)).make_rdm1()
            blocks.append(densities if counts[0] >= counts[1] else densities[::-1])
        else:
            blocks.append(np.zeros((2, size, size)))
    return np.stack([scipy.linalg.block_diag(*spin) for spin in zip(*blocks, strict=True)])
