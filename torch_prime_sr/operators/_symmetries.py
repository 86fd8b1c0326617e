"""Whether a model's symmetry keeps it from the ground state."""

import cmath
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from torch_prime_sr._lattices.lattice import crystal_of, sublattice
from torch_prime_sr._wavefunctions import fast_paths, wavefunction
from torch_prime_sr.operators._lanczos import lowest_eigenvalue

if TYPE_CHECKING:
    from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian

_N_SAMPLES = 12
# Two Lanczos runs on this many states take about a second.
_MOST_STATES = 70_000


@dataclass(frozen=True)
class Symmetry:
    """`ψ(sign · x[sites]) = character · ψ(x)`, whatever the parameters. Fermions gain the sign of their reordering."""

    sites: tuple[int, ...]
    sign: int
    character: complex


def excluded_ground_state(
    hamiltonian: "LatticeHamiltonian", model: nn.Module, generator: torch.Generator
) -> str | None:
    """Return a warning, unless a theorem or exact diagonalisation puts the ground state in the model's sector."""
    declared = fast_paths.method(model, "site_permutations")
    is_free = (declared is not None and len(declared()) == 0) or (declared is None and hamiltonian.space.is_fermionic)
    if is_free or not any(parameter.requires_grad for parameter in model.parameters()):
        return None
    symmetries = _symmetries_of(model, hamiltonian, hamiltonian.space.random_states(_N_SAMPLES, generator))
    shared = all(commutes(hamiltonian, each.sites, each.sign) for each in symmetries)
    if not symmetries or (shared and _has_known_signs(hamiltonian, symmetries)):
        return None
    if can_diagonalise(hamiltonian):
        levels = ExactLevels(hamiltonian)
        lowest, ground = levels.lowest(symmetries), levels.lowest([])
        if lowest - ground <= 1e-8 * hamiltonian.connections.norm_bound:
            return None
        finding = f"The ground state, at {ground:.6g}, is not in it: the sector's lowest energy is {lowest:.6g}"
    elif shared:
        finding = (
            "No theorem puts the ground state in it, so the energy may be an excited state's, even with no variance"
        )
    else:
        finding = "The Hamiltonian lacks that symmetry, so its ground state is unlikely to have it"
    return (
        f"The model's symmetry confines it to one sector: {_describe(symmetries)}. {finding}. To search all "
        "sectors, use --model projected-rbm, or a model without symmetry, such as RBM (--model rbm)."
    )


def _symmetries_of(model: nn.Module, hamiltonian: "LatticeHamiltonian", samples: Tensor) -> list[Symmetry]:
    """Return generators of the model's symmetries. Most are found by trial, since a user's network declares none."""
    (dtype, device), space = wavefunction.placement(model), hamiltonian.space
    declare = fast_paths.method(model, "symmetries") if fast_paths.method(model, "site_permutations") else None
    declared: list[Symmetry] = declare() if declare else []
    if space.is_fermionic:
        return _generators(declared, space.n_sites)
    candidates = [(tuple(each), 1) for each in _candidates(model, hamiltonian).tolist()]
    candidates += [(tuple(range(space.n_modes)), -1)] * space.can_invert
    # Trying what a projection has by construction would cost the square of its images.
    known = {(each.sites, each.sign) for each in declared}
    if not (candidates := [each for each in candidates if each not in known]):
        return _generators(declared, space.n_modes)
    samples, sites = samples.to(dtype).to(device), torch.tensor([each for each, _ in candidates], device=device)
    signs = samples.new_tensor([[sign] for _, sign in candidates])
    values, characters = wavefunction.evaluate(model, samples), None
    for sample, value in zip(samples[values.isfinite()], values[values.isfinite()], strict=True):
        ratios = (wavefunction.evaluate(model, signs * sample[sites]) - value).exp()
        characters = ratios.sgn() if characters is None else characters
        kept = (ratios - characters).abs() < 300 * torch.finfo(dtype).eps * (10 + value.abs())
        kept &= characters != 0  # From one of a projection's zeros.
        sites, signs, characters = sites[kept], signs[kept], characters[kept]
        if len(sites) == 0:
            break
    if characters is None:
        return _generators(declared, space.n_modes)
    found = zip(map(tuple, sites.tolist()), signs[:, 0].long().tolist(), characters.tolist(), strict=True)
    return _generators([*declared, *(Symmetry(*each) for each in found)], space.n_modes)


def _candidates(model: nn.Module, hamiltonian: "LatticeHamiltonian") -> Tensor:
    """Return permutations, `(n, n_sites)`: those of a ring, of the lattice, and of our symmetric models."""
    line = torch.arange(hamiltonian.space.n_modes, device="cpu")
    groups = [(line + line[:, None]) % len(line), line.flip(0)[None]]
    if (lattice := hamiltonian.lattice) is not None and crystal_of(lattice) is not None:
        groups.append(lattice.symmetries())
    groups += [own().cpu() for part in model.modules() if (own := getattr(part, "site_permutations", None))]
    permutations: Tensor = torch.cat([group for group in groups if group.shape[1] == len(line)]).unique(dim=0)
    return permutations[1:] if len(line) > 1 else permutations  # The first is the identity.


