import pytest
import torch

from torch_prime_sr import Lattice
from torch_prime_sr._geometry.groups import checked_group
from torch_prime_sr.hamiltonians import Heisenberg


@pytest.mark.parametrize(
    ("lattice", "neighbours", "next_neighbours", "n_translations", "n_point"),
    [
        (Lattice.chain(7), 2, 2, 7, 2),
        (Lattice.square(4), 4, 4, 16, 8),
        (Lattice.square(4, 6), 4, 4, 24, 4),
        (Lattice.triangular(6), 6, 6, 36, 12),
        (Lattice.triangular(4, 5), 6, 6, 20, 2),
        (Lattice.honeycomb(4), 3, 6, 16, 12),
        (Lattice.kagome(3), 4, 4, 9, 12),
        (Lattice.cubic(4), 6, 12, 64, 48),
        (Lattice.cubic(3, 3, 4), 6, 12, 36, 16),
        (Lattice.square(3, periodic=False), None, None, 1, 8),
        (Lattice.honeycomb(3, periodic=False), None, None, 1, 4),
        (Lattice.kagome(2, periodic=False), None, None, 1, 2),
    ],
)
def test_coordination_and_symmetry(lattice, neighbours, next_neighbours, n_translations, n_point):
    assert (len(lattice.translations()), len(lattice.point_group())) == (n_translations, n_point)
    group = checked_group(lattice.symmetries(), lattice.n_sites)
    assert len(group) == n_translations * n_point
    for bonds, coordination in ((lattice.bonds, neighbours), (lattice.next_bonds, next_neighbours)):
        adjacency = torch.zeros(lattice.n_sites, lattice.n_sites, dtype=torch.bool)
        adjacency[tuple(torch.tensor(bonds).T)] = True
        adjacency = adjacency | adjacency.T
        assert coordination is None or (adjacency.sum(1) == coordination).all()
        assert (adjacency[group[:, :, None], group[:, None]] == adjacency).all()


@pytest.mark.parametrize(
    ("make", "length"), [(Lattice.triangular, 1), (Lattice.honeycomb, 3**-0.5), (Lattice.kagome, 0.5)]
)
def test_bonds_join_the_closest_positions(make, length):
    lattice = make(3, periodic=False)
    close = (torch.cdist(lattice.positions, lattice.positions) - length).abs() < 1e-6
    assert list(map(tuple, close.triu().nonzero().tolist())) == list(lattice.bonds)


# From NetKet 3.23: exact.lanczos_ed of operator.Heisenberg on its own graph of the same name and extent.
@pytest.mark.parametrize(
    ("lattice", "energy"),
    [
        (Lattice.triangular(3), -21.0000000000),
        (Lattice.triangular(3, 4), -27.7232494515),
        (Lattice.triangular(3, 4, periodic=False), -22.6906469356),
        (Lattice.honeycomb(2, 3), -27.7234459531),
        (Lattice.honeycomb(2, 3, periodic=False), -21.6922320111),
        (Lattice.kagome(2), -21.7795008679),
        (Lattice.kagome(2, periodic=False), -18.8532113908),
        (Lattice.cubic(2, 2, 3, periodic=False), -30.1205486760),
        (Lattice.cubic(2, 2, 3), -29.4728707765),
    ],
)
def test_ground_states_match_netkets(lattice, energy):
    assert Heisenberg(lattice).ground_state_energy() == pytest.approx(energy, abs=1e-8)


def test_a_list_of_bonds_has_no_geometry():
    with pytest.raises(ValueError, match="Pass symmetries="):
        Lattice(3, [(0, 1)]).translations()
