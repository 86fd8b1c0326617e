import pytest
import torch

from tests.helpers import random_spins
from torch_prime_sr import Lattice, Molecule
from torch_prime_sr._lattices.groups import checked_group
from torch_prime_sr.hamiltonians import Heisenberg
from torch_prime_sr.models import RBM, FermiNet, OrbitalNet, Symmetrized, VisionTransformer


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


@pytest.mark.parametrize(
    ("lattice", "n_bonds", "n_translations", "n_point"),
    [
        (Lattice.square(4, 3, periodic=(True, False)), 20, 4, 4),
        (Lattice.square(4, 4, periodic=[False, True]), 28, 4, 4),
        (Lattice.triangular(4, 3, periodic=(True, False)), 28, 4, 4),
        (Lattice.honeycomb(3, 2, periodic=(True, False)), 15, 3, 4),
        (Lattice.cubic(3, 3, 2, periodic=torch.tensor([True, True, False])), 45, 9, 16),
    ],
)
def test_a_cylinder_wraps_only_its_periodic_axes(lattice, n_bonds, n_translations, n_point):
    assert (len(lattice.bonds), len(lattice.translations())) == (n_bonds, n_translations)
    assert len(lattice.point_group()) == n_point
    for row in checked_group(lattice.symmetries(), lattice.n_sites).tolist():
        assert Lattice(lattice.n_sites, [(row[i], row[j]) for i, j in lattice.bonds]) == lattice


def test_a_cylinder_has_wavevectors_along_its_circumference_and_a_transformer_follows_it():
    cylinder, x = Lattice.square(4, 4, periodic=(True, False)), random_spins(5, 16)
    Symmetrized(RBM(16, 1), cylinder, wavevector=(torch.pi / 2, 0))
    with pytest.raises(ValueError, match="no wavevector"):
        Symmetrized(RBM(16, 1), cylinder, wavevector=(0, torch.pi))
    model = VisionTransformer(cylinder)
    torch.testing.assert_close(model(x.roll(4, 1)), model(x))
    assert not torch.allclose(model(x.view(5, 4, 4).roll(2, 2).flatten(1)), model(x))


@pytest.mark.parametrize("value", ["False", "open", (False,) * 3, 0.5])
@pytest.mark.parametrize(
    "build",
    [
        lambda value: Lattice.square(2, periodic=value),
        lambda value: RBM(4, node=value),
        lambda value: Symmetrized(RBM(4), Lattice.chain(4), value),
        lambda value: FermiNet(Molecule.named("H"), 2, cusp=value),
        lambda value: OrbitalNet(Molecule.named("H"), jastrow=value),
    ],
)
def test_nothing_is_taken_for_its_truth_value(build, value):
    with pytest.raises((TypeError, ValueError), match="must be True"):
        build(value)
