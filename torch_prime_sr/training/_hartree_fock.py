"""The lowest unrestricted Hartree-Fock determinant that PySCF can be led to. PySCF is imported on first use."""

import warnings
from itertools import zip_longest
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor, nn

from torch_prime_sr._geometry.elements import atomic_number
from torch_prime_sr._geometry.molecule import Molecule
from torch_prime_sr._geometry.pseudopotentials import Pseudopotential
from torch_prime_sr.samplers._electron_start import home_atoms
from torch_prime_sr.training._single_excitations import Orbitals, diffuse_shells, excited_orbitals

Atom = tuple[str, Any, Pseudopotential | None]

_MOST_RESTARTS = 3
# An anion's last orbital may not be bound at all.
_SLOWEST_DECAY = 0.5


class HartreeFock(nn.Module):
    """The determinant, as a wavefunction that can be sampled."""

    def __init__(self, molecule: Molecule, basis: str, level: int = 0) -> None:
        super().__init__()
        atoms = list(zip_longest(molecule.symbols, molecule.positions.tolist(), molecule.pseudopotentials))
        self._mole = _mole(atoms, molecule.n_up, molecule.n_down, basis, diffuse=level > 0)
        # Iterations do not carry an electron over a wide gap, so the guess decides which fragment holds a charge.
        guesses: list[Any] = [_separate_atoms(atoms, molecule, basis, level > 0)] if len(atoms) > 1 else []
        # Hartree-Fock ranks the places of an extra electron worse than measured affinities do.
        if not guesses or molecule.charge >= 0:
            guesses.append(None)
        solvers = [_stable(_solved(self._mole, guess)) for guess in guesses]
        solver = min(solvers, key=lambda each: each.e_tot)
        if not solver.converged:
            warnings.warn("Hartree-Fock did not converge, so pretraining starts from rough orbitals.", stacklevel=3)
        by_spin = zip(solver.mo_coeff, solver.mo_energy, solver.mo_occ > 0, strict=True)
        spins = [Orbitals(c[:, kept], c[:, ~kept], e[kept], e[~kept]) for c, e, kept in by_spin]
        occupied = (
            excited_orbitals(self._mole, spins, level) if level else [(each.occupied, each.levels) for each in spins]
        )
        localised = [_localised(self._mole, *each) for each in occupied]
        self._occupied = [orbitals for orbitals, _ in localised]
        self._levels = np.concatenate([levels for _, levels in localised])

    def decays(self) -> Tensor:
        """Return each orbital's rate of decay `√(−2ε)`, `(n_electrons,)`, in inverse Bohr."""
        return torch.from_numpy(np.sqrt(np.maximum(-2 * self._levels, _SLOWEST_DECAY**2)))

    def populations(self) -> Tensor:
        """Return each atom's share of each orbital after Mulliken, `(n_atoms, n_electrons)`."""
        orbitals = np.concatenate(self._occupied, axis=1)
        shares = orbitals * (self._mole.intor("int1e_ovlp") @ orbitals)
        return torch.from_numpy(
            np.stack([shares[start:stop].sum(0) for *_, start, stop in self._mole.aoslice_by_atom()])
        )

    def matrices(self, electrons: Tensor) -> Tensor:
        """Return the block-diagonal Slater matrices, `(n, electron, orbital)`."""
        values = self._mole.eval_gto("GTOval_sph", electrons.reshape(-1, 3).numpy()).reshape(*electrons.shape[:2], -1)
        matrices = electrons.new_zeros(len(electrons), electrons.shape[1], electrons.shape[1])
        n_up = self._occupied[0].shape[1]
        for spin, orbitals in zip((slice(0, n_up), slice(n_up, None)), self._occupied, strict=True):
            matrices[:, spin, spin] = torch.from_numpy(values[:, spin]) @ torch.from_numpy(orbitals)
        return matrices

    def forward(self, electrons: Tensor) -> Tensor:
        log_psi: Tensor = torch.linalg.slogdet(self.matrices(electrons)).logabsdet
        return log_psi


def _mole(atoms: list[Atom], n_up: int, n_down: int, basis: str, diffuse: bool) -> Any:
    from pyscf import gto
    from pyscf.lib.exceptions import BasisNotFoundError

    charge = sum(atomic_number(symbol) - (core.n_core if core else 0) for symbol, _, core in atoms) - n_up - n_down
    labelled = {f"{atom[0]}{index}": atom for index, atom in enumerate(atoms)}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Basis may be available")
            # A basis is contracted for one potential. Uncontracted, it suits any.
            shells = gto.format_basis({label: f"unc-{basis}" if atom[2] else basis for label, atom in labelled.items()})
            mole = gto.M(
                atom=[(label, position) for label, (_, position, _) in labelled.items()],
                basis={label: own + diffuse_shells(own) if diffuse else own for label, own in shells.items()},
                ecp={label: core.as_table() for label, (_, _, core) in labelled.items() if core},
                **{"unit": "Bohr", "charge": charge, "spin": n_up - n_down, "verbose": 0},
            )
    except (BasisNotFoundError, KeyError) as error:
        raise ValueError(f"PySCF has no basis {basis!r} for these atoms. Use one such as 'def2-svp'.") from error
    if mole.nao < max(n_up, n_down):
        raise ValueError(
            f"The basis {basis!r} has {mole.nao} orbitals, too few for {max(n_up, n_down)} electrons of one spin. "
            "Use a larger one, such as 'def2-tzvp'."
        )
    return mole


def _solved(mole: Any, guess: Any = None) -> Any:
    from pyscf import scf

    solver: Any = scf.UHF(mole)
    solver.chkfile = None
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


def _localised(mole: Any, occupied: Any, levels: Any) -> tuple[Any, Any]:
    """Return one spin's occupied orbitals, mixed so that each sits on few atoms, and their mean energies.

    The determinant stays the same. A core orbital that two atoms share with opposite signs is much harder to fit.
    """
    from pyscf import lo

    if mole.natm == 1 or len(levels) < 2:
        return occupied, levels
    mixed = lo.Boys(mole, lo.cholesky_mos(occupied)).kernel()
    return mixed, levels @ (occupied.T @ mole.intor("int1e_ovlp") @ mixed) ** 2


def _separate_atoms(atoms: list[Atom], molecule: Molecule, basis: str, diffuse: bool) -> Any:
    """Return both spins' density matrices, `(2, orbital, orbital)`, of atoms that each hold their own electrons."""
    homes, blocks = home_atoms(molecule), []
    for atom, (symbol, _, core) in enumerate(atoms):
        counts = homes[: molecule.n_up].count(atom), homes[molecule.n_up :].count(atom)
        alone = [(symbol, (0, 0, 0), core)]
        size = _mole(alone, 1, 0, basis, diffuse).nao
        if 0 < max(counts) <= size:
            densities = _solved(_mole(alone, max(counts), min(counts), basis, diffuse)).make_rdm1()
            blocks.append(densities if counts[0] >= counts[1] else densities[::-1])
        else:
            blocks.append(np.zeros((2, size, size)))
    return np.stack([scipy.linalg.block_diag(*spin) for spin in zip(*blocks, strict=True)])
