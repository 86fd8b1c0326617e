"""Flatter distributions, their weights, and the moves that come from the Hamiltonian."""

import copy
import statistics
from functools import partial

import pytest
import scipy.stats
import torch

from tests.helpers import Custom, Opaque, exact_energy, flat, random_backflow, random_rbm, small_ferminet
from tests.samplers.test_contract import HELIUM, HUBBARD, KITE, flip_one
from torch_prime_sr import Lattice, MinSR, PrimeSR, Samples, cooldown_schedule, estimate_energy, log_derivatives
from torch_prime_sr.hamiltonians import Heisenberg, Orthogonal, PauliHamiltonian, TransverseFieldIsing
from torch_prime_sr.models import RBM, Symmetrized
from torch_prime_sr.samplers import (
    DirectSampler,
    ElectronSampler,
    FermionSampler,
    FullSum,
    LatticeSampler,
    MetropolisSampler,
    SpinSampler,
)

IRREGULAR = Lattice(6, [(0, 1), (0, 2), (0, 3), (1, 2), (3, 4), (4, 5)])
ISING, MAGNET = TransverseFieldIsing(IRREGULAR), Heisenberg(IRREGULAR)
PAIRS = PauliHamiltonian(
    6, [(-1 - i / 3, "XX", bond) for i, bond in enumerate(IRREGULAR.bonds)] + [(-0.1, "XXX", (0, 2, 5))]
)


def complex_rbm(n_sites=6, scale=0.3):
    return random_rbm(n_sites, 1, scale, torch.complex128)


def p_value(samples, model, hamiltonian, power):
    counts = hamiltonian.space.index(samples.configurations).bincount(minlength=hamiltonian.n_states)
    expected = len(samples) * (power * model(hamiltonian.basis_states()).real).softmax(0).detach()
    return scipy.stats.chisquare(counts, expected).pvalue


def by_hand(hamiltonian, n_walkers, **options):
    return MetropolisSampler(torch.ones(n_walkers, 6), flip_one, burn_in=100, **options)


