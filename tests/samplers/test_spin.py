import pytest
import scipy.stats
import torch

from tests.helpers import Custom, Opaque, random_rbm
from torch_prime_sr import Lattice
from torch_prime_sr.hamiltonians import Heisenberg, TransverseFieldIsing
from torch_prime_sr.samplers import FullSum, SpinSampler

ISING = TransverseFieldIsing(Lattice.chain(5))
HEISENBERG = Heisenberg(Lattice.chain(6))
DISCONNECTED = Heisenberg(Lattice(5, [(0, 1), (2, 3)]))


def p_value(samples, model, hamiltonian):
    counts = hamiltonian.space.index(samples).bincount(minlength=hamiltonian.n_states)
    expected = len(samples) * (2 * model(hamiltonian.basis_states()).real).softmax(0)
    return scipy.stats.chisquare(counts, expected.detach()).pvalue


def test_walkers_follow_a_change_of_parameters():
    model = Custom(lambda m, x: m.rbm(x) + m.offset, rbm=random_rbm(5, scale=0.1), offset=100.0)
    sampler = SpinSampler(ISING, 100, seed=0)
    sampler.sample(model)
    model.offset = 0.0
    sampler.sample(model)
    assert sampler.acceptance > 0.5


def test_walkers_leave_states_where_the_amplitude_vanishes():
    only_up = Custom(lambda _, x: (x[:, :3].sum(1) == 3).double().log())
    assert (SpinSampler(ISING, 100, seed=0, burn_in=400).sample(only_up)[:, :3] == 1).all()


def test_walkers_keep_their_rows_and_returned_batches_are_copies():
    model, sampler = random_rbm(5), SpinSampler(ISING, 100, n_proposals=1, seed=0)
    first = sampler.sample(model)
    kept = first.clone()
    first.zero_()
    moved = (sampler.sample(model) != kept).sum(1)
    assert moved.max() == 1
    assert sampler.acceptance == moved.sum().item() / 100


def test_full_sum_lists_the_basis_with_its_probabilities():
    model, sampler = random_rbm(6), FullSum(HEISENBERG)
    states = sampler.sample(model)
    squares = model(states).exp().square()
    assert torch.equal(states, HEISENBERG.basis_states())
    torch.testing.assert_close(sampler.weights, squares / squares.sum())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SpinSampler(ISING, rule="exchange"), "miss most"),
        (lambda: SpinSampler(HEISENBERG, rule="flip"), "leave this Hamiltonian's sector"),
        (lambda: SpinSampler(ISING, rule="swap"), "rule must be"),
        (lambda: SpinSampler(ISING, 0), "n_walkers"),
        (lambda: SpinSampler(ISING, n_proposals=0), "n_proposals"),
        (lambda: SpinSampler(Lattice.chain(4)), "needs a spin Hamiltonian"),
        (lambda: SpinSampler(ISING, 5).load_state_dict(SpinSampler(ISING, 6).state_dict()), "n_walkers is 6"),
        (lambda: FullSum(TransverseFieldIsing(Lattice.chain(50))), "does not fit in memory"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda model: model, Opaque])
@pytest.mark.parametrize("hamiltonian", [TransverseFieldIsing(Lattice.chain(4)), Heisenberg(Lattice.chain(2))])
def test_one_walker_reaches_every_state_even_if_all_of_an_even_number_of_proposals_are_accepted(hamiltonian, wrap):
    model, sampler = random_rbm(hamiltonian.n_sites, scale=0), SpinSampler(hamiltonian, 1, n_proposals=8, seed=0)
    wrapped = wrap(model)
    assert p_value(torch.cat([sampler.sample(wrapped) for _ in range(200)]), model, hamiltonian) > 1e-3