def commutes(hamiltonian: "LatticeHamiltonian", sites: tuple[int, ...], sign: int) -> bool:
    """Return whether `x → sign · x[sites]` leaves the Hamiltonian as it is, by its action on a random function."""
    generator = torch.Generator("cpu").manual_seed(0)
    x = hamiltonian.space.random_states(4 * _N_SAMPLES, generator)
    waves = torch.randn(x.shape[1], generator=generator, dtype=x.dtype, device="cpu")
    image, signs = hamiltonian.space.image(x, sites, sign)
    (states, elements), (images, theirs) = map(hamiltonian.connected_states, (x, image))
    moved, gained = hamiltonian.space.image(states.flatten(0, 1), sites, sign)
    difference = (
        elements * (gained * (moved @ waves + 1).cos()).view_as(elements)
        - signs[:, None] * theirs * (images @ waves + 1).cos()
    )
    return bool(difference.sum(1).abs().max() <= 1e-10 * hamiltonian.connections.norm_bound)


def _generators(symmetries: list[Symmetry], n_sites: int) -> list[Symmetry]:
    """Leave out the permutations that are products of earlier ones, as far as they are among `symmetries`."""
    everything = {each.sites for each in symmetries}
    chosen: list[Symmetry] = []
    reached = {tuple(range(n_sites))}
    for symmetry in symmetries:
        if symmetry.sign < 0 or symmetry.sites not in reached:
            chosen.append(symmetry)
            pending = list(reached)
            for sites in pending:
                new = ({tuple(sites[site] for site in each.sites) for each in chosen} & everything) - reached
                reached |= new
                pending += new
    return chosen


def _has_known_signs(hamiltonian: "LatticeHamiltonian", symmetries: list[Symmetry]) -> bool:
    """Return whether Perron and Frobenius, or Marshall, give the ground state the model's characters.

    If rotating some sites leaves no positive off-diagonal element, a ground state is positive times those sites' spins.
    """
    lattice, rotated = hamiltonian.lattice, hamiltonian.rotated_sites
    half = (sublattice(lattice) if lattice else None) or frozenset()
    for sites in (frozenset(), rotated, rotated ^ half):
        if not hamiltonian.space.is_fermionic and hamiltonian.has_positive_ground_state(sites):
            characters = (rotation_character(hamiltonian, sites, each.sites, each.sign) for each in symmetries)
            if all(abs(found - each.character) < 1e-2 for found, each in zip(characters, symmetries, strict=True)):
                return True
    return False


def rotation_character(
    hamiltonian: "LatticeHamiltonian", sites: frozenset[int], images: tuple[int, ...], sign: int
) -> int:
    """Return the factor that `x → sign · x[images]` gives the product of the spins on `sites`, or 0 if it varies."""
    n_changed = len(sites ^ {images[site] for site in sites})
    space = hamiltonian.space
    factor = -1 if sign < 0 and len(sites) * (len(space.values) - 1) % 2 else 1
    if n_changed == space.n_modes and space.totals:
        return -factor if space.totals[0] % 2 else factor
    return 0 if n_changed else factor


def can_diagonalise(hamiltonian: "LatticeHamiltonian") -> bool:
    return hamiltonian.space.can_list and hamiltonian.n_states <= _MOST_STATES


class ExactLevels:
    """A small Hamiltonian's lowest level in any sector."""

    def __init__(self, hamiltonian: "LatticeHamiltonian") -> None:
        self._matrix, self._bound = hamiltonian.to_sparse(), hamiltonian.connections.norm_bound
        self._space, self._states = hamiltonian.space, hamiltonian.basis_states(torch.int8)

    def lowest(self, symmetries: list[Symmetry]) -> float:
        """Return the least energy of any wavefunction with these symmetries: one amplitude for each orbit."""
        if not symmetries:
            return lowest_eigenvalue(self._matrix, self._bound)
        space, n_states = self._space, len(self._states)
        symmetries, codes = _generators(symmetries, space.n_sites), space.encoded(self._states).numpy()
        moved = [space.image(self._states, each.sites, each.sign) for each in symmetries]
        images = [codes.searchsorted(space.encoded(states).numpy()) for states, _ in moved]
        factors = [signs.numpy() * each.character for (_, signs), each in zip(moved, symmetries, strict=True)]
        # Each state comes to point at its orbit's first, and to hold its amplitude relative to that one's.
        firsts, phases = np.arange(n_states), np.ones(n_states, complex)
        while any((firsts[image] < firsts).any() for image in images):
            for image, factor in zip(images, factors, strict=True):
                phases = np.where(firsts[image] < firsts, phases[image] / factor, phases)
                firsts = np.minimum(firsts, firsts[image])
        # Where two ways around an orbit disagree, its amplitude is zero.
        clashes = np.zeros(n_states, bool)
        for image, factor in zip(images, factors, strict=True):
            clashes |= abs(phases[image] - factor * phases) > 0.05
        rows = np.flatnonzero(~np.isin(firsts, firsts[clashes]))
        if len(rows) == 0:
            return math.inf
        _, columns, sizes = np.unique(firsts[rows], return_inverse=True, return_counts=True)
        amplitudes = np.real_if_close(phases[rows] / abs(phases[rows])) / np.sqrt(sizes[columns])
        basis = scipy.sparse.csr_array((amplitudes, (rows, columns)), (n_states, len(sizes)))
        return lowest_eigenvalue((basis.conj().T @ self._matrix @ basis).tocsr(), self._bound)


def _describe(symmetries: list[Symmetry]) -> str:
    kinds = {1: "its permutations of the sites", -1: "spin inversion"}
    operations = " and ".join(dict.fromkeys(kinds[each.sign] for each in symmetries))
    turns = sorted({round(abs(cmath.phase(each.character)) / cmath.pi, 2) for each in symmetries} - {0})
    if turns:
        return f"the states whose phase turns by {', '.join(f'{each:g}π' for each in turns)} under {operations}"
    return f"the states that are unchanged by {operations} (zero momentum, for translations, in the model's basis)"
