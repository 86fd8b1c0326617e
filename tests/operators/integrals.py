"""Integrals as dense arrays, their exact energies by PySCF, and the ways in which programs list them."""

from functools import cache
from typing import NamedTuple
from unittest import mock

import numpy as np
from pyscf import fci, gto, scf
from pyscf.tools.fcidump import ORBSYM_MAP


class Dense(NamedTuple):
    one: np.ndarray
    two: np.ndarray
    electrons: tuple
    constant: float = 0.0

    def exact(self):
        """PySCF's solver that assumes no symmetry of the integrals, applied to every determinant."""
        size, solver = len(self.one), fci.direct_nosym
        shape = [fci.cistring.num_strings(size, count) for count in self.electrons]
        operator = solver.absorb_h1e(self.one, self.two, size, self.electrons, 0.5)
        units = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
        matrix = [solver.contract_2e(operator, unit, size, self.electrons).ravel() for unit in units]
        return np.linalg.eigvalsh(matrix)[0] + self.constant

    def header(self, settings=""):
        up, down = self.electrons
        return f"&FCI NORB={len(self.one)},NELEC={up + down},MS2={up - down},\n{settings}\n&END"

    def blocks(self, pick=lambda orders: [max(orders)], fold=8, threshold=1e-10):
        """Return the lines of two electrons, of one and of the constant. `pick` chooses among equal orders."""
        two = []
        for indices in map(tuple, np.argwhere(abs(self.two) > threshold).tolist()):
            i, j, k, m = indices
            orders = {indices, (j, i, m, k)} | ({(j, i, k, m), (i, j, m, k)} if fold == 8 else set())
            orders |= {order[2:] + order[:2] for order in orders}
            if indices == max(orders):
                lines = ([self.two[order], *np.add(order, 1)] for order in pick(sorted(orders)))
                two += ["{:.14e} {} {} {} {}".format(*line) for line in lines]
        one = [f"{self.one[i, j]:.14e} {i + 1} {j + 1} 0 0" for i, j in np.argwhere(abs(np.tril(self.one)) > threshold)]
        return two, one, [f"{self.constant:.14e} 0 0 0 0"]

    def write(self, path, settings="", **listing):
        return write(path, self.header(settings), *self.blocks(**listing))


def write(path, header, *blocks):
    path.write_text("\n".join([header, *(line for block in blocks for line in block), ""]))
    return path


@cache
def mean_field(atom, spin=0, basis="sto-3g", symmetry=False):
    with mock.patch("pyscf.scf.hf.MUTE_CHKFILE", True):
        return scf.RHF(gto.M(atom=atom, basis=basis, spin=spin, symmetry=symmetry, verbose=0)).run(conv_tol=1e-11)


def in_orbitals(field, orbitals, n_core=0):
    """Return the integrals of real or complex orbitals, of which the first `n_core` are frozen."""
    orbitals, mole, core = np.asarray(orbitals), field.mol, slice(n_core)
    one = (orbitals.conj().T @ field.get_hcore() @ orbitals).real
    two = np.einsum("abcd,ai,bj,ck,dl->ijkl", mole.intor("int2e"), *[orbitals.conj(), orbitals] * 2, optimize=True).real
    fock = one + 2 * np.einsum("ijkk", two[:, :, core, core]) - np.einsum("ikkj", two[:, core, core])
    constant, active = mole.energy_nuc() + np.trace((one + fock)[core, core]), slice(n_core, None)
    counts = tuple(count - n_core for count in mole.nelec)
    return Dense(fock[active, active], two[active, active, active, active].copy(), counts, constant)


def by_symmetry(field, n_core=0):
    """Return the integrals with the orbitals grouped by irrep, as Molpro has them, and those irreps from 1."""
    irreps = np.array(ORBSYM_MAP[field.mol.groupname])[field.get_orbsym()]
    order = n_core + np.argsort(irreps[n_core:], kind="stable")
    return in_orbitals(field, field.mo_coeff[:, [*range(n_core), *order]], n_core), irreps[order]


def orbsym(irreps, isym):
    return f"ORBSYM={','.join(map(str, irreps))},\nISYM={isym},"


def with_definite_lz(atom):
    """Return an atom's integrals in a minimal basis, with p functions of m = -1, 0 and 1."""
    field, orbitals = mean_field(atom), np.zeros((5, 5), complex)
    orbitals[:, :2], orbitals[4, 3] = field.mo_coeff[:, :2], 1
    orbitals[2:4, 2], orbitals[2:4, 4] = np.array([1, -1j]) / 2**0.5, np.array([1, 1j]) / 2**0.5
    return in_orbitals(field, orbitals)


def plane_waves(momenta, potential, electrons, period=1000):
    """Return electrons on a ring, whose momenta are conserved modulo `period`."""
    transfers = np.subtract.outer(momenta, momenta)
    is_conserved = np.add.outer(transfers, transfers) % period == 0
    return Dense(np.diag(0.37 * np.square(momenta)), is_conserved * potential(transfers)[..., None, None], electrons)
