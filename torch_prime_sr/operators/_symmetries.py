"""Whether a model's symmetry keeps it from the ground state."""

import cmath
import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._lattices import groups
from torch_prime_sr._lattices.lattice import crystal_of, sublattice
from torch_prime_sr._wavefunctions import fast_paths, wavefunction
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.operators._lanczos import lowest_eigenvalue
from torch_prime_sr.spaces import Space

_N_SAMPLES = 12
# Two Lanczos runs on this many states take about a second.
_MOST_STATES = 70_000


@dataclass(frozen=True)
class Symmetry:
    """`ψ(sign · x[sites]) = character · ψ(x)`, whatever the parameters. Fermions gain the sign of their reordering."""

    sites: tuple[int, ...]
    sign: int
    character: complex


def excluded_ground_state(hamiltonian: LatticeHamiltonian, model: nn.Module, generator: torch.Generator) -> str | None:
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


def _symmetries_of(model: nn.Module, hamiltonian: LatticeHamiltonian, samples: Tensor) -> list[Symmetry]:
    """Return generators of the model's symmetries. Most are found by trial, since a user's network declares none."""
    (dtype, device), space = wavefunction.placement(model), hamiltonian.space
    declare = fast_paths.method(model, "symmetries") if fast_paths.method(model, "site_permutations") else None
    declared: list[Symmetry] = declare() if declare else []
    if space.is_fermionic:
        return _generators(declared, space.n_sites)
    samples, candidates = samples.to(dtype).to(device), _candidates(model, hamiltonian)
    # Skip the symmetries that a projection has by construction. Testing them would cost the group's size squared.
    if known := [each.sites for each in declared if each.sign > 0]:
        candidates = candidates[groups.places(candidates, torch.tensor(known, device=CPU)) < 0]
    if _declares_all(model):
        candidates = candidates[groups.generators(candidates)]
    if len(samples := samples[wavefunction.evaluate(model, samples).isfinite()]) == 0:
        return _generators(declared, space.n_modes)
    # One sample rules out nearly all candidates. Of those that remain, only the generators need the full test.
    likely = candidates[_tried(model, samples[:1], candidates, 1)[0]]
    sites = likely[groups.generators(likely)]
    if not (trial := _tried(model, samples, sites, 1))[0].all():
        trial = _tried(model, samples, sites := likely, 1)
    found = [Symmetry(tuple(row), 1, each) for row, each in zip(sites[trial[0]].tolist(), trial[1], strict=True)]
    if space.can_invert and all(each.sign > 0 for each in declared):
        identity = torch.arange(space.n_modes, device=CPU)
        found += [
            Symmetry(tuple(identity.tolist()), -1, each) for each in _tried(model, samples, identity[None], -1)[1]
        ]
    return _generators([*declared, *found], space.n_modes)


def _tried(model: nn.Module, samples: Tensor, permutations: Tensor, sign: int) -> tuple[Tensor, list[complex]]:
    """Return which of `x → sign · x[row]` multiply ψ by one phase on all the samples, and those phases."""
    if len(permutations) == 0:
        return torch.zeros(0, dtype=torch.bool, device=CPU), []
    values, pieces = wavefunction.evaluate(model, samples)[:, None], []
    for rows in memory.chunks(len(permutations), 2 * samples.nbytes, samples.device):
        images = sign * samples[:, permutations[rows].to(samples.device)]
        pieces.append((wavefunction.evaluate(model, images.flatten(0, 1)).view(len(samples), -1) - values).exp())
    ratios = torch.cat(pieces, dim=1)
    characters, tolerance = ratios[0].sgn(), 300 * torch.finfo(samples.dtype).eps * (10 + values.abs())
    # A character of zero comes from one of a projection's zeros.
    holds = ((ratios - characters).abs() < tolerance).all(0) & (characters != 0)
    return holds.cpu(), characters[holds].tolist()


def _declares_all(model: nn.Module) -> bool:
    """Return whether the model is a single layer that lists its group of permutations, and so has no others."""
    return fast_paths.method(model, "site_permutations") is not None and next(model.children(), None) is None


def _candidates(model: nn.Module, hamiltonian: LatticeHamiltonian) -> Tensor:
    """Return permutations, `(n, n_sites)`: those of our symmetric models, of a ring, and of the lattice."""
    line = torch.arange(hamiltonian.space.n_modes, device=CPU)
    listed = [own().cpu() for part in model.modules() if (own := getattr(part, "site_permutations", None))]
    if not _declares_all(model):
        listed += [(line + line[:, None]) % len(line), line.flip(0)[None]]
        if (lattice := hamiltonian.lattice) is not None and crystal_of(lattice) is not None:
            listed.append(lattice.translations()[:, lattice.point_group()].flatten(0, 1))
    rows = torch.cat([line[None], *(group for group in listed if group.shape[1] == len(line))])
    firsts = groups.places(rows, rows)
    return rows[firsts[firsts != firsts[0]].unique()]


