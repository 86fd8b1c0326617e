"""Whether a walk reaches the ground state, or is kept from a part of the space by signs, zeros or conservation."""

from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._gfmc.walk import as_samples
from torch_prime_sr.operators._connections import Connections
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.operators._symmetries import can_diagonalise

Kind = Literal["exact", "fixed-node", "fixed-phase"]

_N_RANDOM_STATES, _N_SUSPECTS = 128, 2048
# A ratio is too small if it is below this share of the least that the ground state can have, and a wall at the second.
_TOO_SMALL, _WALL = 0.1, 1e-4
# A sum of determinants comes that close to zero by chance on fewer of the random jumps than this.
_CHANCE_WALLS = 1e-3
# In error bars.
_SIGNIFICANT = 5


class Neighbours(NamedTuple):
    """A model's ratios and an operator's elements at configurations `x`, each `(n, n_shifts)` and on the CPU."""

    x: Tensor
    elements: Tensor
    ratios: Tensor

    @classmethod
    def of(cls, model: nn.Module, connections: Connections, configurations: Tensor) -> "Neighbours":
        x, pieces = as_samples(model, configurations), []
        for rows in memory.chunks(len(x), connections.bytes_per_sample, x.device):
            elements = connections.matrix_elements(x[rows])[1]
            pieces.append((elements.cpu(), connections.ratios(model, x[rows], elements).cpu()))
        return cls(configurations.double(), *(torch.cat(parts) for parts in zip(*pieces, strict=True)))

    @property
    def terms(self) -> Tensor:
        """The off-diagonal terms of the local energies."""
        return (self.elements * self.ratios).nan_to_num(0, 0, 0)

    @property
    def has_phases(self) -> bool:
        """Whether the terms are complex beyond round-off, as those of a real state in a complex dtype are not."""
        terms = self.terms
        return terms.is_complex() and bool(terms.imag.abs().sum() > 1e-5 * terms.abs().sum())

    @property
    def wrong_share(self) -> float:
        """The share of the terms that have the wrong sign for a jump, or that lead to a zero of ψ."""
        terms, is_possible = self.terms, self.elements != 0
        wrong = (1 + terms.real.sum() / terms.abs().sum()).nan_to_num() / 2
        return float(wrong + (terms[is_possible] == 0).double().mean())


def shortfalls(found: Neighbours, connections: Connections, energy: float) -> tuple[Tensor, Tensor]:
    """Return the smallest ratios as shares of their lower bounds, and the rate of jumps that each bound stands for.

    The ground state φ of a Hamiltonian without signs has `φ(x') / φ(x) ≥ |⟨x|H|x'⟩| / (⟨x'|H|x'⟩ − E)`, since the
    eigenvalue equation at `x'` is a sum of positive terms. A guide far below that starves `x'` of walkers.
    """
    rows, shifts = found.elements.nonzero(as_tuple=True)
    elements, ratios = found.elements[rows, shifts].abs(), found.ratios[rows, shifts].abs().nan_to_num(0)
    suspects = (ratios / elements).argsort()[:_N_SUSPECTS]
    modes, steps = connections.table.padded(shifts[suspects], connections.table.width)
    others = connections.space.shifted(found.x[rows[suspects]], modes, steps)
    runs = memory.chunks(len(others), connections.bytes_per_sample, CPU)
    diagonal = torch.cat([others[:0, 0], *(connections.matrix_elements(others[run])[0].real for run in runs)])
    # The energy is only an estimate, and may lie above a diagonal element.
    bounds = elements[suspects] / (diagonal - energy).maximum(elements[suspects])
    return ratios[suspects] / bounds, elements[suspects] * bounds


def starves_walkers(guide: nn.Module, connections: Connections, walkers: Tensor, energy: float, error: float) -> bool:
    """Return whether the guide is zero beside some of the walkers, or so small that it may matter beside the error."""
    shares, rates = shortfalls(Neighbours.of(guide, connections, walkers), connections, energy)
    return bool((shares < _WALL).any() or rates[shares < _TOO_SMALL].sum() / len(walkers) > error)


def has_walls(model: nn.Module, connections: Connections, energy: float) -> bool:
    """Return whether ψ drops to zero, or nearly so, in a part of the space that no walker need have come near."""
    states = connections.space.random_states(_N_RANDOM_STATES, torch.Generator(CPU).manual_seed(0))
    found = Neighbours.of(model, connections, states)
    n_walls = (shortfalls(found, connections, energy)[0] < _WALL).sum()
    return bool(n_walls > _CHANCE_WALLS * found.elements.count_nonzero())


def is_above_its_mirror_image(connections: Connections, walkers: Tensor, error: float) -> bool:
    """Return whether turning all spins over lowers the diagonal, as for an ordered magnet that points against a field.

    Walkers would take an exponentially long time to turn such a state over.
    """
    if not connections.space.can_invert or connections.space.is_fermionic:
        return False
    x = walkers[:_N_RANDOM_STATES].double()
    gains = (connections.matrix_elements(x)[0] - connections.matrix_elements(-x)[0]).real
    return bool(gains.mean() > error + _SIGNIFICANT * gains.std() / len(gains) ** 0.5 + 1e-9 * connections.norm_bound)


def is_connected(hamiltonian: LatticeHamiltonian) -> bool:
    """Return whether the Hamiltonian is known to lead from every state of its space to every other."""
    if _has_free_steps(hamiltonian.connections):
        return True
    return can_diagonalise(hamiltonian) and _n_components(abs(hamiltonian.to_sparse())) == 1


def _has_free_steps(connections: Connections) -> bool:
    """Return whether single steps of level can pass between all modes, whatever the other modes hold.

    A shift counts if it passes a step from one mode to another, or raises or lowers one mode, on each of some random
    states on which that is possible. It joins those modes, or its one mode and a reservoir.
    """
    space, table = connections.space, connections.table
    states = space.random_states(_N_RANDOM_STATES, torch.Generator(CPU).manual_seed(0))
    runs = memory.chunks(len(states), connections.bytes_per_sample, CPU)
    is_missing = torch.cat([connections.matrix_elements(states[run])[1] for run in runs]) == 0
    modes, steps = table.padded(torch.arange(len(table), device=CPU), 2)
    levels = space.levels(states)[:, modes]
    changes = (levels + steps) % len(space.values) - levels
    is_step = torch.where(table.sizes == 1, changes[..., 0].abs() == 1, changes.prod(2) == -1)
    # In a dilute space a hop is seldom possible, and counts unless it was seen to fail.
    can_step = (steps[:, 0] + steps[:, 1] == len(space.values)) | (table.sizes == 1)
    can_step &= (steps[:, 0] == 1) | (steps[:, 0] == len(space.values) - 1)
    is_free = can_step & (table.sizes <= 2) & ~(is_step & is_missing).any(0)
    ends = torch.where(steps > 0, modes, space.n_modes)[is_free].numpy()
    graph = scipy.sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(space.n_modes + 1,) * 2)
    return _n_components(graph) == 1 + len(space.totals)


def _n_components(graph: "scipy.sparse.sparray") -> int:
    return int(scipy.sparse.csgraph.connected_components(graph, directed=False)[0])
