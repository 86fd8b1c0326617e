"""`gfmc` against diagonalisation, and what it says of results that are not exact."""

import math
from functools import cache
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch

from tests.gfmc.test_walk import fixed_node_matrix
from tests.helpers import Amplitudes, Custom, exact_energy, flat, random_rbm, train
from tests.updates.jastrow import Jastrow
from torch_prime_sr import Lattice, Molecule, NonFiniteError, PrimeSR, gfmc
from torch_prime_sr._gfmc.estimates import Energy
from torch_prime_sr._gfmc.exactness import is_connected
from torch_prime_sr._gfmc.plan import Budget
from torch_prime_sr._gfmc.projection import Projection
from torch_prime_sr.hamiltonians import (
    BoseHubbard,
    ElectronicHamiltonian,
    Heisenberg,
    Hubbard,
    Orthogonal,
    TransverseFieldIsing,
)
from torch_prime_sr.models import RBM, PairProduct
from torch_prime_sr.observables import DimerCorrelation, Magnetization, Renyi2, SpinCorrelation, VScore
from torch_prime_sr.operators import number, sx, sy, sz
from torch_prime_sr.samplers import FullSum, LatticeSampler
from torch_prime_sr.spaces import Spins

pytestmark = pytest.mark.filterwarnings("ignore:The model's symmetry")
RING = Lattice.chain(8)
ISING, HEISENBERG = TransverseFieldIsing(RING, 1.2), Heisenberg(RING)
WITHOUT_SIGNS = {
    "ising": ISING,
    "heisenberg": HEISENBERG,
    "spin 1": Heisenberg(Lattice.chain(5, periodic=False), spin=1),
    "bosons": BoseHubbard(Lattice.chain(5), 3.0, 5, 3),
}
SHORT = {"n_jumps": 60_000, "seed": 0}


@cache
def roughly_trained(name):
    torch.manual_seed(0)
    model = RBM((hamiltonian := WITHOUT_SIGNS[name]).space, 1)
    train(model, hamiltonian, FullSum(hamiltonian), PrimeSR(model.parameters(), "auto"), 12)
    return model, hamiltonian


def ground_state(hamiltonian):
    vector = np.linalg.eigh(hamiltonian.to_sparse().toarray())[1][:, 0]
    return vector * np.sign(vector.sum())


def expectation(observable, hamiltonian, psi):
    values = observable.local_values(Amplitudes(hamiltonian.space, psi), hamiltonian.basis_states())
    return float(torch.as_tensor(abs(psi) ** 2) @ values.real) / float(np.vdot(psi, psi).real)


def with_caveat(match, *problem, **options):
    with pytest.warns(RuntimeWarning) as warned:
        result = gfmc(*problem, **SHORT | options)
    assert result.caveats == tuple(str(warning.message) for warning in warned)
    assert match in " ".join(result.caveats)
    return result


@pytest.mark.parametrize("name", WITHOUT_SIGNS)
def test_without_signs_the_energy_is_exact_and_the_model_is_left_alone(name):
    model, hamiltonian = roughly_trained(name)
    before, state, exact = flat(model), torch.get_rng_state(), hamiltonian.ground_state_energy()
    result = gfmc(model, hamiltonian, LatticeSampler(hamiltonian, 64, power="auto", seed=0), n_jumps=300_000, seed=0)
    assert (result.kind, result.caveats, result.guide) == ("exact", (), "model")
    assert abs(result.mean - exact) < 3.5 * result.error < exact_energy(model, hamiltonian) - exact
    assert torch.equal(flat(model), before)
    assert torch.equal(torch.get_rng_state(), state)
    assert 0.7 < result.n_jumps / 300_000 < 1.4


@pytest.mark.filterwarnings("ignore:The population has collapsed")
def test_a_seed_repeats_a_result_and_another_does_not():
    model, hamiltonian = roughly_trained("ising")
    means = [gfmc(model, hamiltonian, FullSum(hamiltonian), n_jumps=20_000, seed=seed).mean for seed in (0, 0, 1)]
    assert means[0] == means[1] != means[2]


