import pytest

from tests.hamiltonians.test_fermions import KITE
from tests.helpers import Custom, random_backflow
from torch_prime_sr import Lattice
from torch_prime_sr.hamiltonians import Heisenberg, Hubbard
from torch_prime_sr.samplers import FermionSampler, SpinSampler

HUBBARD = Hubbard(KITE, 4.0, 2, 1)


def test_spins_are_exchanged_where_no_hop_is_accepted():
    hamiltonian = Hubbard(Lattice.chain(4), 50.0, 2, 2)
    insulator = Custom(lambda _, x: -50 * (x[:, :4] * x[:, 4:]).sum(1))
    sampler = FermionSampler(hamiltonian, 200, n_proposals=40, seed=0)
    first, second = sampler.sample(insulator), sampler.sample(insulator)
    assert (first[:, :4] + first[:, 4:] == 1).all()
    assert (first != second).any(1).double().mean() > 0.7


def test_a_saved_state_suits_no_other_filling():
    sampler = FermionSampler(HUBBARD, 20, burn_in=3)
    sampler.sample(random_backflow(KITE, 2, 1))
    state = sampler.state_dict()
    stranger = FermionSampler(Hubbard(KITE, 4.0, 1, 2), 20)
    assert not stranger.adopt_walkers(state)
    with pytest.raises(ValueError, match="n_particles"):
        stranger.load_state_dict(state)


def test_each_kind_of_hamiltonian_is_sent_to_its_sampler():
    with pytest.raises(TypeError, match="take SpinSampler"):
        FermionSampler(Heisenberg(KITE))
    with pytest.raises(TypeError, match="take FermionSampler"):
        SpinSampler(HUBBARD)
    with pytest.raises(ValueError, match="model is for Fermions with n_particles"):
        FermionSampler(HUBBARD).sample(random_backflow(KITE, 3, 1))
