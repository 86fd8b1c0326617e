import numpy as np
import pytest
import scipy.stats
import torch

from tests.hamiltonians.test_fermions import HOP, KITE
from tests.helpers import Custom, random_backflow, random_rbm, state_indices
from torch_prime_sr import Lattice
from torch_prime_sr.hamiltonians import FermionHamiltonian, Heisenberg, Hubbard
from torch_prime_sr.samplers import DirectSampler, FermionSampler, SpinSampler

HUBBARD = Hubbard(KITE, 4.0, 2, 1)


def p_value(samples, model, hamiltonian):
    states = hamiltonian.basis_states()
    counts = np.bincount(state_indices(1 - 2 * samples), minlength=2**hamiltonian.n_modes)[
        state_indices(1 - 2 * states)
    ]
    return scipy.stats.chisquare(counts, len(samples) * (2 * model(states)).softmax(0).detach().numpy()).pvalue


@pytest.mark.parametrize("make", [FermionSampler, DirectSampler])
@pytest.mark.parametrize("hamiltonian", [HUBBARD, FermionHamiltonian(6, HOP, 2)], ids=["hubbard", "disconnected"])
def test_samples_pass_a_chi_square_test(hamiltonian, make):
    model, other = (random_rbm(hamiltonian.n_modes, alpha=1) for _ in range(2))
    samples = make(hamiltonian, 6000, seed=1).sample(model)
    assert p_value(samples, model, hamiltonian) > 1e-3
    assert p_value(samples, other, hamiltonian) < 1e-6


def test_spins_are_exchanged_where_no_hop_is_accepted():
    hamiltonian = Hubbard(Lattice.chain(4), 50.0, 2, 2)
    insulator = Custom(lambda _, x: -50 * (x[:, :4] * x[:, 4:]).sum(1))
    sampler = FermionSampler(hamiltonian, 200, n_proposals=40, seed=0)
    first, second = sampler.sample(insulator), sampler.sample(insulator)
    assert (first[:, :4] + first[:, 4:] == 1).all()
    assert (first != second).any(1).double().mean() > 0.7


@pytest.mark.parametrize("n_before", [0, 2])
def test_saved_state_continues_the_same_chain_and_suits_no_other_filling(n_before):
    model = random_backflow(KITE, 2, 1)
    sampler, other = (FermionSampler(HUBBARD, 20, burn_in=3, seed=seed) for seed in (0, 1))
    for _ in range(n_before):
        sampler.sample(model)
    other.load_state_dict(state := sampler.state_dict())
    assert torch.equal(sampler.sample(model), other.sample(model))
    stranger = FermionSampler(Hubbard(KITE, 4.0, 1, 2), 20)
    assert not stranger.adopt_walkers(state)
    with pytest.raises(ValueError, match="n_particles"):
        stranger.load_state_dict(state)


def test_each_kind_of_hamiltonian_is_sent_to_its_sampler():
    with pytest.raises(TypeError, match="take SpinSampler"):
        FermionSampler(Heisenberg(KITE))
    with pytest.raises(TypeError, match="take FermionSampler"):
        SpinSampler(HUBBARD)
    with pytest.raises(ValueError, match="model is for n_particles"):
        FermionSampler(HUBBARD).sample(random_backflow(KITE, 3, 1))
