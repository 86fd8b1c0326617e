"""First guesses at the pairs `f[i, j]` of a pair product: those of a mean field, and random ones."""

import math
from collections.abc import Sequence
from itertools import islice, product

import scipy.sparse.csgraph
import torch
from torch import Tensor

from torch_prime_sr._devices import CPU
from torch_prime_sr._lattices.crystal import Crystal
from torch_prime_sr._lattices.hopping import hopping_matrix
from torch_prime_sr._lattices.lattice import Bond, Lattice, sublattice

# In units of the hopping. This much pairing on each site keeps the levels at the Fermi energy from being degenerate.
_LEAST_GAP = 0.05
# A level that is surely filled has an infinite amplitude. It is cut to this many times that of the last filled level.
_MOST_FILLED = 3
# Without noise a mean field's pairs lie in one sector, and many determinants vanish.
_NOISE = 0.03
_MOST_PATTERNS, _ORDER_TRIES, _NEARLY = 32, 8, 0.85


def mean_field_pairs(up: Tensor, down: Tensor, counts: tuple[int, int], gap: Tensor | None = None) -> Tensor:
    """Return the pairs of the BCS state of one-particle Hamiltonians for each spin and a `gap`, all `(n, n)`.

    Each spin's chemical potential lies above its lowest `counts` levels.
    """
    size, identity = len(up), torch.eye(len(up), dtype=up.dtype, device=CPU)
    n_pairs = max(min(counts), 1)
    up, down = (
        matrix - torch.linalg.eigvalsh(matrix)[n_pairs - 1 : n_pairs + 1].mean() * identity for matrix in (up, down)
    )
    pairing = _LEAST_GAP * identity + (0 if gap is None else gap)
    nambu = torch.cat([torch.cat([up, pairing], 1), torch.cat([pairing.mH, -down.T], 1)])
    particles, holes = torch.linalg.eigh(nambu).eigenvectors[:, :size].split(size)
    # The two blocks of an isometry share their right singular vectors, so this needs no inverse of `holes`.
    left, cosines, right = torch.linalg.svd(holes)
    sines = particles @ right.mH
    lengths = sines.norm(dim=0).clamp(min=1e-12)
    sizes = lengths / cosines.clamp(min=1e-12)
    sizes = sizes.clamp(max=_MOST_FILLED * sizes.sort(descending=True).values[n_pairs - 1])
    pairs: Tensor = sines * (sizes / lengths) @ left.mH
    return pairs / pairs.abs().max()


def in_plane_pairs(up: Tensor, down: Tensor, counts: tuple[int, int]) -> Tensor:
    """Return the ground state of one-particle Hamiltonians for spins along ±x, as pairs of a particle and a hole.

    Electrons beyond half filling add a column each, and missing ones a row.
    """
    levels, orbitals = (torch.cat(parts, -1) for parts in zip(*map(torch.linalg.eigh, (up, down)), strict=True))
    size, filled = len(up), levels.argsort(stable=True)[: sum(counts)]
    ups, downs = orbitals[:, filled], orbitals[:, filled] * (1 - 2 * (filled >= size))
    # The pairs are `ups` times the inverse of `downs`. An orbital that both spins fill has no finite amplitude.
    left, values, right = torch.linalg.svd(downs)
    rank, whole = len(values), max(size, sum(counts))
    pairs = up.new_zeros(size + whole - rank, size + whole - rank)
    pairs[:size, :size] = ups @ right[:rank].mH / values.clamp(min=_LEAST_GAP) @ left[:, :rank].mH
    pairs[size : 2 * size - rank, :size], pairs[:size, size:whole] = left[:, rank:].mH, ups @ right[rank:].mH
    return pairs / pairs.abs().max()


def noise_unit(pairs: Tensor, n_pairs: int) -> float:
    """Return the size of random entries that would mix the `n_pairs` strongest pairs thoroughly with the others.

    The largest entry says little about that, since the deepest levels of a mean field have huge amplitudes.
    """
    values = torch.linalg.svdvals(pairs)[: max(n_pairs, 1)]
    return float((len(pairs) * values.clamp(min=1e-3 * values[0]).pow(-2).mean()).rsqrt())