def commutes(hamiltonian: LatticeHamiltonian, sites: tuple[int, ...], sign: int) -> bool:
    """Return whether `x → sign · x[sites]` leaves the Hamiltonian as it is, by its action on a random function."""
    space, generator = hamiltonian.space, torch.Generator(CPU).manual_seed(0)
    x = space.random_states(4 * _N_SAMPLES, generator)
    waves = torch.randn(x.shape[1], generator=generator, dtype=x.dtype, device=CPU)
    image, signs = space.image(x, sites, sign)
    if space.is_fermionic:
        before = torch.cat([_on_moved_wave(hamiltonian, sample[None], waves, sites, sign) for sample in x])
    else:
        before = _on_wave(hamiltonian, x, sign * waves[torch.tensor(sites, device=CPU).argsort()])
    difference = before - signs * _on_wave(hamiltonian, image, waves)
    return bool(difference.abs().max() <= 1e-10 * hamiltonian.connections.norm_bound)


def _on_wave(hamiltonian: LatticeHamiltonian, x: Tensor, waves: Tensor) -> Tensor:
    """Return `(Hf)(x)` for `f(x) = cos(x · waves + 1)`, whose angle follows a shift without a list of the states."""
    connections, pieces = hamiltonian.connections, []
    for rows in memory.chunks(len(x), connections.bytes_per_sample, CPU):
        modes, shifts = (each.flatten().expand(len(x[rows]), -1) for each in (connections.modes, connections.shifts))
        turns = hamiltonian.space.changes(x[rows], modes.clamp(min=0), shifts) * waves[modes]
        angles, (diagonal, elements) = x[rows] @ waves + 1, connections.matrix_elements(x[rows])
        moved = angles[:, None] + turns.view(len(angles), *connections.modes.shape).sum(2)
        pieces.append(diagonal * angles.cos() + (elements * moved.cos()).sum(1))
    return torch.cat(pieces)


def _on_moved_wave(
    hamiltonian: LatticeHamiltonian, x: Tensor, waves: Tensor, sites: tuple[int, ...], sign: int
) -> Tensor:
    """Return `(Hg)(x)`, where `g` is the image of `_on_wave`'s `f` under the symmetry, with its fermionic sign."""
    states, elements = hamiltonian.connected_states(x)
    moved, gained = hamiltonian.space.image(states.flatten(0, 1), sites, sign)
    return (elements * (gained * (moved @ waves + 1).cos()).view_as(elements)).sum(1)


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


def _has_known_signs(hamiltonian: LatticeHamiltonian, symmetries: list[Symmetry]) -> bool:
    """Return whether Perron and Frobenius, or Marshall, give the ground state the model's characters.

    If rotating some sites leaves no positive off-diagonal element, a ground state is positive times those sites' spins.
    """
    lattice, rotated = hamiltonian.lattice, hamiltonian.rotated_sites
    half = (sublattice(lattice) if lattice else None) or frozenset()
    for sites in (frozenset(), rotated, rotated ^ half):
        if not hamiltonian.space.is_fermionic and hamiltonian.has_positive_ground_state(sites):
            characters = (rotation_character(hamiltonian.space, sites, each.sites, each.sign) for each in symmetries)
            if all(abs(found - each.character) < 1e-2 for found, each in zip(characters, symmetries, strict=True)):
                return True
    return False


def rotation_character(space: Space, sites: frozenset[int], images: tuple[int, ...], sign: int) -> int:
    """Return the factor that `x → sign · x[images]` gives the product of the spins on `sites`, or 0 if it varies."""
    n_changed = len(sites ^ {images[site] for site in sites})
    factor = -1 if sign < 0 and len(sites) * (len(space.values) - 1) % 2 else 1
    if n_changed == space.n_modes and space.totals:
        return -factor if space.totals[0] % 2 else factor
    return 0 if n_changed else factor


def can_diagonalise(hamiltonian: LatticeHamiltonian) -> bool:
    return hamiltonian.space.can_list and hamiltonian.n_states <= _MOST_STATES


class ExactLevels:
    """A small Hamiltonian's lowest level in any sector."""

    def __init__(self, hamiltonian: LatticeHamiltonian) -> None:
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