def test_an_eigenstate_stays_as_it_is():
    logs = torch.as_tensor(ground_state(ISING)).log()
    result = gfmc(Custom(lambda _, x: logs[ISING.space.index(x)]), ISING, FullSum(ISING), n_jumps=10_000, seed=0)
    assert (result.kind, result.mean) == ("exact", pytest.approx(ISING.ground_state_energy(), abs=1e-9))
    assert result.error < 1e-9


def test_the_first_walkers_follow_the_weights_of_a_flatter_power():
    model = random_rbm(8, scale=0.25)
    projection = Projection(model, ISING, LatticeSampler(ISING, 2048, power=0.5, seed=0), {}, 0)
    next(projection.intervals(Budget(n_jumps=3_000_000)))
    unweighted = ISING.local_energy(model, LatticeSampler(ISING, 2048, power=0.5, seed=0).draw(model)).mean()
    first, expected = projection.state_dict()["opening"][0], exact_energy(model, ISING)
    assert abs(first - expected) < abs(unweighted - expected) / 5


def noisy_ground_state(hamiltonian, phases=0.0):
    psi, rng = np.linalg.eigh(hamiltonian.to_sparse().toarray())[1][:, 0], np.random.default_rng(0)
    noise = rng.normal(size=len(psi)) + 1j * phases * rng.normal(size=len(psi))
    return Amplitudes(hamiltonian.space, psi + 0.25 * noise / math.sqrt(len(psi)))


