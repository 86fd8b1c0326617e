"""Least-squares fits of a mean field's orbitals by Slater functions, under Kato's condition at each bare nucleus."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torch_prime_sr._devices import memory
from torch_prime_sr._molecules.hartree_fock import localising_rotation
from torch_prime_sr._molecules.mean_field import MeanField
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._molecules.orbitals import FittedOrbitals, signature
from torch_prime_sr._molecules.slater import SlaterBasis, slater_values

# In inverse Bohr. An anion's last orbital may not be bound at all.
_DECAY_RANGE = 0.35, 1.3
_STEP = 1e-5
_POINTS_AT_ONCE = 4000
# They keep coefficients from growing and cancelling. Orbitals must be exact, and envelopes only smooth.
_ORBITAL_RIDGE, _ENVELOPE_RIDGE = 1e-6, 1e-3
_MOST_LOST = 0.02


def fitted(molecule: Molecule, field: MeanField, like: FittedOrbitals | None = None) -> FittedOrbitals:
    """Return localised orbitals, or ones that match `like`, with an envelope for each."""
    decay = float(np.clip(math.sqrt(max(-2 * field.highest_level, 0)), *_DECAY_RANGE))
    basis, grid = SlaterBasis.of(molecule, decay), _Grid(molecule, field.mole)
    size = max(each.shape[1] for each in field.orbitals)
    if like is not None and like.molecule.partition(" at ")[0] != signature(molecule).partition(" at ")[0]:
        like = None  # Other atoms or electrons.
    weights, spins = field.weights.copy(), []
    for spin, (orbitals, occupied) in enumerate(zip(field.orbitals, field.occupied, strict=True)):
        turned = np.zeros((len(orbitals), size))
        for group, members in _groups(occupied):
            if like is None:
                rotation = localising_rotation(field.mole, orbitals[:, group])
            else:
                # A network's outputs belong to places in a determinant, so those are what must match.
                first = int(members.argmax())
                places = [occupied[first].tolist().index(each) for each in group]
                before = like.coefficients[spin, like.occupied[spin, first % len(like.weights), places], 0]
                overlaps = grid.overlaps(orbitals[:, group], like.basis, before)
                rotation = scipy.linalg.polar(overlaps)[0]
            turned[:, group] = orbitals[:, group] @ rotation
            weights[members] *= np.sign(np.linalg.det(rotation))
        spins.append(turned)
    coefficients = _fit(molecule, basis, grid, np.hstack(spins)).unflatten(0, (2, size))
    occupied = np.stack([np.pad(each, ((0, 0), (0, molecule.n_up - each.shape[1]))) for each in field.occupied])
    tables = coefficients, torch.from_numpy(occupied).long(), torch.from_numpy(weights / weights[0])
    return FittedOrbitals(signature(molecule), basis, *tables, field.hartree_fock_energy, field.description)


def _groups(occupied: Any) -> Iterator[tuple[list[int], Any]]:
    """Yield the orbitals that are always occupied together, and so may be mixed, with their determinants."""
    groups = defaultdict(list)
    for orbital in np.unique(occupied):
        groups[tuple((occupied == orbital).any(1))].append(int(orbital))
    return ((group, np.array(members)) for members, group in groups.items())


class _Grid:
    """A quadrature over all space."""

    def __init__(self, molecule: Molecule, mole: Any) -> None:
        from pyscf import dft, gto

        # Bare atoms, since the mean field's own may include ghosts.
        atoms = list(zip(molecule.symbols, molecule.positions.tolist(), strict=True))
        grid = dft.gen_grid.Grids(
            gto.M(atom=atoms, unit="Bohr", basis={"default": [[0, [1, 1]]]}, spin=None, verbose=0)
        )
        grid.set(atom_grid=(50, 110), radi_method=dft.radi.mura_knowles).build(sort_grids=False)
        self._points, self._weights = (torch.from_numpy(each[grid.weights > 0]) for each in (grid.coords, grid.weights))
        self._mole, self._nuclei = mole, molecule.positions

    def pieces(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield points, `(n, 3)`, with their weights, `(n, 1)`."""
        for run in memory.split(len(self._points), _POINTS_AT_ONCE):
            yield self._points[run], self._weights[run, None]

    def gaussians(self, points: Tensor, orbitals: Any) -> Tensor:
        return torch.from_numpy(self._mole.eval_gto("GTOval", points.numpy())) @ torch.from_numpy(orbitals)

    def slaters(self, points: Tensor, basis: SlaterBasis) -> Tensor:
        return slater_values(points[:, None] - self._nuclei, basis, basis.functions())

    def overlaps(self, orbitals: Any, basis: SlaterBasis, coefficients: Tensor) -> Any:
        """Return those of Gaussian orbitals with Slater ones, which follow their atoms to this geometry."""
        terms = [(w * self.gaussians(x, orbitals)).T @ self.slaters(x, basis) for x, w in self.pieces()]
        return (torch.stack(terms).sum(0) @ coefficients.T).numpy()


