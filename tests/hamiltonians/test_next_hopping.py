"""Hopping between next-nearest neighbours."""

import math
import pickle
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from tests.cli.test_run import result
from tests.hamiltonians.test_fermions import jordan_wigner
from tests.helpers import state_indices
from torch_prime_sr import Lattice
from torch_prime_sr.hamiltonians import TJ, Hubbard

PLAQUETTE = Lattice.square(2, periodic=False)


def band(sides, twist, hopping2):
    """The levels of one particle on a square torus."""
    axes = [(2 * math.pi * np.arange(side) + angle) / side for side, angle in zip(sides, twist, strict=True)]
    return np.sort([-2 * (np.cos(x) + np.cos(y)) - 4 * hopping2 * np.cos(x) * np.cos(y) for x, y in product(*axes)])


@pytest.mark.parametrize("kind", [Hubbard, TJ])
def test_the_diagonals_of_a_plaquette_match_jordan_wigner_matrices(kind):
    hamiltonian, plain = kind(PLAQUETTE, 3.0, 2, 1, hopping2=-0.3), kind(PLAQUETTE, 3.0, 2, 1)
    hops = [(0.3, "+-", (i + spin, j + spin)) for i, j in ((0, 3), (3, 0), (1, 2), (2, 1)) for spin in (0, 4)]
    rows = state_indices(1 - 2 * hamiltonian.basis_states())
    added = (hamiltonian.to_sparse() - plain.to_sparse()).toarray()
    np.testing.assert_allclose(added, jordan_wigner(8, hops)[np.ix_(rows, rows)], atol=1e-12)


@pytest.mark.parametrize("kind", [Hubbard, TJ])
@pytest.mark.parametrize("twist", [(0, 0), (0.7, -1.9)])
def test_one_particle_and_the_mean_field_have_the_band_of_the_closed_form(kind, twist):
    hamiltonian = kind(Lattice.square(3, 4), 2.0, 1, 0, twist=twist, hopping2=-0.3)
    for matrix in (hamiltonian.to_sparse().toarray(), hamiltonian.mean_field.matrix.numpy()):
        np.testing.assert_allclose(np.linalg.eigvalsh(matrix), band((3, 4), twist, -0.3), atol=1e-12)


def test_a_pair_that_is_in_both_lists_of_bonds_gets_both_hoppings():
    hamiltonian = Hubbard(Lattice(2, [(0, 1)], [(0, 1)]), 0.0, 1, 0, hopping2=0.5)
    assert hamiltonian.reference_energy().energy == pytest.approx(hamiltonian.ground_state_energy()) == -1.5


def test_a_published_energy_is_not_applied_but_that_of_free_fermions_is():
    square = Lattice.square(4)
    assert Hubbard(square, 4.0, 5, 5).reference_energy() is not None
    assert Hubbard(square, 4.0, 5, 5, hopping2=-0.25).reference_energy() is None
    free = Hubbard(square, 0.0, 5, 5, hopping2=-0.25).reference_energy()
    assert free.energy == pytest.approx(2 * band((4, 4), (0, 0), -0.25)[:5].sum())


@pytest.mark.parametrize("kind", [Hubbard, TJ])
def test_a_pickle_without_the_attribute_has_plain_hopping(kind):
    hamiltonian = kind(PLAQUETTE, 3.0, 1, 1)
    del hamiltonian.hopping2
    assert pickle.loads(pickle.dumps(hamiltonian)).mean_field.matrix[0].tolist() == [0, -1, -1, 0]


@pytest.mark.parametrize(
    ("lattice", "options", "message"),
    [
        (Lattice.chain(3), {"hopping2": 0.2}, "larger lattice"),
        (PLAQUETTE, {"hopping2": math.nan}, "hopping2"),
        (Lattice.chain(4), {"hopping2": 0.2, "twist": 1.0}, "both ways"),
    ],
)
def test_bad_input_is_named(lattice, options, message):
    with pytest.raises(ValueError, match=message):
        Hubbard(lattice, 4.0, 1, 1, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The walkers are not", "ignore:A few rare samples")
@pytest.mark.parametrize(("system", "kind", "strength"), [("hubbard", Hubbard, 4.0), ("t-j", TJ, 1.0)])
def test_a_run_reaches_the_exact_energy(cli, system, kind, strength):
    flags = "--lattice chain:6 --electrons 2 2 --hopping2 -0.6 --steps 80 --eval-batches 10 --out run"
    assert cli(f"run {system} {flags}")[0] == 0
    exact = np.linalg.eigvalsh(kind(Lattice.chain(6), strength, 2, 2, hopping2=-0.6).to_sparse().toarray())[0]
    assert result("run")["reference"] == pytest.approx(exact)
    assert result("run")["energy"] == pytest.approx(exact, rel=0.01)
    assert "hopping2: -0.6" in Path("run/config.yaml").read_text()
