"""Observables of the occupation numbers of lattice fermions and bosons."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.constants import moved
from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._lattices.lattice import checked_sites
from torch_prime_sr._wavefunctions.samples import Batch
from torch_prime_sr.observables._arguments import phases_of
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.spaces import Bosons, Fermions


class _OnSites:
    """A quantity of lattice fermions or bosons on one site, or its mean over all."""

    def __init__(self, hamiltonian: LatticeHamiltonian, site: int | None = None) -> None:
        if not (isinstance(hamiltonian, LatticeHamiltonian) and isinstance(hamiltonian.space, Fermions | Bosons)):
            raise TypeError(f"{type(self).__name__} takes Hubbard or its like first, got {type(hamiltonian).__name__}.")
        self.hamiltonian, n_sites = hamiltonian, hamiltonian.space.n_sites
        self._sites = slice(None) if site is None else slice(checked_sites("site", [site], n_sites)[0], site + 1)

    def _occupations(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the occupation numbers of the chosen sites, `(n, n_species, sites)`."""
        samples = self.hamiltonian.space.checked(model, samples)
        return samples.reshape(len(samples), -1, self.hamiltonian.space.n_sites)[:, :, self._sites]


class Density(_OnSites):
    """The occupation `nᵢ↑ + nᵢ↓` of `site`, or the mean of all. If `n_particles` is one total, each mode is a site."""

    unit = "particles on a site"

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return each sample's density, `(n,)`."""
        return self._occupations(model, samples).sum(1).mean(1)


class DoubleOccupancy(_OnSites):
    """The double occupancy `nᵢ↑ nᵢ↓` of `site`, or its mean over all sites if `site` is None."""

    unit = "pairs on a site"

    def __init__(self, hamiltonian: LatticeHamiltonian, site: int | None = None) -> None:
        super().__init__(hamiltonian, site)
        if hamiltonian.space.n_modes != 2 * hamiltonian.space.n_sites:
            raise ValueError("DoubleOccupancy needs two spins. Give the Hamiltonian n_particles=(n_up, n_down).")

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return each sample's double occupancy, `(n,)`."""
        return self._occupations(model, samples).prod(1).mean(1)


class ChargeStructureFactor(_OnSites):
    """The charge structure factor `Σᵢⱼ exp(i q·(rᵢ − rⱼ)) (nᵢ − n̄) (nⱼ − n̄) / N` of fermions or bosons on `N` sites.

    `nᵢ` counts both spins, and `n̄` is the number of particles divided by `N`, so the value at `q = 0` is zero.

    Args:
        hamiltonian: The Hamiltonian that the model is trained on.
        q: The wave vector in Cartesian components, such as `(π, π)`.
        positions: The coordinates `r` of the sites, `(n_sites, dimension)`. By default the Hamiltonian's lattice's.
    """

    unit = "particles squared"

    def __init__(
        self, hamiltonian: LatticeHamiltonian, q: float | Sequence[float], positions: Tensor | None = None
    ) -> None:
        super().__init__(hamiltonian)
        phases = phases_of(hamiltonian, q, positions)
        self._waves = torch.stack([phases.cos(), phases.sin()], dim=1)

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return each sample's `|Σᵢ exp(i q·rᵢ) (nᵢ − n̄)|² / N`, `(n,)`."""
        densities = self._occupations(model, samples).sum(1)
        excess = densities - densities.mean(1, keepdim=True)
        with full_precision(excess.device):
            return (excess @ moved(self._waves, excess.device, excess.dtype)).square().sum(1) / excess.shape[1]
