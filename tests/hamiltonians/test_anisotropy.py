import math
import random
from itertools import combinations

import numpy as np
import pytest
import torch

from tests.helpers import Opaque, kronecker_matrix, random_rbm
from torch_prime_sr import Lattice
from torch_prime_sr.hamiltonians import Heisenberg

LATTICES = {
    "even ring": Lattice.chain(6),
    "odd ring": Lattice.chain(5),
    "open chain": Lattice.chain(7, periodic=False),
    "star": Lattice(5, [(0, site) for site in range(1, 5)]),
    "triangles": Lattice.triangular(2, 3, periodic=False),
}


@pytest.mark.parametrize("name", LATTICES)
@pytest.mark.parametrize("coupling", [1.0, -0.7])
def test_the_default_sector_and_the_reference_hold_the_ground_state_for_every_delta(name, coupling):
    lattice = LATTICES[name]
    for delta in (-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 3.0):
        axes = {"XX": 1, "YY": 1, "ZZ": delta}
        terms = [(coupling * axes[each], each, bond) for bond in lattice.bonds for each in axes]
        exact = np.linalg.eigvalsh(kronecker_matrix(lattice.n_sites, terms))[0]
        hamiltonian = Heisenberg(lattice, coupling, delta=delta)
        assert [hamiltonian.ground_state_energy(), hamiltonian.reference_energy().energy] == pytest.approx([exact] * 2)
        assert hamiltonian.needs_signs == (coupling > 0 and name in ("odd ring", "triangles"))


@pytest.mark.parametrize("options", [{"delta": 0.5}, {"delta": 2, "coupling": -1, "magnetization": 0}])
def test_no_isotropic_or_aligned_energy_is_given_for_another_problem(options):
    assert Heisenberg(Lattice.square(6), **options).reference_energy() is None


@pytest.mark.parametrize("delta", [0.0, -0.4])
def test_the_fast_path_matches_the_general_one(delta):
    hamiltonian, model = Heisenberg(Lattice.chain(6), delta=delta), random_rbm(6)
    states = hamiltonian.basis_states()
    torch.testing.assert_close(hamiltonian.local_energy(model, states), hamiltonian.local_energy(Opaque(model), states))


def random_heisenberg_settings(seed):
    """Mostly bipartite graphs, since only there can an anisotropic model keep to one sector."""
    chance = random.Random(seed)
    spin = chance.choice([0.5, 1, 1.5])
    n_sites = chance.randint(3, {0.5: 7, 1: 5, 1.5: 3}[spin])
    settings = {"coupling": chance.choice([1, -1]), "delta": chance.choice([1, -1, *np.linspace(-3, 3, 14)])}
    if seed % 4 == 0:
        return {"lattice": Lattice.chain(n_sites), "spin": spin, "twist": chance.uniform(0, math.pi)} | settings
    pairs = [(i, j) for i, j in combinations(range(n_sites), 2) if (i + j) % 2 or seed % 10 == 1]
    return {"lattice": Lattice(n_sites, chance.sample(pairs, chance.randint(2, len(pairs)))), "spin": spin} | settings


@pytest.mark.slow
def test_the_default_sector_holds_the_ground_state_of_random_problems():
    n_narrowed = 0
    for seed in range(200):
        default = Heisenberg(**(settings := random_heisenberg_settings(seed)))
        if default.magnetization is not None:
            n_narrowed += 1
            everywhere = np.linalg.eigvalsh(Heisenberg(**settings, magnetization=None).to_sparse().toarray())[0]
            assert default.ground_state_energy() == pytest.approx(everywhere), settings
    assert n_narrowed > 50


def test_ground_states_with_a_moment_are_found():
    odd_chain = Heisenberg(Lattice.chain(5, periodic=False), delta=2, spin=1)
    assert odd_chain.reference_energy().energy == pytest.approx(-8.866472)
    assert Heisenberg(Lattice.chain(6), -1, delta=0.9, twist=math.pi).reference_energy().energy == pytest.approx(-5.4)
