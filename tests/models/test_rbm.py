import copy

import pytest
import torch
from torch import nn

from tests.helpers import Opaque, autograd_jacobian, random_rbm, random_spins, randomised
from torch_prime_sr import Lattice, log_derivatives
from torch_prime_sr.hamiltonians import Heisenberg, TransverseFieldIsing
from torch_prime_sr.models import RBM
from torch_prime_sr.models._rbm.model import log_cosh
from torch_prime_sr.samplers import SpinSampler

ISING = TransverseFieldIsing(Lattice.chain(6))


def test_forward_is_the_product_formula():
    model, x = random_rbm(6), random_spins(9, 6)
    expected = (x @ model.visible_bias).exp() * (x @ model.weight.T + model.hidden_bias).cosh().prod(1)
    torch.testing.assert_close(model(x).exp(), expected)


def test_log_cosh_survives_large_and_complex_arguments():
    torch.testing.assert_close(log_cosh(torch.tensor([-1e4, 1e4])), torch.full((2,), 1e4 - 0.693147))
    values = 3 * torch.randn(50, dtype=torch.complex128)
    torch.testing.assert_close(log_cosh(values).exp(), values.cosh())


@pytest.mark.parametrize("hamiltonian", [ISING, Heisenberg(Lattice.chain(6))])
@pytest.mark.parametrize(("scale", "has_shortcuts"), [(0.3, True), (6.0, True), (25.0, False)])
@pytest.mark.usefixtures("backend")
def test_fast_paths_match_the_general_one_even_where_tanh_saturates(hamiltonian, scale, has_shortcuts):
    model = random_rbm(6, scale=scale)
    assert (model.spin_shortcuts() is not None) == has_shortcuts
    fast, general = (SpinSampler(hamiltonian, 50, seed=0, burn_in=20) for _ in range(2))
    assert torch.equal(fast.sample(model), general.sample(Opaque(model)))
    assert fast.acceptance == general.acceptance
    states = hamiltonian.basis_states()
    expected = hamiltonian.local_energy(Opaque(model), states)
    torch.testing.assert_close(hamiltonian.local_energy(model, states), expected, rtol=1e-10, atol=1e-10)


class WithJastrow(RBM):
    def forward(self, spins):
        return super().forward(spins) + 0.4 * spins[:, 0] * spins[:, 1] * self.visible_bias[0]


def hooked():
    model = RBM(6)
    model.register_forward_hook(lambda _, __, output: 2 * output)
    return model


def patched():
    model = RBM(6)
    model.forward = lambda spins: 2 * RBM.forward(model, spins)
    return model


@pytest.mark.parametrize(
    "make", [lambda: WithJastrow(6), hooked, patched, lambda: nn.utils.parametrizations.weight_norm(RBM(6))]
)
def test_a_changed_rbm_does_not_inherit_the_fast_paths(make):
    model, x = randomised(make()), random_spins(9, 6)
    torch.testing.assert_close(ISING.local_energy(model, x), ISING.local_energy(Opaque(model), x))
    torch.testing.assert_close(log_derivatives(model, x).dense(), autograd_jacobian(model, x))
    sampler = SpinSampler(ISING, 30, burn_in=10)
    assert torch.equal(copy.deepcopy(sampler).sample(model), sampler.sample(Opaque(model)))


@pytest.mark.parametrize("setting", [{"n_sites": 0}, {"alpha": -1}, {"dtype": torch.int64}])
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        RBM(**{"n_sites": 4} | setting)
