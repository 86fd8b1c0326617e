"""The Hubbard model."""

import torch
from torch import Tensor

from torch_prime_sr._geometry import fermion_states
from torch_prime_sr._geometry.lattice import Lattice, checked_lattice, sublattice
from torch_prime_sr._geometry.spin_states import CPU
from torch_prime_sr._runtime import checks
from torch_prime_sr.hamiltonians._fermion import FermionHamiltonian
from torch_prime_sr.hamiltonians._pauli_sum import Term
from torch_prime_sr.hamiltonians._references import Reference, published_hubbard_energy

_MEAN_FIELD_STARTS = 8
_MEAN_FIELD_ROUNDS = 200
# The share of the new densities in each round. More than this can oscillate.
_MIXING = 0.3


class Hubbard(FermionHamiltonian):
    """`H = −t Σ (c†ᵢ cⱼ + h.c.) + U Σ nᵢ↑ nᵢ↓`, over bonds and spins, and over sites.

    Site `i` has the modes `i` for spin up and `n_sites + i` for spin down.

    Args:
        lattice: The sites and bonds.
        interaction: `U`. Positive is repulsive.
        n_up: The number of electrons with spin up.
        n_down: The number with spin down.
        hopping: `t`.

    Example:
        >>> round(Hubbard(Lattice.chain(2), interaction=3.0, n_up=1, n_down=1).ground_state_energy(), 6)
        -1.0
    """

    def __init__(self, lattice: Lattice, interaction: float, n_up: int, n_down: int, hopping: float = 1.0) -> None:
        self.lattice, n_sites = lattice, checked_lattice(lattice).n_sites
        self.interaction = checks.finite("interaction", interaction)
        self.hopping = checks.finite("hopping", hopping)
        self.n_up, self.n_down = fermion_states.checked_counts(n_sites, "sites", n_up=n_up, n_down=n_down)
        hops = [(first + offset, second + offset) for offset in (0, n_sites) for first, second in lattice.bonds]
        terms: list[Term] = [(-self.hopping, "+-", modes) for hop in hops for modes in (hop, hop[::-1])]
        terms += [(self.interaction, "nn", (site, n_sites + site)) for site in range(n_sites)]
        super().__init__(2 * n_sites, terms, (self.n_up, self.n_down))

    def mean_field_orbitals(self, interaction: float | None = None) -> list[Tensor]:
        """Return the occupied orbitals of each spin, `(n_sites, count)`, by unrestricted Hartree-Fock.

        They are the best from several starts: Néel order, and densities drawn from torch's generator. A weak
        `interaction`, in place of the model's own, does little but choose among the free orbitals of an open shell.
        """
        strength = self.interaction if interaction is None else checks.finite("interaction", interaction)
        matrix, n_sites = fermion_states.hopping_matrix(self.lattice, self.hopping), self.lattice.n_sites
        filled = (torch.arange(n_sites, device=CPU) < torch.tensor(self.n_particles, device=CPU)[:, None]).double()
        densities = torch.rand(_MEAN_FIELD_STARTS, 2, n_sites, dtype=torch.float64, device=CPU)
        if half := sublattice(self.lattice):
            densities[0] = densities.new_tensor([[(site in half) == up for site in range(n_sites)] for up in (1, 0)])
        for _ in range(_MEAN_FIELD_ROUNDS):
            fields = matrix + torch.diag_embed(strength * densities.flip(1))
            orbitals = torch.linalg.eigh(fields).eigenvectors * filled[:, None]
            found = orbitals.square().sum(3)
            densities = densities.lerp(found, _MIXING)
        energies = (orbitals * (matrix @ orbitals)).sum((1, 2, 3)) + strength * found.prod(1).sum(1)
        return [each[:, :count] for each, count in zip(orbitals[energies.argmin()], self.n_particles, strict=True)]

    def _known_energy(self) -> Reference | None:
        if self.interaction == 0 or 0 in self.n_particles:
            levels = torch.linalg.eigvalsh(fermion_states.hopping_matrix(self.lattice, self.hopping))
            return Reference(sum(float(levels[:count].sum()) for count in self.n_particles), "exact; free fermions")
        return published_hubbard_energy(self.lattice, self.hopping, self.interaction, self.n_particles)
