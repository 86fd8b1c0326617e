from types import SimpleNamespace

import pytest
import torch

from tests.helpers import Custom, exact_energy, random_rbm
from torch_prime_sr import Lattice, NonFiniteError, estimate_energy
from torch_prime_sr.hamiltonians import Heisenberg, TransverseFieldIsing
from torch_prime_sr.models import RBM
from torch_prime_sr.observables import Magnetization, VScore, estimate_observables
from torch_prime_sr.samplers import DirectSampler, FullSum, SpinSampler
from torch_prime_sr.training import VMC

ISING = TransverseFieldIsing(Lattice.chain(6))


@pytest.mark.slow
@pytest.mark.parametrize("make", [SpinSampler, DirectSampler])
def test_sampled_energy_agrees_with_the_matrix(make):
    model = random_rbm(6, scale=0.2)
    estimate = estimate_energy(model, ISING, make(ISING, 500, seed=0), n_batches=50)
    assert abs(estimate.mean - exact_energy(model, ISING)) < 3.5 * estimate.error < 0.15


def test_full_sum_is_exact():
    model = random_rbm(6)
    estimate = estimate_energy(model, ISING, FullSum(ISING))
    psi = torch.nn.functional.normalize(model(ISING.basis_states()).detach().exp(), dim=0).numpy()
    image = ISING.to_sparse() @ psi
    assert (estimate.mean, estimate.error) == pytest.approx((psi @ image, 0))
    assert estimate.variance == pytest.approx(image @ image - (psi @ image) ** 2)


def test_local_values_with_several_components_are_refused():
    with pytest.raises(ValueError, match=r"shape \(40,\)"):
        estimate_energy(random_rbm(6), SimpleNamespace(local_energy=lambda _, x: x), DirectSampler(ISING, 40))


def test_walkers_that_do_not_mix_are_reported():
    two_wells = Custom(lambda _, x: x.sum(1) ** 2 + 0.3 * x.sum(1))
    with pytest.warns(RuntimeWarning, match="not mixing"):
        assert not estimate_energy(two_wells, ISING, SpinSampler(ISING, 50, seed=0), n_batches=20).mixing


def test_walkers_that_have_collapsed_onto_one_state_are_reported():
    collapsed = Custom(lambda _, x: 9 * x.sum(1))
    with pytest.warns(RuntimeWarning, match="not mixing"):
        estimate = estimate_energy(collapsed, ISING, SpinSampler(ISING, 50, seed=0), n_batches=20)
    assert (estimate.r_hat, estimate.mixing) == (1, False)
    assert estimate_energy(random_rbm(6), ISING, DirectSampler(ISING, 50, seed=0), n_batches=20).mixing


def test_a_few_energies_that_are_not_finite_are_left_out_and_many_raise():
    def spoilt(count):
        return SimpleNamespace(
            local_energy=lambda _, x: torch.ones(len(x)).index_fill(0, torch.arange(count), torch.nan)
        )

    model, sampler = random_rbm(6), DirectSampler(ISING, 200)
    with pytest.warns(RuntimeWarning, match="5 of 1000"):
        assert estimate_energy(model, spoilt(1), sampler, 5).mean == 1
    with pytest.raises(NonFiniteError, match="50 of 1000"):
        estimate_energy(model, spoilt(10), sampler, 5)


@pytest.mark.parametrize("sampler_class", [SpinSampler, DirectSampler, FullSum])
def test_a_sampler_of_another_sector_is_refused(sampler_class):
    ising, heisenberg = TransverseFieldIsing(Lattice.chain(4)), Heisenberg(Lattice.chain(4))
    for call in (estimate_energy, VMC):
        with pytest.raises(ValueError, match="keeps to magnetization=0"):
            call(RBM(4), ising, sampler_class(heisenberg))
    for observable in (Magnetization(heisenberg, "x"), VScore(heisenberg)):
        with pytest.raises(ValueError, match="keeps to magnetization=None"):
            estimate_observables(RBM(4), {"name": observable}, sampler_class(ising))
