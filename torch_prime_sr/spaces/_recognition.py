"""Finding the space of a Hamiltonian or a sampler, which may be a user's own."""

from typing import Any

from torch_prime_sr.protocols import SpinSystem
from torch_prime_sr.spaces._base import Space
from torch_prime_sr.spaces._fermions import Fermions
from torch_prime_sr.spaces._spins import Spins


def space_of(part: Any) -> Space | None:
    """Return its `space`, or what its other members describe, or None if it does not say."""
    part = getattr(part, "unpenalised", part)
    if isinstance(space := getattr(part, "space", None), Space):
        return space
    if callable(getattr(part, "connecting_modes", None)):
        return fermions_of(part.n_modes, part.n_particles)
    return Spins(part.n_sites, 0.5, part.magnetization) if isinstance(part, SpinSystem) else None


def basis_of(part: Any) -> frozenset[int] | None:
    """Return the sites that the sign rule of a Hamiltonian or a sampler rotates, or None if it does not say."""
    if (own := getattr(part, "rotated_sites", None)) is not None:
        return frozenset(own)
    return space.rotated_sites if (space := space_of(part)) else None


def training_basis(hamiltonian: Any, sampler: Any) -> frozenset[int] | None:
    """Return the basis of a model that is trained with these two. The Hamiltonian has the say, if it tells."""
    return basis_of(sampler) if (own := basis_of(hamiltonian)) is None else own


def fermions_of(n_modes: int, n_particles: tuple[int, ...]) -> Fermions:
    return Fermions.of_species(n_modes, {f"n_particles[{index}]": count for index, count in enumerate(n_particles)})


def serves(hamiltonian: Any, space: Space) -> bool:
    """Return whether a Hamiltonian says that it can act on a space, which may be one sector of its own."""
    method = getattr(getattr(hamiltonian, "unpenalised", hamiltonian), "serves", None)
    return callable(method) and bool(method(space))


def check_same_space(sampler: object, hamiltonian: object) -> None:
    """Refuse a sampler of other states than the Hamiltonian's. Samples alone cannot show that some are missed."""
    drawn, wanted = space_of(sampler), space_of(hamiltonian)
    if drawn and wanted and drawn != wanted and not serves(hamiltonian, drawn):
        raise ValueError(
            f"The sampler keeps to {drawn.sector} of {drawn.n_modes} modes, but this Hamiltonian acts on {wanted}. "
            "Build the sampler and any observables from one Hamiltonian."
        )