CASES = [
    (SpinSampler, ISING, complex_rbm),
    (SpinSampler, MAGNET, lambda: Opaque(complex_rbm())),
    (DirectSampler, MAGNET, complex_rbm),
    (by_hand, ISING, complex_rbm),
    (FermionSampler, HUBBARD, lambda: random_backflow(KITE, 2, 1)),
    (LatticeSampler, HUBBARD, lambda: random_backflow(KITE, 2, 1)),
    (LatticeSampler, PAIRS, complex_rbm),
    (
        LatticeSampler,
        MAGNET,
        lambda: Symmetrized(complex_rbm(), IRREGULAR, symmetries=[[0, 1, 2, 3, 4, 5], [0, 2, 1, 3, 4, 5]]),
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(("make", "hamiltonian", "make_model"), CASES)
def test_walkers_follow_the_power_and_their_weights_make_up_for_it(make, hamiltonian, make_model):
    model = make_model()
    samples = make(hamiltonian, 5000, power=0.7, seed=0).draw(model)
    assert p_value(samples, model, hamiltonian, 0.7) > 1e-3
    assert p_value(samples, model, hamiltonian, 2) < 1e-6
    ratios = samples.weights / (1.3 * model(samples.configurations).real.detach()).exp()
    torch.testing.assert_close(ratios, ratios.mean().expand_as(ratios))


@pytest.mark.parametrize("wrap", [lambda model: model, Opaque])
@pytest.mark.parametrize("hamiltonian", [ISING, MAGNET, PAIRS], ids=["ising", "magnet", "pairs"])
@pytest.mark.parametrize("kind", ["terms", "neighbours", "anywhere", "inversion"])
def test_each_kind_of_move_keeps_the_distribution(kind, hamiltonian, wrap):
    model, sampler = complex_rbm(), LatticeSampler(hamiltonian, 6000, seed=0)
    sampler._walkers = DirectSampler(hamiltonian, 6000, seed=1).sample(model)
    sampler._shares = [float(each == kind) + 1e-9 for each in sampler.shares]
    with sampler.frozen():
        assert p_value(sampler.draw(wrap(model)), model, hamiltonian, 2) > 1e-3


def test_the_compiled_sweep_is_the_plain_one():
    model = complex_rbm()
    fast, plain = (LatticeSampler(PAIRS, 50, power="auto", seed=0).draw(each) for each in (model, Opaque(model)))
    assert torch.equal(fast.configurations, plain.configurations)
    torch.testing.assert_close(fast.weights, plain.weights)


def test_moves_that_are_accepted_get_the_larger_share():
    even = Custom(lambda _, x: 5 * x.prod(1))
    sampler = LatticeSampler(PauliHamiltonian(6, [(-1.0, "XX", bond) for bond in IRREGULAR.bonds]), 200, seed=0)
    for _ in range(8):
        sampler.draw(even)
    assert sampler.shares["terms"] > 0.8 > 0.05 > sampler.shares["anywhere"] > 0.01


def test_a_move_of_ones_own():
    def across(hamiltonian):
        return {((site, 1), ((site + 1) % 6, -1)): 1.0 + site for site in range(6)}

    model, sampler = complex_rbm(), LatticeSampler(MAGNET, 5000, moves=[across], burn_in=1000, seed=0)
    assert p_value(sampler.draw(model), model, MAGNET, 2) > 1e-3
    assert sampler.shares == {"across": 1}


@pytest.mark.parametrize(("n_sites", "scale", "lowest", "highest"), [(6, 0.02, 0.5, 0.5), (40, 0.1, 1.2, 1.95)])
def test_auto_flattens_as_far_as_the_weights_allow(n_sites, scale, lowest, highest):
    sampler, model = (
        LatticeSampler(TransverseFieldIsing(Lattice.chain(n_sites)), 400, power="auto", seed=0),
        random_rbm(n_sites, 1, scale),
    )
    sizes = [sampler.draw(model) and sampler.metrics["effective_sample_size"] for _ in range(30)]
    assert lowest <= sampler.power <= highest
    assert statistics.median(sizes) > 100


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The walkers are not", "ignore:A few rare")
@pytest.mark.parametrize("power", [0.8, "auto"])
def test_error_bars_are_the_scatter_and_the_variance_is_the_full_sums(power):
    model = complex_rbm(scale=0.25)
    exact = estimate_energy(model, MAGNET, FullSum(MAGNET))
    samplers = (LatticeSampler(MAGNET, 64, power=power, burn_in=30, seed=seed) for seed in range(120))
    found = [estimate_energy(model, MAGNET, each, 8) for each in samplers]
    assert 0.7 < statistics.fmean(((each.mean - exact.mean) / each.error) ** 2 for each in found) ** 0.5 < 1.35
    assert statistics.fmean(each.variance for each in found) == pytest.approx(exact.variance, rel=0.1)


def test_an_error_bar_that_rests_on_a_few_samples_says_so():
    # A state of small amplitude has a huge local energy, and is drawn a few times.
    ring, model = (
        TransverseFieldIsing(Lattice.chain(8), coupling=0),
        Custom(lambda _, x: -1.5 * (x.sum(1) == 8).double()),
    )
    with pytest.warns(RuntimeWarning, match="A few rare samples"):
        assert estimate_energy(model, ring, DirectSampler(ring, 1000, seed=0), 20).heavy_tails
    assert not estimate_energy(model, ring, DirectSampler(ring, 1000, power=0.5, seed=0), 10).heavy_tails


def test_equal_importance_weights_give_the_step_of_none():
    models, x = [model := random_rbm(6), copy.deepcopy(model)], ISING.space.random_states(30)
    batches = Samples(x), Samples(x.clone(), torch.full((30,), 3.0, dtype=torch.float64), "importance")
    for each, samples in zip(models, batches, strict=True):
        optimizer = PrimeSR(each.parameters(), lr="auto", energy_clip=1.0)
        for _ in range(3):
            optimizer.step(
                jacobian=log_derivatives(each, samples), local_energies=partial(ISING.local_energy, each, samples)
            )
    torch.testing.assert_close(*map(flat, models))


def test_the_weighted_step_tends_to_the_full_sums():
    model, steps = complex_rbm(scale=0.2), []
    for sampler in (FullSum(MAGNET), DirectSampler(MAGNET, 40_000, power=0.6, seed=0)):
        twin = copy.deepcopy(model)
        samples, optimizer = sampler.draw(twin), MinSR(twin.parameters(), damping=0.1, norm_constraint=None)
        optimizer.step(jacobian=log_derivatives(twin, samples), local_energies=MAGNET.local_energy(twin, samples))
        steps.append(flat(twin) - flat(model))
    assert (steps[0] - steps[1]).norm() < 0.03 * steps[0].norm()


@pytest.mark.slow
def test_the_odd_ring_is_solved_with_few_walkers():
    ring, model = Heisenberg(Lattice.chain(9)), RBM(9, 2, torch.complex128)
    sampler, optimizer = LatticeSampler(ring, 100, power="auto", seed=0), PrimeSR(model.parameters(), lr="auto")
    schedule = cooldown_schedule(optimizer, 400)
    for _ in range(400):
        samples = sampler.draw(model)
        optimizer.step(
            jacobian=log_derivatives(model, samples), local_energies=partial(ring.local_energy, model, samples)
        )
        schedule.step()
    assert exact_energy(model, ring) == pytest.approx(ring.ground_state_energy(), rel=1e-3)


def test_overlaps_take_the_weights_of_both_samplers():
    first, second = complex_rbm(), complex_rbm()
    a, b = (each(ISING.basis_states()).exp().detach() for each in (first, second))
    penalised = Orthogonal(ISING, [(first, LatticeSampler(ISING, 2000, power=1, seed=0))])
    with pytest.warns(RuntimeWarning, match="lower state"):
        (found,) = penalised.overlaps(second, LatticeSampler(penalised, 2000, power="auto", seed=1), 20)
    assert found.mean == pytest.approx(float((a.conj() @ b).abs() / a.norm() / b.norm()) ** 2, abs=4 * found.error)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A few rare")
def test_electrons_have_one_energy_at_any_power():
    model = small_ferminet(HELIUM.molecule)
    a, b = (
        estimate_energy(model, HELIUM, ElectronSampler(HELIUM, 300, power=each, burn_in=300, seed=0), 20)
        for each in (2, 1.5)
    )
    assert abs(a.mean - b.mean) < 4 * (a.error**2 + b.error**2) ** 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *(
            (partial(SpinSampler, ISING, power=each), "above 0 and at most 2")
            for each in (0, -1, 2.5, "flat", None, float("nan"))
        ),
        (lambda: LatticeSampler(ISING, power=1).sample(complex_rbm()), r"draw\(model\)"),
        (lambda: DirectSampler(ISING, power="auto").sample(complex_rbm()), "lose the weights"),
        (lambda: LatticeSampler(ISING, moves=["neighbours"]), "cannot reach all states.*'anywhere'"),
        (lambda: LatticeSampler(TransverseFieldIsing(Lattice.chain(70)), moves=["neighbours"]), "cannot reach"),
        (lambda: LatticeSampler(ISING, moves=["leaps"]), "no moves 'leaps'"),
        (lambda: LatticeSampler(ISING, moves=[lambda _: {((9, 1),): 1}]), "modes below 6"),
        (lambda: LatticeSampler(HELIUM), "ElectronSampler"),
    ],
)
def test_bad_input_names_its_cure(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
