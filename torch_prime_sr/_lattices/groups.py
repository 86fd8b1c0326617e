"""Groups of permutations of the sites, and their one-dimensional representations.

A group is a tensor of rows, `(n_symmetries, n_sites)`, on the CPU. `characters` belong to a wavefunction if
`ψ(x[row]) = character · ψ(x)` for each row.
"""

import cmath
import math
from collections.abc import Iterator, Sequence
from itertools import product

import torch
from torch import Tensor

from torch_prime_sr._devices import CPU

# Lets characters be typed with four digits, or come in single precision.
TOLERANCE = 1e-3
# With this many states, those that no symmetry keeps are so many that every sector has some.
_NEVER_EMPTY = 2**30


def checked_group(symmetries: object, n_sites: int) -> Tensor:
    """Return `symmetries` as sorted rows, if they are permutations of the sites that form a group."""
    images: Tensor = torch.as_tensor(symmetries, device=CPU)
    identity = torch.arange(n_sites, device=CPU)
    if images.ndim != 2 or images.shape[1] != n_sites or len(images) == 0 or (images.sort(1).values != identity).any():
        raise ValueError(f"symmetries must have a permutation of the {n_sites} sites in each row.")
    images = images.long().unique(dim=0)
    if (product_table(images) < 0).any():
        raise ValueError("symmetries must form a group: with any two permutations it must hold their product.")
    return images


def checked_characters(symmetries: object, characters: object, group: Tensor) -> Tensor:
    """Return `characters`, given for the rows of `symmetries`, for those of `group`, if they are a representation."""
    rows = places(torch.as_tensor(symmetries, device=CPU).long(), group)
    given = torch.as_tensor(characters, dtype=torch.complex128, device=CPU)
    if given.shape != rows.shape:
        raise ValueError(
            f"characters must have one number for each of the {len(rows)} symmetries, got shape {tuple(given.shape)}."
        )
    found = given.new_zeros(len(group)).index_put_((rows,), given)
    errors = found[rows] - given, found.abs() - 1, found[product_table(group)] - found[:, None] * found
    if not all((each.abs() < TOLERANCE).all() for each in errors):
        raise ValueError(
            "characters must be a one-dimensional representation: each has magnitude 1, and that of the product of two "
            "symmetries is the product of theirs. For a larger representation, pass a subgroup, such as the rotations."
        )
    # Each is a root of unity, and must be an exact one for the projection to cancel.
    return phases((found.angle() / math.tau * len(group)).round() / len(group))


def phases(turns: Tensor) -> Tensor:
    """Return `exp(2πi turns)`, with exact zeros in the parts that vanish."""
    parts = torch.stack([(math.tau * turns).cos(), (math.tau * turns).sin()], dim=-1)
    return torch.view_as_complex(parts * (parts.abs() > 1e-12))


def places(rows: Tensor, group: Tensor) -> Tensor:
    """Return the index of each of `rows` in `group`, or -1."""
    marks = _marks(group.shape[1])
    return _look_up(rows.double() @ marks, group.double() @ marks)


def product_table(group: Tensor) -> Tensor:
    """Return the index of `a[b]` for any two rows, `(n, n)`, or -1 where it is missing."""
    marks = _marks(group.shape[1])
    return _look_up(group.double() @ marks[group.argsort(1)].T, group.double() @ marks)


def generators(rows: Tensor) -> list[int]:
    """Return the indices of some of the permutations `rows`, of which all the others are products."""
    marks, chosen = _marks(rows.shape[1]), list[int]()
    members = torch.cat([torch.arange(rows.shape[1], device=CPU)[None], rows]).double()
    prints, reached, steps = members @ marks, {0}, list[list[int]]()
    for index in range(len(rows)):
        if index + 1 in reached or prints[index + 1] == prints[0]:
            continue
        chosen.append(index)
        # Where multiplying by it leads each member. A product that is not among them leads back to the identity.
        steps.append(_look_up(members @ marks[rows[index].argsort()], prints).clamp(min=0).tolist())
        pending = list(reached)
        for member in pending:
            new = {step[member] for step in steps} - reached
            reached |= new
            pending += new
    return chosen


