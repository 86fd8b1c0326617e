"""What pretraining fits a network to."""

import warnings

import numpy as np
import torch
from torch import Tensor, nn

from torch_prime_sr._molecules.hartree_fock import localising_rotation
from torch_prime_sr._molecules.mean_field import lowest_in
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._molecules.single_excitations import excited_orbitals, spins_of

# An anion's last orbital may not be bound at all.
_SLOWEST_DECAY = 0.5


class HartreeFock(nn.Module):
    """The lowest unrestricted determinant, as a wavefunction that can be sampled."""

    def __init__(self, molecule: Molecule, basis: str, level: int = 0) -> None:
        super().__init__()
        solver = lowest_in(molecule, basis, level > 0)
        self._mole = solver.mol
        if not solver.converged:
            warnings.warn("Hartree-Fock did not converge, so pretraining starts from rough orbitals.", stacklevel=3)
        spins = spins_of(solver)
        occupied = (
            excited_orbitals(self._mole, spins, level) if level else [(each.occupied, each.levels) for each in spins]
        )
        turned = [(each, levels, localising_rotation(self._mole, each)) for each, levels in occupied]
        self._occupied = [orbitals @ rotation for orbitals, _, rotation in turned]
        self._levels = np.concatenate([levels @ rotation**2 for _, levels, rotation in turned])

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
