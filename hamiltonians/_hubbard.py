"""Particles that hop on a lattice: the Hubbard, t-J and Bose-Hubbard models."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_prime_sr._input import checks
from torch_prime_sr._lattices.hopping import Twist, checked_twist, hop_amplitudes, hopping_matrix
from torch_prime_sr._lattices.lattice import Lattice, checked_lattice, sublattice
from torch_prime_sr._lattices.mean_field import MeanField
from torch_prime_sr.hamiltonians._fermion import FermionHamiltonian
from torch_prime_sr.hamiltonians._references import Reference, published_hubbard_energy
from torch_prime_sr.operators import Operator, number, sx, sy, sz
from torch_prime_sr.operators._polynomials import Term
from torch_prime_sr.spaces import Bosons, Fermions

# In units of the hopping: an interaction whose mean field has the t-J model's order, but is not yet an insulator's.
_MODERATE = 4.0


def _hops(
    lattice: Lattice, hopping: float, twist: tuple[float, ...], n_species: int, hopping2: float = 0.0
) -> list[Term]:
    amplitudes = hop_amplitudes(lattice, hopping, twist, hopping2)
    return [
        (amplitude, "+-", (end + offset, start + offset))
        for offset in range(0, n_species * lattice.n_sites, lattice.n_sites)
        for amplitude, (end, start) in amplitudes
    ]


def _checked_hopping2(lattice: Lattice, hopping2: float) -> float:
    if (hopping2 := checks.finite("hopping2", hopping2)) and not lattice.next_bonds:
        raise ValueError(
            "hopping2 needs next-nearest neighbours, and this lattice has none. Use a larger lattice, or give "
            "next_bonds to one of your own."
        )
    return hopping2


class Hubbard(FermionHamiltonian):
    """The Hubbard model, `H = −t Σ (c†ᵢ cⱼ + h.c.) + U Σ nᵢ↑ nᵢ↓`, summed over bonds and spins, and over sites.

    Site `i` has the modes `i` for spin up and `n_sites + i` for spin down.

    Args:
        lattice: The sites and bonds.
        interaction: The on-site interaction `U`. Positive is repulsive.
        n_up: The number of electrons with spin up.
        n_down: The number with spin down.
        hopping: The hopping amplitude `t`.
        twist: Twisted boundary conditions: the phase that a particle gains on its way around each axis, in radians.
        hopping2: The amplitude `t′` between next-nearest neighbours, which adds `−t′ Σ (c†ᵢ cⱼ + h.c.)` over them.

    Example:
        >>> round(Hubbard(Lattice.chain(2), interaction=3.0, n_up=1, n_down=1).ground_state_energy(), 6)
        -1.0
    """

    lattice: Lattice
    hopping2 = 0.0  # Serves older pickles.

    def __init__(
        self,
        lattice: Lattice,
        interaction: float,
        n_up: int,
        n_down: int,
        hopping: float = 1.0,
        *,
        twist: Twist = None,
        hopping2: float = 0.0,
    ) -> None:
        self.lattice, n_sites = lattice, checked_lattice(lattice).n_sites
        self.interaction = checks.finite("interaction", interaction)
        self.hopping, self.twist = checks.finite("hopping", hopping), checked_twist(lattice, twist)
        self.hopping2 = _checked_hopping2(lattice, hopping2)
        self.n_up, self.n_down = Fermions(n_sites, n_up, checks.integer("n_down", n_down, 0)).totals
        repulsion = [(self.interaction, "nn", (site, n_sites + site)) for site in range(n_sites)]
        super().__init__(
            2 * n_sites,
            [*_hops(lattice, self.hopping, self.twist, 2, self.hopping2), *repulsion],
            (self.n_up, self.n_down),
        )

    @property
    def mean_field(self) -> MeanField:
        matrix = hopping_matrix(self.lattice, self.hopping, self.twist, self.hopping2)
        return MeanField(matrix, self.interaction, self.n_particles, sublattice(self.lattice))

    def mean_field_orbitals(self, interaction: float | None = None) -> list[Tensor]:
        """Return the occupied orbitals of each spin, `(n_sites, count)`, by unrestricted Hartree-Fock.

        The result is the best of several starting guesses: Néel order, and random densities from torch's generator.
        `interaction` replaces the model's `U`. A weak one mostly just picks among the free orbitals of an open shell.
        """
        strength = self.interaction if interaction is None else checks.finite("interaction", interaction)
        return replace(self.mean_field, interaction=strength).orbitals()

    def _known_energy(self) -> Reference | None:
        if self.interaction == 0 or 0 in self.n_particles:
            levels = torch.linalg.eigvalsh(self.mean_field.matrix)
            return Reference(sum(float(levels[:count].sum()) for count in self.n_particles), "exact; free fermions")
        return (
            None
            if self.twist or self.hopping2
            else published_hubbard_energy(self.lattice, self.hopping, self.interaction, self.n_particles)
        )


class TJ(Operator):
    """The t-J model, `H = −t Σ (c†ᵢ cⱼ + h.c.) + J Σ (Sᵢ·Sⱼ − nᵢ nⱼ / 4)` over bonds, without double occupancy.

    `exchange` is `J`, and the other arguments are those of `Hubbard`. `hopping2` adds no exchange of its own.
    """

    lattice: Lattice
    hopping2 = 0.0  # Serves older pickles.
    _states_basis = True

    def __init__(
        self,
        lattice: Lattice,
        exchange: float,
        n_up: int,
        n_down: int,
        hopping: float = 1.0,
        *,
        twist: Twist = None,
        hopping2: float = 0.0,
    ) -> None:
        space = Fermions(
            checked_lattice(lattice).n_sites, n_up, checks.integer("n_down", n_down, 0), double_occupancy=False
        )
        self.lattice, self.exchange = lattice, checks.finite("exchange", exchange)
        self.hopping, self.twist = checks.finite("hopping", hopping), checked_twist(lattice, twist)
        self.hopping2 = _checked_hopping2(lattice, hopping2)
        total = Operator(space, _hops(lattice, self.hopping, self.twist, 2, self.hopping2))
        for i, j in lattice.bonds:
            spins = sum(s(space, i) * s(space, j) for s in (sx, sy, sz))
            total += self.exchange * (spins - number(space, i) * number(space, j) / 4)
        super().__init__(space, total.terms)

    @property
    def mean_field(self) -> MeanField:
        matrix = hopping_matrix(self.lattice, self.hopping, self.twist, self.hopping2)
        return MeanField(matrix, _MODERATE * abs(self.hopping), self.space.totals, sublattice(self.lattice))


class BoseHubbard(Operator):
    """The Bose-Hubbard model, `H = −t Σ (b†ᵢ bⱼ + h.c.) + (U / 2) Σ nᵢ (nᵢ − 1)`, summed over bonds and over sites.

    `n_particles` and `max_occupation` are as for `Bosons`, and the other arguments are as for `Hubbard`.
    """

    lattice: Lattice
    _states_basis = True

    def __init__(
        self,
        lattice: Lattice,
        interaction: float,
        n_particles: int,
        max_occupation: int | None = None,
        hopping: float = 1.0,
        *,
        twist: Twist = None,
    ) -> None:
        space = Bosons(checked_lattice(lattice).n_sites, n_particles, max_occupation)
        self.lattice, self.interaction = lattice, checks.finite("interaction", interaction)
        self.hopping, self.twist = checks.finite("hopping", hopping), checked_twist(lattice, twist)
        repulsion = [(self.interaction / 2, "++--", (site,) * 4) for site in range(lattice.n_sites)]
        super().__init__(space, [*_hops(lattice, self.hopping, self.twist, 1), *repulsion])
