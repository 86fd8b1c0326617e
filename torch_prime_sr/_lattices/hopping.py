"""One free particle on a lattice, whose boundaries may be twisted."""

import cmath
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_prime_sr._devices import CPU
from torch_prime_sr._input import checks
from torch_prime_sr._lattices.lattice import Bond, Lattice, checked_crystal

Twist = float | Sequence[float] | None


def checked_twist(lattice: Lattice, twist: Twist) -> tuple[float, ...]:
    """Return an angle for each axis, or nothing if all are zero."""
    given = [] if twist is None else torch.as_tensor(twist, dtype=torch.float64, device=CPU).flatten().tolist()
    if not any(angles := tuple(checks.finite("twist", each) for each in given)):
        return ()
    wraps = checked_crystal(lattice, "A twist").wraps
    if len(angles) != len(wraps) or any(angle and not each for angle, each in zip(angles, wraps, strict=True)):
        raise ValueError(f"twist needs an angle for each of the {len(wraps)} axes, and 0 for any that is open.")
    return angles


def bond_phases(lattice: Lattice, bonds: Sequence[Bond], twist: tuple[float, ...]) -> list[complex]:
    """Return the factor of a hop from each bond's first site to its second.

    The twist is spread over all bonds and not put on the boundary, so that translations stay symmetries.
    """
    if not (twist and bonds):
        return [1] * len(bonds)
    shares = checked_crystal(lattice, "A twist").shares_of_periods(bonds)
    if ((shares.abs() > 0.5 - 1e-9) & (shares.new_tensor(twist) != 0)).any():
        raise ValueError("A twisted axis is too short: one bond leads both ways around it. Use a longer side.")
    return [cmath.exp(1j * each) for each in (shares @ shares.new_tensor(twist)).tolist()]


def hop_amplitudes(
    lattice: Lattice, hopping: float, twist: tuple[float, ...] = (), hopping2: float = 0.0
) -> list[tuple[complex, Bond]]:
    """Return the coefficient of each `c†ᵢ cⱼ` with its `(i, j)`. `hopping2` is between next-nearest neighbours."""
    return [
        (-strength * factor, sites)
        for strength, bonds in ((hopping, lattice.bonds), (hopping2, lattice.next_bonds if hopping2 else ()))
        for (first, second), phase in zip(bonds, bond_phases(lattice, bonds, twist), strict=True)
        for sites, factor in (((first, second), phase.conjugate()), ((second, first), phase))
    ]


def hopping_matrix(lattice: Lattice, hopping: float, twist: tuple[float, ...] = (), hopping2: float = 0.0) -> Tensor:
    """Return one particle's Hamiltonian, `(n_sites, n_sites)`."""
    matrix = torch.zeros(
        lattice.n_sites, lattice.n_sites, dtype=torch.complex128 if twist else torch.float64, device=CPU
    )
    for amplitude, sites in hop_amplitudes(lattice, hopping, twist, hopping2):
        matrix[sites] += amplitude
    return matrix


def free_orbitals(matrix: Tensor, n_particles: tuple[int, ...]) -> tuple[list[Tensor], bool]:
    """Return each species' lowest orbitals, `(n_sites, count)`, and whether a shell is left open.

    Torch's generator then chooses among the degenerate orbitals, so that other seeds try other states.
    """
    levels, vectors = torch.linalg.eigh(matrix)
    orbitals, is_open = [], False
    for filled in n_particles:
        shell = ((levels - levels[filled - 1]).abs() <= 1e-9 * levels.abs().max()).nonzero()[:, 0]
        mixed = vectors.clone()
        if filled and shell[-1] >= filled:
            noise = torch.randn(len(shell), len(shell), dtype=matrix.dtype, device=CPU)
            mixed[:, shell], is_open = vectors[:, shell] @ torch.linalg.qr(noise).Q, True
        orbitals.append(mixed[:, :filled])
    return orbitals, is_open
