"""Small active spaces, for molecules that one determinant describes poorly, and the Hamiltonian within them."""

from typing import Any, NamedTuple

import numpy as np

from torch_prime_sr._molecules.hartree_fock import new_solver


class Expansion(NamedTuple):
    """`Σ weight · det(up) det(down)`, in which both spins draw on the same orbitals."""

    orbitals: Any
    """`(basis, orbital)`."""
    occupied: list[Any]
    """For each spin, which orbitals each determinant has, `(determinant, electron)`."""
    weights: Any
    """`(determinant,)`, the largest first."""
    description: str


class ActiveSpace(NamedTuple):
    """Orthonormal orbitals, as columns in the basis: those that are always full, and those that share the rest."""

    mole: Any
    core: Any
    active: Any

    @property
    def counts(self) -> tuple[int, int]:
        """The active electrons of each spin."""
        return self.mole.nelec[0] - self.core.shape[1], self.mole.nelec[1] - self.core.shape[1]

    def strings(self) -> list[Any]:
        """Return each spin's sets of occupied orbitals, `(string, electron)`, in the order of a CI vector's axes."""
        from pyscf.fci import cistring

        found = (cistring.gen_occslst(range(self.active.shape[1]), count) for count in self.counts)
        return [np.asarray(each, dtype=int) for each in found]

    def integrals(self) -> tuple[Any, Any]:
        """Return the one-electron integrals in the field of the core, and the two-electron ones."""
        from pyscf import mcscf

        solver = mcscf.CASCI(new_solver(self.mole, restricted=True), self.active.shape[1], self.counts)
        orbitals = np.hstack([self.core, self.active])
        return solver.get_h1eff(orbitals)[0], solver.get_h2eff(orbitals)

    def expansion(self, orbitals: Any, occupied: list[Any], weights: Any, kind: str) -> Expansion:
        """Add the core to determinants of the active `orbitals`, and leave out the orbitals that none of them has."""
        order, n_core = np.argsort(-np.abs(weights).round(9), kind="stable"), self.core.shape[1]
        used, core = np.unique(np.hstack(occupied)), np.tile(np.arange(n_core), (len(order), 1))
        occupied = [np.hstack([core, n_core + np.searchsorted(used, each[order])]) for each in occupied]
        space = f"an active space of {sum(self.counts)} electrons in {orbitals.shape[1]} orbitals"
        name = f"{len(order)} {kind}determinants of {space}"
        return Expansion(np.hstack([self.core, orbitals[:, used]]), occupied, weights[order], name)
