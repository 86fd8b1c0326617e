import pytest
import torch

from torch_prime_sr import Lattice
from torch_prime_sr._lattices.lattice import sublattice


@pytest.mark.parametrize(
    ("lattice", "n_bonds", "bipartite"),
    [
        (Lattice.chain(6), 6, True),
        (Lattice.chain(5), 5, False),
        (Lattice.chain(5, periodic=False), 4, True),
        (Lattice.chain(2), 1, True),
        (Lattice.chain(1), 0, True),
        (Lattice.square(4), 32, True),
        (Lattice.square(3, 4), 24, False),
        (Lattice.square(3, 4, periodic=False), 17, True),
        (Lattice.square(2, 4), 12, True),
        (Lattice(5, [(0, 1), (3, 4)]), 2, True),
    ],
)
def test_bond_counts_and_sublattices(lattice, n_bonds, bipartite):
    half = sublattice(lattice)
    assert len(lattice.bonds) == n_bonds
    assert (half is not None) == bipartite
    assert not bipartite or all((first in half) != (second in half) for first, second in lattice.bonds)


def test_sites_are_numbered_row_by_row():
    bonds = torch.tensor([(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (5, 2)])
    assert Lattice.square(2, 3, periodic=False) == Lattice(6, bonds)
    assert Lattice.square(1, 5) == Lattice.chain(5)


@pytest.mark.parametrize(
    ("bonds", "message"),
    [
        ([(0, 3)], "out of range"),
        ([(0, -1)], "at least 0"),
        ([(1, 1)], "same site twice"),
        ([(0, 1), (1, 0)], "listed twice"),
        ([(0, 1, 2)], "pair"),
        ([(0, 1.5)], "integer"),
        ([0, 1], "sequence of sites"),
    ],
)
def test_bad_bonds_are_named(bonds, message):
    with pytest.raises(ValueError, match=message):
        Lattice(3, bonds)