def _fit(molecule: Molecule, basis: SlaterBasis, grid: _Grid, orbitals: Any) -> Tensor:
    """Return the orbitals and their envelopes, `(orbital, 2, basis)`.

    An orbital is fitted with its gradient, since the error of the energy goes as that of both.
    """
    # An envelope is the size of the orbitals that lie where this one does. It has no nodes, so backflow can move them.
    sizes = [(w.sqrt() * grid.gaussians(x, orbitals)).abs() for x, w in grid.pieces()]
    neighbours = torch.stack([each.T @ each for each in sizes]).sum(0) ** 4
    neighbours /= neighbours.sum(0).clamp(min=1e-30)
    bare = basis.roundings == 0
    steps = _STEP * torch.eye(3, dtype=torch.float64, device="cpu")
    n_basis = basis.functions().shape[1]
    metric, stiffness = neighbours.new_zeros(2, n_basis, n_basis)
    targets, slopes = metric.new_zeros(n_basis, len(neighbours), 2), metric.new_zeros(n_basis, len(neighbours))
    for points, weights in grid.pieces():
        values, wanted = grid.slaters(points, basis), grid.gaussians(points, orbitals)
        functions = [wanted, (wanted.square() @ neighbours).sqrt()]
        for step in steps:
            of_values = (grid.slaters(points + step, basis) - values) / _STEP
            of_wanted = (grid.gaussians(points + step, orbitals) - wanted) / _STEP
            stiffness += (weights * of_values).T @ of_values
            slopes += (weights * of_values).T @ of_wanted
        metric += (weights * values).T @ values
        targets += ((weights * values).T @ torch.stack(functions, -1).flatten(1)).view_as(targets)

    conditions = _cusp_conditions(molecule, basis, grid)[bare]
    coefficients = _solved(metric, targets.flatten(1), conditions, _ENVELOPE_RIDGE).view_as(targets)
    coefficients[..., 0] = own = _solved(metric + stiffness, targets[..., 0] + slopes, conditions, _ORBITAL_RIDGE)
    norms = torch.stack([each.square().sum(0) for each in sizes]).sum(0)
    if (lost := (norms - 2 * (own * targets[..., 0]).sum(0) + (own * (metric @ own)).sum(0)).max()) > _MOST_LOST:
        raise ValueError(
            f"{lost:.0%} of an orbital of this mean field cannot be written in s, p and d functions on its atoms. Use "
            "a mean field without such an orbital, the default one, or the model ferminet."
        )
    return coefficients.permute(1, 2, 0).contiguous()


def _cusp_conditions(molecule: Molecule, basis: SlaterBasis, grid: _Grid) -> Tensor:
    """Return each function's `∂/∂r + Z` at each nucleus, averaged over directions, `(n_atoms, basis)`."""
    shells = basis.functions()[0]
    atoms = torch.arange(len(molecule.symbols), device="cpu")[:, None]
    slopes = -basis.exponents[shells] * ((basis.atoms[shells] == atoms) & (basis.momenta[shells] == 0))
    return slopes + molecule.charges[:, None] * grid.slaters(molecule.positions, basis)


def _solved(metric: Tensor, targets: Tensor, conditions: Tensor, ridge: float) -> Tensor:
    """Minimise `cᵀ metric c − 2 cᵀ target` for each column of `targets`, with `conditions @ c = 0`."""
    scales = metric.diagonal().rsqrt()
    free = scales[:, None] * torch.linalg.svd(conditions * scales).Vh[len(conditions) :].T
    reduced = free.T @ metric @ free
    reduced.diagonal().add_(ridge)
    return free @ torch.linalg.solve(reduced, free.T @ targets)  # type: ignore[no-any-return]
