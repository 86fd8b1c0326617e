"""Hartree-Fock for lattice fermions with an interaction on each site, plain and under a projection."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_prime_sr._devices import CPU
from torch_prime_sr._lattices.sectors import Sector

_STARTS, _ROUNDS = 8, 200
# The share of the new densities in each round. More than this can oscillate.
_MIXING = 0.3
# Projected searches start beside so many plain solutions, since a symmetric determinant is a stationary point.
_PROJECTED_STARTS, _NOISE, _ITERATIONS = 2, 0.3, 100


@dataclass(frozen=True)
class MeanField:
    """One particle's `matrix`, the `interaction` of opposite spins on a site, and the number of each spin."""

    matrix: Tensor
    interaction: float
    n_particles: tuple[int, ...]
    sublattice: frozenset[int] | None = None

    def orbitals(self) -> list[Tensor]:
        """Return each spin's, `(n_sites, count)`: the best from Néel order and from densities of torch's generator."""
        n_sites = len(self.matrix)
        filled = (torch.arange(n_sites, device=CPU) < torch.tensor(self.n_particles, device=CPU)[:, None]).double()
        densities = torch.rand(_STARTS, 2, n_sites, dtype=torch.float64, device=CPU)
        if half := self.sublattice:
            densities[0] = densities.new_tensor([[(site in half) == up for site in range(n_sites)] for up in (1, 0)])
        for _ in range(_ROUNDS):
            fields = self.matrix + torch.diag_embed(self.interaction * densities.flip(1))
            orbitals = torch.linalg.eigh(fields).eigenvectors * filled[:, None]
            found = orbitals.abs().square().sum(3)
            densities = densities.lerp(found, _MIXING)
        energies = (orbitals.conj() * (self.matrix @ orbitals)).real.sum((1, 2, 3)) + self.interaction * found.prod(
            1
        ).sum(1)
        return [each[:, :count] for each, count in zip(orbitals[energies.argmin()], self.n_particles, strict=True)]

    def projected(self, sector: Sector, plain: list[Tensor]) -> tuple[float, list[Tensor]]:
        """Return the lowest energy that a determinant was found to have after its projection, and its orbitals."""
        is_complex = self.matrix.is_complex() or bool(sector.characters.imag.any())
        starts = [each.to(torch.complex128 if is_complex else torch.float64) for each in plain]
        return min((self._descend(sector, starts) for _ in range(_PROJECTED_STARTS)), key=lambda each: each[0])

    def _descend(self, sector: Sector, start: list[Tensor]) -> tuple[float, list[Tensor]]:
        orbitals = [
            (each + _NOISE * torch.randn_like(each) / len(each) ** 0.5).contiguous().requires_grad_() for each in start
        ]
        search = torch.optim.LBFGS(
            orbitals, max_iter=_ITERATIONS, tolerance_change=1e-6, history_size=20, line_search_fn="strong_wolfe"
        )

        def energy() -> Tensor:
            search.zero_grad()
            found, weight = self.projected_energy(sector, orbitals)
            # A projection that nearly cancels would be lost in a network's noise.
            (loss := found + 1e-5 * self.matrix.abs().max() / weight.abs()).backward()
            return loss

        try:
            search.step(energy)
            orbitals = [torch.linalg.qr(each.detach()).Q for each in orbitals]
            found, weight = map(float, self.projected_energy(sector, orbitals))
        except (RuntimeError, IndexError):  # An overlap was singular, or the line search met NaN.
            return math.inf, start
        return (found, orbitals) if weight > 1e-9 else (math.inf, start)

    def projected_energy(self, sector: Sector, orbitals: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the energy of a determinant's part in a sector, by Löwdin's formulas, and the weight of that part."""
        rows, factors = sector.symmetries.argsort(1), sector.characters.conj()
        images = [each[rows] for each in orbitals]
        if sector.spin_parity:
            images = [torch.cat(pair) for pair in (images, images[::-1])]
            factors = torch.cat([factors, factors * sector.spin_parity * (-1) ** math.prod(self.n_particles)])
        shares: Tensor = factors if orbitals[0].is_complex() else factors.real
        kinetic, densities = torch.zeros_like(shares), []
        for own, image in zip(orbitals, images, strict=True):
            overlaps = own.mH @ image
            shares = shares * torch.linalg.det(overlaps) / torch.linalg.det(own.mH @ own)
            duals = image @ torch.linalg.inv(overlaps)
            kinetic = kinetic + (duals * (self.matrix.to(own.dtype) @ own).conj()).sum((1, 2))
            densities.append((duals * own.conj()).sum(2))
        energies = kinetic + self.interaction * (densities[0] * densities[1]).sum(1)
        return (shares @ energies / shares.sum()).real, shares.mean().real
