"""The states of lattice fermions: occupations of 0 and 1, with a fixed number in each species.

The species share the modes equally, one after the other. An occupied mode has the code of a spin of -1.
"""

import math

import torch
from torch import Tensor, nn

from torch_prime_sr._geometry import spin_states
from torch_prime_sr._geometry.lattice import Lattice
from torch_prime_sr._geometry.spin_states import CPU
from torch_prime_sr._runtime import checks, memory
from torch_prime_sr._runtime.modules import uncompiled
from torch_prime_sr.protocols import HasParticles, HasPermutations

Counts = tuple[int, ...]


def checked_counts(n_places: int, places: str, **counts: object) -> Counts:
    """Return the named numbers of particles, if each fits into `n_places`."""
    for name, count in counts.items():
        if checks.integer(name, count, minimum=0) > n_places:
            raise ValueError(
                f"{name} is {count}, but {n_places} {places} hold at most {n_places} fermions of one kind. Give fewer "
                f"particles, or more {places}."
            )
    return tuple(checks.integer(name, count, minimum=0) for name, count in counts.items())


def check_model(model: nn.Module, n_particles: Counts) -> None:
    """Refuse a model that is made symmetric as spins are, or that says it is for other numbers of particles."""
    for part in model.modules():
        if isinstance(part, HasPermutations) and len(part.site_permutations()) > 1:
            raise ValueError(
                f"{type(part).__name__} is for spins: it permutes sites without the sign that fermions pick up. Use "
                "Backflow, or another model without symmetry."
            )
    inner = uncompiled(model)
    if isinstance(inner, HasParticles) and isinstance(inner.n_particles, tuple) and inner.n_particles != n_particles:
        raise ValueError(
            f"The model is for n_particles={inner.n_particles}, but the Hamiltonian has n_particles={n_particles}. "
            "Build both with the same numbers for each spin."
        )


def n_states(n_modes: int, n_particles: Counts) -> int:
    return math.prod(math.comb(n_modes // len(n_particles), count) for count in n_particles)


def state_codes(n_modes: int, n_particles: Counts, bytes_per_state: int, purpose: str) -> Tensor:
    """Return the sorted codes of all states, if work that takes `bytes_per_state` for each fits in memory."""
    cure, size = "Use fewer modes, or sample with FermionSampler.", n_modes // len(n_particles)
    what = f"{purpose} for {n_modes} modes does not fit in memory: it"
    memory.require(n_states(n_modes, n_particles) * bytes_per_state, CPU, what, cure)
    if n_modes > spin_states.MOST_SITES:
        raise ValueError(f"{purpose} is limited to {spin_states.MOST_SITES} modes, got {n_modes}. {cure}")
    codes = torch.zeros(1, dtype=torch.long, device=CPU)
    for count in n_particles:
        codes = ((codes[:, None] << size) + spin_states.state_codes(size, size - 2 * count, 0, purpose)).flatten()
    return codes


def decode(codes: Tensor, n_modes: int, dtype: torch.dtype) -> Tensor:
    """Return the occupations of `codes`, `(n, n_modes)`."""
    return (spin_states.decode(codes, n_modes, torch.int8) < 0).to(dtype)


def from_noise(noise: Tensor, n_particles: Counts) -> Tensor:
    """Turn uniform random numbers, `(n, n_modes)`, into uniformly random states, in their dtype."""
    order = noise.reshape(len(noise), len(n_particles), -1).argsort(2)
    return (order < order.new_tensor(n_particles)[:, None]).flatten(1).to(noise.dtype)


def count(occupations: Tensor, n_species: int) -> Tensor:
    """Return the number of particles in each species, `(n, n_species)`."""
    counts: Tensor = occupations.unflatten(1, (n_species, -1)).sum(2)
    return counts


def hopping_matrix(lattice: Lattice, hopping: float) -> Tensor:
    """Return one particle's Hamiltonian, `(n_sites, n_sites)`."""
    matrix = torch.zeros(lattice.n_sites, lattice.n_sites, dtype=torch.float64, device=CPU)
    for first, second in lattice.bonds:
        matrix[first, second] = matrix[second, first] = -hopping
    return matrix


def free_orbitals(matrix: Tensor, n_particles: Counts) -> tuple[list[Tensor], bool]:
    """Return each species' lowest orbitals, `(n_sites, count)`, and whether a shell is left open.

    Torch's generator then chooses among the degenerate orbitals, so that other seeds try other states.
    """
    levels, vectors = torch.linalg.eigh(matrix)
    orbitals, is_open = [], False
    for filled in n_particles:
        shell = ((levels - levels[filled - 1]).abs() <= 1e-9 * levels.abs().max()).nonzero()[:, 0]
        mixed = vectors.clone()
        if filled and shell[-1] >= filled:
            noise = torch.randn(len(shell), len(shell), dtype=torch.float64, device=CPU)
            mixed[:, shell], is_open = vectors[:, shell] @ torch.linalg.qr(noise).Q, True
        orbitals.append(mixed[:, :filled])
    return orbitals, is_open
