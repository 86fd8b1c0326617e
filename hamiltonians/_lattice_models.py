"""The transverse-field Ising model and the Heisenberg model."""

import math
from typing import Literal

from torch_prime_sr._input import checks
from torch_prime_sr._lattices.hopping import Twist, bond_phases, checked_twist
from torch_prime_sr._lattices.lattice import Lattice, checked_lattice, sublattice
from torch_prime_sr.hamiltonians._pauli import PauliHamiltonian
from torch_prime_sr.hamiltonians._references import Reference, published_lattice_energy
from torch_prime_sr.operators._polynomials import Term
from torch_prime_sr.spaces import Spins


class TransverseFieldIsing(PauliHamiltonian):
    """The transverse-field Ising model, `H = −J Σ σᶻσᶻ − h Σ σˣ`, summed over bonds and sites, in Pauli matrices.

    For a negative field the basis is rotated to make it positive. The spectrum stays, and the ground state is positive.

    Args:
        lattice: The sites and bonds.
        field: The transverse field `h`.
        coupling: The Ising coupling `J`. Positive is ferromagnetic.

    Example:
        >>> round(TransverseFieldIsing(Lattice.chain(10), field=1.0).ground_state_energy(), 6)
        -12.784906
    """

    lattice: Lattice

    def __init__(self, lattice: Lattice, field: float = 1.0, coupling: float = 1.0) -> None:
        self.lattice = checked_lattice(lattice)
        self.field = checks.finite("field", field)
        self.coupling = checks.finite("coupling", coupling)
        sites = range(lattice.n_sites)
        terms: list[Term] = [(-self.coupling, "ZZ", bond) for bond in lattice.bonds]
        terms += [(-self.field, "X", (site,)) for site in sites]
        super().__init__(lattice.n_sites, terms, None, rotated_sites=sites if self.field < 0 else ())

    def _known_energy(self) -> Reference | None:
        # An odd antiferromagnetic ring is frustrated, and has another formula.
        unfrustrated = self.coupling >= 0 or self.n_sites % 2 == 0
        if self.n_sites >= 3 and unfrustrated and self.lattice == Lattice.chain(self.n_sites):
            return Reference(_ring_energy(self.n_sites, abs(self.field), abs(self.coupling)), "exact; closed form")
        return published_lattice_energy("ising", self.lattice, self.coupling, abs(self.field))


