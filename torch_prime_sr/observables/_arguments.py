"""Checks of the arguments that several observables take."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.operators._spin_products import has_spins
from torch_prime_sr.spaces import Space, Spins


def count_sites(hamiltonian: object, kind: type[Space] = Spins) -> int:
    if not (isinstance(hamiltonian, LatticeHamiltonian) and isinstance(hamiltonian.space, kind)):
        raise TypeError(f"A spin observable takes the spin Hamiltonian first, got {type(hamiltonian).__name__}.")
    return hamiltonian.space.n_sites


def space_with_spins(name: str, hamiltonian: object) -> Space:
    if not isinstance(hamiltonian, LatticeHamiltonian):
        raise TypeError(f"{name} takes the lattice Hamiltonian first, got {type(hamiltonian).__name__}.")
    if not has_spins(space := hamiltonian.space):
        raise ValueError(
            f"{name} needs particles with spin, got {space}. Use spins, or fermions with n_particles=(n_up, n_down)."
        )
    return space


def phases_of(hamiltonian: LatticeHamiltonian, q: float | Sequence[float], positions: Tensor | None) -> Tensor:
    """Return `q·r` for each site, `(n_sites,)`."""
    n_sites = hamiltonian.space.n_sites
    if positions is None:
        if hamiltonian.lattice is None:
            raise ValueError("This Hamiltonian has no lattice. Pass positions=lattice.positions.")
        positions = hamiltonian.lattice.positions
    places = torch.as_tensor(positions, dtype=torch.float64, device="cpu")
    vector = torch.as_tensor(q, dtype=torch.float64, device="cpu").reshape(-1)
    if places.shape != (n_sites, len(vector)):
        raise ValueError(
            f"The positions have shape {tuple(places.shape)}, which does not suit {n_sites} sites and a q "
            f"of {len(vector)} components."
        )
    return places @ vector


def axis_letters(axes: str, most: int = 3) -> str:
    letters = str(axes).upper()
    if not 1 <= len(set(letters) & set("XYZ")) == len(letters) <= most:
        raise ValueError(f"Expected {'one' if most == 1 else 'some'} of the axes 'x', 'y' and 'z', got {axes!r}.")
    return letters