def _marks(n_sites: int) -> Tensor:
    # Rows are compared through a linear fingerprint, which gives those of all products from one multiplication.
    return torch.randint(
        2**52 // n_sites**2, (n_sites,), generator=torch.Generator(CPU).manual_seed(0), device=CPU
    ).double()


def _look_up(wanted: Tensor, known: Tensor) -> Tensor:
    ordered, order = known.sort()
    found = torch.searchsorted(ordered, wanted).clamp_(max=len(known) - 1)
    return torch.where(ordered[found] == wanted, order[found], -1)


def covering_representations(group: Tensor) -> Iterator[tuple[list[int], list[int], Tensor]]:
    """Yield subgroups with characters, such that every level of a symmetric operator has a state in one of them.

    These are the group's own one-dimensional representations, the trivial one first, and then those of cyclic
    subgroups that reach the larger representations. Each is the indices of its generators and of its members, and the
    members' characters. `group` must be small, and begin with the identity.
    """
    table = product_table(group)
    products, inverses = table.tolist(), table.argmin(1)
    by_order = sorted(range(len(group)), key=lambda index: -len(_closure(products, [index])))
    of_all: list[int] = []
    for index in by_order:
        if index not in _closure(products, of_all):
            of_all.append(index)
    covered, rank = torch.zeros(table.shape, dtype=torch.complex128, device=CPU), 0
    for chosen in (of_all, *([index] for index in by_order)):
        for found in _characters(products, chosen):
            members, characters = sorted(found), covered.new_tensor([found[index] for index in sorted(found)])
            padded = covered.new_zeros(len(group)).index_put_((table.new_tensor(members),), characters)
            # Summed over its conjugates, the projector's range is all the representations that it meets.
            covered += padded[table[table, inverses[:, None]]].sum(0)[table[:, inverses]]
            if (reached := int(torch.linalg.matrix_rank(covered, rtol=1e-9, hermitian=True))) > rank:
                rank = reached
                yield chosen, members, characters
            if rank == len(group):
                return


def _closure(products: list[list[int]], generators: Sequence[int]) -> list[int]:
    members = [0]
    for member in members:
        members += {products[member][each] for each in generators} - set(members)
    return members


def _characters(products: list[list[int]], generators: Sequence[int]) -> Iterator[dict[int, complex]]:
    """Yield each one-dimensional representation of the subgroup, by trying all roots of unity on its generators."""
    orders = [len(_closure(products, [each])) for each in generators]
    for steps in product(*map(range, orders)):
        roots = [cmath.exp(1j * math.tau * step / order) for step, order in zip(steps, orders, strict=True)]
        found = {0: 1 + 0j}
        if all(
            abs(found.setdefault(products[member][each], found[member] * root) - found[member] * root) < TOLERANCE
            for member in _closure(products, generators)
            for each, root in zip(generators, roots, strict=True)
        ):
            yield found


def is_empty(group: Tensor, characters: Tensor, spin_parity: int | None, magnetization: int | None) -> bool:
    """Return whether no wavefunction of spins has these quantum numbers: whether the projector's trace is zero."""
    n_sites = group.shape[1]
    if (2**n_sites if magnetization is None else math.comb(n_sites, (n_sites - magnetization) // 2)) > _NEVER_EMPTY:
        return False
    trace = 0j
    for row, character in zip(group.tolist(), characters.tolist(), strict=True):
        lengths = _cycle_lengths(row)
        # A state is kept if it is constant on each cycle. These count such states by their spins down.
        counts = [1] + [0] * n_sites
        for length in lengths:
            counts = [count + (counts[down - length] if down >= length else 0) for down, count in enumerate(counts)]
        kept = sum(counts) if magnetization is None else counts[(n_sites - magnetization) // 2]
        # Together with spin inversion, it must alternate along each.
        inverted = 0 if any(length % 2 for length in lengths) else 2 ** len(lengths)
        trace += character * (kept + (spin_parity or 0) * inverted)
    return abs(trace) < len(group) / 2


def _cycle_lengths(row: list[int]) -> list[int]:
    lengths, left = [], set(row)
    while left:
        site, length = left.pop(), 1
        while (site := row[site]) in left:
            left.remove(site)
            length += 1
        lengths.append(length)
    return lengths