class Heisenberg(PauliHamiltonian):
    """The Heisenberg or XXZ model, `H = J Σ (σˣσˣ + σʸσʸ + Δ σᶻσᶻ)` over bonds, plus `J₂` likewise over next bonds.

    Unless `spin` is given, `σ` are Pauli matrices, so energies are four times those written in spin-½ operators.

    Args:
        lattice: The sites and bonds.
        coupling: The exchange coupling `J`. Positive is antiferromagnetic.
        j2: The coupling `J₂` between next-nearest neighbours.
        sign_rule: Whether to rotate one sublattice (Marshall's rule), which makes the ground state positive for a
            positive `J` and any `Δ`. `"auto"` does so for such a `J` on a bipartite lattice.
        magnetization: The sector `2 ΣSᶻ`, or None for all. `"auto"` is the smallest magnetisation if a theorem puts the
            ground state there, and otherwise None. No theorem covers a twist, or frustration with an anisotropy.
        delta: The anisotropy `Δ`. 1 is the isotropic model, and 0 is the XY model.
        spin: The spin quantum number `S` of each site. If it is given, `σ` stands for the spin operators.
        twist: Twisted boundary conditions: the angle, in radians, by which spins turn about z around each axis.

    Example:
        >>> round(Heisenberg(Lattice.chain(4)).ground_state_energy(), 6)
        -8.0
    """

    lattice: Lattice
    # Serves the pickles of version 0.1, which had no anisotropy.
    delta = 1.0

    def __init__(
        self,
        lattice: Lattice,
        coupling: float = 1.0,
        j2: float = 0.0,
        sign_rule: bool | Literal["auto"] = "auto",
        magnetization: int | Literal["auto"] | None = "auto",
        delta: float = 1.0,
        *,
        spin: float | None = None,
        twist: Twist = None,
    ) -> None:
        self.lattice, self.twist = checked_lattice(lattice), checked_twist(lattice, twist)
        self._spin, self.in_spin_operators = Spins(1, 0.5 if spin is None else spin).spin, spin is not None
        self.coupling = checks.finite("coupling", coupling)
        self.j2 = checks.finite("j2", j2)
        self.delta = checks.finite("delta", delta)
        if self.j2 and not lattice.next_bonds:
            raise ValueError("j2 needs next-nearest neighbours, and this lattice has none. Give it next_bonds.")
        if sign_rule not in (True, False, "auto"):
            raise ValueError(f"sign_rule must be True, False or 'auto', got {sign_rule!r}.")
        half = sublattice(lattice)
        self.sign_rule = self.coupling > 0 and half is not None if sign_rule == "auto" else bool(sign_rule)
        if self.sign_rule and half is None:
            raise ValueError("The sign rule needs a bipartite lattice, and this one has an odd loop. Use 'auto'.")
        if magnetization == "auto":
            smallest = Spins(lattice.n_sites, self._spin).least_polarised.magnetization
            magnetization = smallest if self._is_unpolarised(half) else None
            self._has_open_sector = magnetization is None
        shells = (self.coupling, lattice.bonds), (self.j2, lattice.next_bonds if self.j2 else ())
        terms: list[Term] = []
        for value, bonds in shells:
            for bond, phase in zip(bonds, bond_phases(lattice, bonds, self.twist), strict=True):
                axes = {"XX": phase.real, "YY": phase.real, "ZZ": self.delta, "XY": phase.imag, "YX": -phase.imag}
                terms += [
                    (value * each / (1 if spin is None else 4), name, bond) for name, each in axes.items() if each
                ]
        super().__init__(lattice.n_sites, terms, magnetization, rotated_sites=half if self.sign_rule and half else ())

    def _is_unpolarised(self, half: frozenset[int] | None) -> bool:
        """Return whether a theorem puts a ground state in the sector of the smallest magnetisation."""
        if self.twist:
            return False
        if self.delta == 1:
            # Every multiplet has a member there. A ferromagnet's is sampled better by single flips.
            return max(self.coupling, self.j2) > 0
        if half is None or self.j2 or self.coupling * self.delta <= -abs(self.coupling):
            return False
        # With the spins quantised along x, no off-diagonal element is positive. By Perron and Frobenius no level then
        # crosses the ground state as |Δ| varies on either side of 1. So an easy plane has the XY model's smallest
        # magnetisation, and an easy axis has that of the Néel state.
        excess = abs(2 * len(half) - self.lattice.n_sites)
        return excess <= 1 if abs(self.delta) <= 1 else 2 * self._spin * excess <= 1

    def _known_energy(self) -> Reference | None:
        known = None if self.twist or self._spin != 0.5 else self._in_pauli_matrices()
        return known and Reference(known.energy / (4 if self.in_spin_operators else 1), known.source)

    def _in_pauli_matrices(self) -> Reference | None:
        # Aligned spins give each bond its least energy. Without anisotropy, every sector has a state that is as low.
        if all(each * self.delta <= -abs(each) for each in (self.coupling, self.j2)) and (
            self.delta == 1 or self.magnetization in (None, self.n_sites, -self.n_sites)
        ):
            aligned = self.coupling * len(self.lattice.bonds) + self.j2 * len(self.lattice.next_bonds)
            return Reference(self.delta * aligned, "exact; closed form")
        if self.magnetization not in (None, 0):
            return None
        is_even_ring = self.n_sites >= 4 and self.n_sites % 2 == 0 and self.lattice == Lattice.chain(self.n_sites)
        if self.delta == self.j2 == 0 and is_even_ring:
            # Free fermions at half filling.
            return Reference(-4 * abs(self.coupling) / math.sin(math.pi / self.n_sites), "exact; closed form")
        if self.delta != 1:
            return None
        return published_lattice_energy("heisenberg", self.lattice, self.coupling, self.j2)


def _ring_energy(n_sites: int, field: float, coupling: float) -> float:
    """Return the Ising ring's ground-state energy: free fermions at antiperiodic momenta."""
    momenta = (math.pi * (2 * index + 1) / n_sites for index in range(n_sites))
    return -math.fsum(math.hypot(field - coupling * math.cos(k), coupling * math.sin(k)) for k in momenta)
