"""The kinds of move of `LatticeSampler`. Each is a function from a Hamiltonian to shifts, with a weight for each."""

import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from itertools import combinations, pairwise
from typing import Any

import scipy.sparse
import scipy.sparse.csgraph
import torch

from torch_prime_sr._devices import CPU
from torch_prime_sr.operators._symmetries import commutes
from torch_prime_sr.spaces import Space
from torch_prime_sr.spaces._shifts import Shift

Moves = Mapping[Shift, float]
Kind = Callable[[Any], Moves]

_JUMPS_PER_MODE = 24
_MOST_LISTED = 20_000


def terms(hamiltonian: Any) -> Moves:
    """Return the shifts of the Hamiltonian's off-diagonal terms, weighted so that a weak term is tried less often."""
    polynomials = hamiltonian.connections.polynomials.items()
    return {shift: math.sqrt(max(map(abs, each.values()))) for shift, each in polynomials if shift}


def neighbours(hamiltonian: Any) -> Moves:
    """Move an excitation between two modes that interact, or exchange two fermions' spins, where no term does so."""
    space, strengths = hamiltonian.space, defaultdict[tuple[int, ...], float](float)
    for shift, polynomial in hamiltonian.connections.polynomials.items():
        for factors, value in polynomial.items():
            if len(modes := tuple(sorted({mode for mode, _ in (*shift, *factors)}))) == 2:
                strengths[modes] = max(strengths[modes], math.sqrt(abs(value)))
    moves = {_transfer(space, *pair): each for pair, each in strengths.items() if _are_alike(space, *pair)}
    if space.is_fermionic and len(space.totals) == 2:
        moves = _with_exchanges(space, moves)
    return {shift: each for shift, each in moves.items() if shift not in hamiltonian.connections.polynomials}


def anywhere(hamiltonian: Any) -> Moves:
    """Change one mode, or any two if their sum is fixed. These reach all states, whatever the Hamiltonian conserves."""
    space = hamiltonian.space
    modes = range(space.n_modes)
    if not space.totals:
        return {((mode, 1),): 1 for mode in modes}
    pairs: Iterable[Iterable[int]] = combinations(modes, 2)
    if space.n_modes > 2 * _JUMPS_PER_MODE:
        chance = random.Random(0)
        pairs = [
            *pairwise(modes),
            *(chance.sample(modes, 2) for _ in range(_JUMPS_PER_MODE * len(modes))),
        ]
    moves = {_transfer(space, *sorted(pair)): 1.0 for pair in pairs if _are_alike(space, *pair)}
    return _with_exchanges(space, moves) if space.is_exclusive else moves


def inversion(hamiltonian: Any) -> Moves:
    """Turn all spins over, if that is a symmetry. No local move leads from one ordered state to its opposite."""
    modes = tuple(range(hamiltonian.space.n_modes))
    suits = hamiltonian.space.is_spin_half and hamiltonian.space.can_invert and commutes(hamiltonian, modes, -1)
    return {tuple((mode, 1) for mode in modes): 1} if suits else {}


KINDS: dict[str, Kind] = {each.__name__: each for each in (terms, neighbours, anywhere, inversion)}


def named_kind(given: str | Kind) -> tuple[str, Kind]:
    if not callable(kind := KINDS.get(given) if isinstance(given, str) else given):
        raise ValueError(f"There are no moves {given!r}. Give some of {', '.join(KINDS)}, or a function.")
    return getattr(kind, "__name__", repr(kind)), kind


def _with_exchanges(space: Space, hops: dict[Shift, float]) -> dict[Shift, float]:
    """Add the hops of both spins between the same sites."""
    half = space.n_sites
    return hops | {
        (*hop, *((mode + half, 1) for mode, _ in hop)): each for hop, each in hops.items() if hop[1][0] < half
    }


def _transfer(space: Space, first: int, second: int) -> Shift:
    return (first, 1), (second, len(space.values) - 1)


def _are_alike(space: Space, first: int, second: int) -> bool:
    size = space.n_modes // (len(space.totals) or 1)
    return first // size == second // size


def with_reverses(space: Space, moves: Moves) -> dict[Shift, float]:
    """Give each shift and its reverse one weight. A proposal then does not depend on the state, and its ratio is 1."""
    both: dict[Shift, float] = {}
    for shift, weight in moves.items():
        modes = [mode for mode, _ in shift]
        if not (
            0 < weight < math.inf and 0 < len({mode for mode in modes if mode in range(space.n_modes)}) == len(modes)
        ):
            raise ValueError(
                f"A move needs distinct modes below {space.n_modes} and a positive weight, got {shift}: {weight}."
            )
        for sign in (1, -1):
            own = tuple(sorted((mode, sign * steps % len(space.values)) for mode, steps in shift))
            both[own] = max(both.get(own, 0), weight)
    return both


def reach_all(space: Space, shifts: list[Shift]) -> bool:
    """Return False if some states are known to be cut off from the others."""
    if space.can_list and space.n_states * len(shifts) <= 100 * _MOST_LISTED and space.n_states <= _MOST_LISTED:
        states, table = space.states(), space.tabulated(shifts)
        ends = [
            space.index(space.shifted(states, *table.padded(torch.full((len(states),), each, device=CPU), width)))
            for each, width in enumerate(map(len, shifts))
        ]
        targets = torch.stack([torch.arange(len(states), device=CPU), *ends], dim=1)
        links = (targets >= 0).nonzero()[:, 0].numpy(), targets[targets >= 0].numpy()
        graph = scipy.sparse.coo_array(([1] * len(links[0]), links))
        return bool(scipy.sparse.csgraph.connected_components(graph)[0] == 1)
    if len(space.values) > 2:
        return len({mode for shift in shifts for mode, _ in shift}) == space.n_modes
    # Flips add modulo 2, so their rank there must be that of the space.
    pivots: dict[int, int] = {}
    for bits in (sum(1 << mode for mode, _ in shift) for shift in shifts):
        while bits and pivots.setdefault(bits.bit_length(), bits) != bits:
            bits ^= pivots[bits.bit_length()]
    return len(pivots) >= space.n_modes - len(space.totals)