def with_noise(pairs: Tensor, n_pairs: int, size: float = _NOISE) -> Tensor:
    """Add random numbers from torch's generator, of `size` times the `noise_unit`."""
    return pairs + size * noise_unit(pairs, n_pairs) * torch.randn(pairs.shape, dtype=pairs.dtype, device=CPU)


def simple_pairs(lattice: Lattice, counts: tuple[int, int], has_order: bool, in_plane: bool) -> Tensor:
    """Return the pairs of electrons that hop along the bonds, and if the lattice allows it may have Néel order."""
    hopping, half = hopping_matrix(lattice, 1.0), sublattice(lattice) if has_order else None
    order = torch.diag(hopping.new_tensor([(site in half) - 0.5 if half else 0 for site in range(lattice.n_sites)]))
    pairs = (in_plane_pairs if in_plane else mean_field_pairs)(hopping + order, hopping - order, counts)
    return with_noise(pairs, min(counts), 10 * _NOISE)


def bond_distances(lattice: Lattice) -> Tensor:
    """Return the number of bonds between every two sites, or `n_sites` if no path joins them."""
    bonds = hopping_matrix(lattice, -1.0).numpy()
    return torch.from_numpy(scipy.sparse.csgraph.shortest_path(bonds, unweighted=True)).clamp(max=lattice.n_sites)


def random_pairs(lattice: Lattice) -> Tensor:
    """Return pairs from torch's generator that fall with the square of the distance between their sites."""
    distances = bond_distances(lattice).clamp(min=1)
    return (2 * torch.rand(distances.shape, dtype=torch.float64, device=CPU) - 1) / distances.square()


def signed_hoppings(crystal: Crystal, bonds: Sequence[Bond], flux: bool, antiperiodic: Sequence[bool]) -> list[Tensor]:
    """Return hopping matrices of ±1 on `bonds`, in which bonds that a translation joins have the same sign.

    With `flux`, each primitive cell in the plane of the first two axes holds a further flux of π, which needs one of
    them to be even. The first matrix has all signs alike. The others are all further choices, or if there are too many,
    some from torch's generator.
    """
    first, second = torch.tensor(bonds, device=CPU).T
    shape, per_cell = first.new_tensor(crystal.shape), crystal.n_sites // math.prod(crystal.shape)
    cells = torch.stack(torch.unravel_index(torch.arange(crystal.n_sites, device=CPU) // per_cell, crystal.shape), 1)
    windings = ((cells[second] - cells[first]) / shape).round().long() * first.new_tensor(crystal.wraps)
    steps = cells[second] - cells[first] - windings * shape
    ways = zip((first % per_cell).tolist(), (second % per_cell).tolist(), steps.tolist(), strict=True)
    # Each bond is taken in the direction that all its translates share.
    both = [((i, j, *step), (j, i, *(-part for part in step))) for i, j, step in ways]
    kinds = sorted({max(pair) for pair in both})
    starts = torch.where(first.new_tensor([forward > back for forward, back in both]) > 0, first, second)
    turns, even = (windings * first.new_tensor(antiperiodic)).sum(1), crystal.shape[0] % 2
    if flux:
        turns += cells[starts, even] * steps[:, 1 - even]
    choices = first.new_tensor(list(islice(product((0, 1), repeat=len(kinds)), _MOST_PATTERNS)))
    if 2 ** len(kinds) > _MOST_PATTERNS:
        choices[1:] = torch.randint(2, choices[1:].shape, device=CPU)
    signs = 1 - 2 * ((turns + choices[:, [kinds.index(max(pair)) for pair in both]]) % 2)
    matrices = torch.zeros(len(signs), crystal.n_sites, crystal.n_sites, dtype=torch.float64, device=CPU)
    matrices[:, first, second] = matrices[:, second, first] = -signs.double()
    return list(matrices)


def collinear_order(couplings: Tensor) -> Tensor | None:
    """Return spins of ±1 that have the lowest energy of any classical spins with these couplings, if there are any."""
    levels, vectors = torch.linalg.eigh(couplings)
    lowest = vectors[:, levels < levels[0] + 1e-9]
    for _ in range(_ORDER_TRIES):
        spins: Tensor = (lowest @ torch.randn(lowest.shape[1], dtype=lowest.dtype, device=CPU)).sign()
        # The lowest level of an open lattice is a little out of reach, since its edges have fewer bonds.
        if spins @ couplings @ spins < _NEARLY * levels[0] * len(spins):
            return spins
    return None