WITH_SIGNS = {
    "j1-j2": (Heisenberg(Lattice.chain(6), j2=0.7), 0, "fixed-node"),
    "hubbard": (Hubbard(Lattice.chain(4), 4.0, 2, 2), 0, "fixed-node"),
    "twist": (Heisenberg(Lattice.chain(6), twist=1.0), 1, "fixed-phase"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_SIGNS)
def test_with_signs_the_energy_is_the_lowest_of_the_dense_fixed_node_matrix(name):
    hamiltonian, phases, kind = WITH_SIGNS[name]
    model = noisy_ground_state(hamiltonian, phases)
    result = gfmc(model, hamiltonian, FullSum(hamiltonian), n_jumps=400_000, seed=0)
    expected = np.linalg.eigvalsh(fixed_node_matrix(model, hamiltonian)[0])[0]
    assert (result.kind, result.caveats) == (kind, ())
    assert abs(result.mean - expected) < 3.5 * result.error < exact_energy(model, hamiltonian) - expected
    assert hamiltonian.ground_state_energy() < expected


@pytest.mark.slow
def test_a_pair_product_gives_way_to_a_jastrow_factor_where_there_are_no_signs():
    model = PairProduct(HEISENBERG.space, RING)
    train(model, HEISENBERG, FullSum(HEISENBERG), PrimeSR(model.parameters(), "auto"), 30)
    wanted = {"xx": SpinCorrelation(HEISENBERG, 0, 2, "x")}
    result = gfmc(model, HEISENBERG, FullSum(HEISENBERG), n_jumps=500_000, seed=0, observables=wanted)
    assert (result.kind, result.guide) == ("exact", "jastrow")
    assert abs(result.mean - HEISENBERG.ground_state_energy()) < 3.5 * result.error < 0.01
    found, expected = result.observables["xx"], expectation(wanted["xx"], HEISENBERG, ground_state(HEISENBERG))
    assert abs(found.mean - expected) < 3.5 * found.error < 0.05


@pytest.mark.slow
def test_observables_come_closer_to_the_ground_states_than_a_mixed_estimate_does():
    model, psi = Jastrow(8, 0), ground_state(ISING)
    model.couplings.data[range(8), [*range(1, 8), 0]] = 0.16
    model.couplings.data += model.couplings.data.T.clone()
    wanted = {
        "zz": SpinCorrelation(ISING, 0, 3, "z"),
        "operator": sz(ISING.space, 0) * sz(ISING.space, 4),
        "x": Magnetization(ISING, "x"),
    }
    result = gfmc(model, ISING, LatticeSampler(ISING, 500, seed=0), n_jumps=1_500_000, seed=0, observables=wanted)
    own = model(ISING.basis_states()).exp().detach().numpy()
    assert [found.method for found in result.observables.values()] == ["forward walking"] * 2 + ["extrapolated"]
    for name, observable in wanted.items():
        exact, found = expectation(observable, ISING, psi), result.observables[name]
        mixed_error = abs(expectation(observable, ISING, own) - exact) / 2
        assert abs(found.mean - exact) < (3.5 * found.error if name != "x" else 0.7 * mixed_error) < mixed_error


@pytest.mark.slow
def test_arrays_functions_of_means_and_complex_means_keep_their_form():
    model, hamiltonian = roughly_trained("heisenberg")
    space = hamiltonian.space
    wanted = {
        "dimers": DimerCorrelation(hamiltonian, (0, 1), [(2, 3), (3, 4)]),
        "imaginary": 1j * sz(space, 0) * sz(space, 1),
        "hop": (sx(space, 0) + 1j * sy(space, 0)) * (sx(space, 1) - 1j * sy(space, 1)),
    }
    found = gfmc(model, hamiltonian, FullSum(hamiltonian), n_jumps=400_000, seed=0, observables=wanted).observables
    assert found["dimers"].mean[0] > 0.2 > -0.1 > found["dimers"].mean[1]
    assert found["imaginary"].mean == pytest.approx(1j * hamiltonian.ground_state_energy() / 96, abs=0.02)
    hop = wanted["hop"].in_basis(hamiltonian.rotated_sites).to_sparse().toarray().real
    psi, phi = model(space.states()).exp().detach().numpy(), ground_state(hamiltonian)
    expected = psi @ (hop + hop.T) @ phi / (psi @ phi) - psi @ hop @ psi / (psi @ psi)
    assert abs(found["hop"].mean - expected) < 3.5 * found["hop"].error < 0.04


@pytest.mark.parametrize("depth", [math.inf, 30, 7], ids=["zero", "nearly zero", "small"])
def test_a_model_that_shuts_out_a_part_of_the_space_is_not_called_exact(depth):
    inner, _ = roughly_trained("ising")
    model = Custom(lambda own, x: own.inner(x) - torch.where(x[:, :2].sum(1) == -2, depth, 0.0), inner=inner)
    result = with_caveat("keeps the walkers out", model, ISING, FullSum(ISING), n_jumps=20_000)
    assert result.kind == "fixed-node"
    assert result.mean > ISING.ground_state_energy() + 3 * result.error


def test_a_wall_that_no_walker_comes_near_is_found():
    ordered = TransverseFieldIsing(Lattice.chain(12), 0.3)
    model = Custom(lambda _, x: 1.3 * x.sum(1) - 60.0 * (x.sum(1) < 0))
    assert with_caveat("keeps the walkers out", model, ordered, FullSum(ordered), n_jumps=20_000).kind == "fixed-node"


def test_a_model_with_a_node_gives_a_bound_though_the_hamiltonian_has_no_signs():
    model = Amplitudes(ISING.space, ground_state(ISING) * ISING.basis_states()[:, 0].numpy())
    assert with_caveat("the model has signs", model, ISING, FullSum(ISING), n_jumps=10_000).kind == "fixed-node"


def test_a_conserved_quantity_that_the_space_does_not_fix_is_not_called_exact():
    free = Heisenberg(RING, magnetization=None)
    assert with_caveat("may conserve", roughly_trained("heisenberg")[0], free, FullSum(free)).kind == "fixed-node"


def chain_of(term, n_sites, **sector):
    space = Spins(n_sites, **sector)
    return sum(term(space, site, (site + 1) % n_sites) for site in range(n_sites))


def exchange(space, i, j):
    return -(sx(space, i) * sx(space, j) + sy(space, i) * sy(space, j))


@pytest.mark.parametrize("n_sites", [6, 40])
def test_it_is_known_whether_a_hamiltonian_connects_its_space(n_sites):
    ring = Lattice.chain(n_sites)
    connected = [
        TransverseFieldIsing(ring),
        Heisenberg(ring),
        Heisenberg(ring, spin=1.5),
        BoseHubbard(ring, 1.0, 2, 2),
        chain_of(lambda space, i, j: exchange(space, i, j) - (i == 0) * sx(space, i), n_sites),
    ]
    bosons = BoseHubbard(ring, 1.0, 4, 4).space
    parted = [
        chain_of(exchange, n_sites),
        chain_of(lambda space, i, j: -sx(space, i) * sx(space, j), n_sites),
        chain_of(lambda space, i, j: exchange(space, i, (i + 2) % n_sites), n_sites, magnetization=0),
        chain_of(lambda space, i, j: -sx(space, i) * (sz(space, j) + 0.5), n_sites),
        chain_of(lambda space, i, j: (j > 0) * -sx(space, i) + sz(space, j), n_sites),
        chain_of(lambda space, i, j: -(sx(space, i) * sx(space, i)), n_sites, spin=1),
        BoseHubbard(Lattice(n_sites, [(0, 1), (2, 3)]), 1.0, 4, 4) + number(bosons, 0),
    ]
    assert [is_connected(each) for each in connected + parted] == [True] * len(connected) + [False] * len(parted)


def test_a_population_that_collapses_gets_a_caveat():
    ring = Heisenberg(Lattice.chain(40))
    with_caveat("has collapsed", RBM(40, 0.1), ring, LatticeSampler(ring, 64, seed=0), n_jumps=100_000)


def test_too_short_a_run_gets_a_caveat_and_no_observables():
    model, hamiltonian = roughly_trained("ising")
    wanted = {"z": Magnetization(hamiltonian)}
    result = with_caveat("so short", model, hamiltonian, FullSum(hamiltonian), n_jumps=1, observables=wanted)
    assert (result.observables, "too few finite measurements of z" in result.caveats[-1]) == ({}, True)


def test_an_observable_that_is_not_finite_does_not_cost_the_energy():
    model, hamiltonian = roughly_trained("ising")
    wanted = {"bad": SimpleNamespace(local_values=lambda _, x: (x[:, 0] + 1).log())}
    assert (
        with_caveat("measurements of bad", model, hamiltonian, FullSum(hamiltonian), observables=wanted).kind == "exact"
    )


@pytest.mark.slow
def test_a_magnet_that_points_against_its_field_is_not_called_exact():
    ordered = TransverseFieldIsing(Lattice.chain(30), 0.3)
    tilted = ordered + 0.04 * sum(sz(ordered.space, site) for site in range(30))
    model = Custom(lambda _, x: 1.3 * x.sum(1))
    assert with_caveat("turned over", model, tilted, LatticeSampler(tilted, 64, seed=0)).kind == "fixed-node"
    mirrored = Custom(lambda _, x: -1.3 * x.sum(1))
    assert gfmc(mirrored, tilted, LatticeSampler(tilted, 64, seed=0), n_jumps=150_000, seed=0).kind == "exact"


def test_walkers_that_are_lost_to_overflow_now_and_then_get_a_caveat():
    inner, _ = roughly_trained("ising")
    rare = torch.tensor([1.0, -1] * 4, dtype=torch.float64)
    model = Custom(lambda own, x: torch.where((x == rare).all(1), math.nan, own.inner(x)), inner=inner)
    with mock.patch("torch_prime_sr._gfmc.projection._MOST_LOST", 1):
        assert with_caveat("were lost", model, ISING, LatticeSampler(ISING, 64, seed=0)).kind == "fixed-node"


@pytest.mark.slow
def test_the_bias_of_a_small_population_is_corrected(monkeypatch):
    monkeypatch.setattr("torch_prime_sr._gfmc.plan.Plan.population", lambda *_: 32)
    result = with_caveat("has collapsed", RBM(8), ISING, FullSum(ISING), n_jumps=250_000)
    excess = result.mean - ISING.ground_state_energy()
    assert abs(excess) < 0.5 * result.population_bias < result.error < 0.6 * result.population_bias


def test_the_early_part_is_dropped_and_an_energy_that_still_falls_is_noticed():
    times, noise = torch.arange(1000.0).double(), 0.01 * torch.randn(1000).double()
    quick, slow, falling = (Energy.of(noise + (-times / scale).exp(), 0.01) for scale in (5, 40, 400))
    assert (quick.n_dropped, quick.is_drifting, slow.is_drifting, falling.is_drifting) == (100, False, False, True)
    assert slow.n_dropped >= 200
    assert max(abs(quick.mean), abs(slow.mean)) < 3 * slow.error < 2e-3


def test_a_saved_projection_goes_on_as_it_would_have():
    model, hamiltonian = roughly_trained("ising")
    whole, first, second = (Projection(model, hamiltonian, FullSum(hamiltonian), {}, 0) for _ in range(3))
    for projection, n_intervals in ((whole, 30), (first, 12), (second, 18)):
        if projection is second:
            second.load_state_dict(first.state_dict())
        for _ in zip(range(n_intervals), projection.intervals(Budget(n_jumps=50_000)), strict=False):
            pass
    assert second.state_dict()["energies"] == whole.state_dict()["energies"]


def test_a_much_longer_run_gets_more_walkers():
    model, hamiltonian = roughly_trained("ising")
    projection, found = Projection(model, hamiltonian, FullSum(hamiltonian), {}, 0), []
    for n_jumps in (30_000, 30_000, 600_000):
        list(projection.intervals(Budget(n_jumps=n_jumps)))
        found.append(projection.result())
    assert found[0].n_walkers == found[1].n_walkers < found[2].n_walkers / 3
    assert found[2].dropped_time > found[1].times[-1] > found[0].times[-1]
    assert abs(found[2].mean - hamiltonian.ground_state_energy()) < 3.5 * found[2].error < 1.5 * found[0].error


@pytest.mark.usefixtures("cuda")
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_it_runs_on_another_device(dtype):
    model, wanted = RBM(8, 1, dtype).to("cuda"), {axis: Magnetization(ISING, axis) for axis in "xz"}
    result = gfmc(model, ISING, LatticeSampler(ISING, 64, seed=0), n_jumps=8000, seed=0, observables=wanted)
    assert (result.kind, result.guide) == ("exact", "jastrow" if dtype.is_complex else "model")
    assert abs(result.mean - ISING.ground_state_energy()) < 4 * result.error


def test_bad_input_is_refused():
    model, sampler = random_rbm(8), FullSum(ISING)
    for hamiltonian in (ElectronicHamiltonian(Molecule.named("H2")), Orthogonal(ISING, [(random_rbm(8), sampler)])):
        with pytest.raises(TypeError, match="not for molecules"):
            gfmc(model, hamiltonian, sampler)
    for message, options in [
        ("Give one of them", {"minutes": 1, "n_jumps": 5}),
        ("minutes must be positive", {"minutes": 0}),
        ("n_jumps must be an integer", {"n_jumps": 0.5}),
        ("seed must be an integer", {"seed": -1}),
        ("cannot measure v", {"observables": {"v": VScore(ISING)}}),
        ("cannot measure s", {"observables": {"s": Renyi2([0])}}),
    ]:
        with pytest.raises(ValueError, match=message):
            gfmc(model, ISING, sampler, **options)
    with pytest.raises(ValueError, match="is diagonal"):
        gfmc(model, TransverseFieldIsing(RING, 0.0), sampler)
    with pytest.raises(ValueError, match="Build the sampler"):
        gfmc(model, HEISENBERG, sampler)
    broken = Custom(lambda _, x: torch.where(x.sum(1) == 4, math.nan, x.sum(1)))
    with pytest.raises(NonFiniteError, match="not finite"):
        gfmc(broken, ISING, LatticeSampler(ISING, 64, seed=0), **SHORT)
