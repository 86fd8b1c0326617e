"""`natural_gradient`, and the weights that a Jacobian carries."""

import pytest
import torch

from tests.helpers import flat, random_rbm, random_spins
from torch_prime_sr import Lattice, MinSR, Samples, log_derivatives, natural_gradient
from torch_prime_sr.hamiltonians import TransverseFieldIsing
from torch_prime_sr.samplers import FullSum

ISING = TransverseFieldIsing(Lattice.chain(4))


@pytest.mark.parametrize("n_samples", [6, 200])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_it_is_the_dense_formula(n_samples, dtype):
    model, weights = random_rbm(4, 1, dtype=dtype), torch.rand(n_samples, dtype=torch.float64)
    jacobian = log_derivatives(model, Samples(random_spins(n_samples, 4), weights, "exact"))
    values, shares = torch.randn(n_samples, dtype=dtype), (weights / weights.sum()).to(dtype)
    rows, centred = (shares.sqrt()[:, None] * (each - shares @ each) for each in (jacobian.dense(), values[:, None]))
    metric = (rows.mH @ rows).real + 0.01 * torch.eye(rows.shape[1])
    expected = torch.linalg.solve(metric, (rows.mH @ centred).real[:, 0])
    torch.testing.assert_close(natural_gradient(jacobian, values, damping=0.01), expected)


def test_minsr_steps_along_it():
    model, samples = random_rbm(4), Samples(random_spins(9, 4))
    jacobian, energies, before = log_derivatives(model, samples), ISING.local_energy(model, samples), flat(model)
    direction = natural_gradient(jacobian, energies, damping=1e-3)
    optimizer = MinSR(model.parameters(), lr=0.1, damping=1e-3, norm_constraint=None, energy_clip=None)
    optimizer.step(jacobian=jacobian, local_energies=energies)
    torch.testing.assert_close(flat(model) - before, -0.1 * direction)


def test_weights_that_disagree_and_energies_of_other_samples_are_refused():
    model = random_rbm(4)
    samples, optimizer = FullSum(ISING).draw(model), MinSR(model.parameters())
    jacobian, energies, before = log_derivatives(model, samples), ISING.local_energy(model, samples), flat(model)
    with pytest.raises(ValueError, match="weights disagree"):
        optimizer.step(jacobian=jacobian, local_energies=energies, weights=samples.weights.flip(0) ** 2)
    with pytest.raises(ValueError, match="different samples"):
        optimizer.step(jacobian=jacobian, local_energies=ISING.local_energy(model, Samples(random_spins(16, 4))))
    assert torch.equal(flat(model), before)
    optimizer.step(jacobian=jacobian, local_energies=energies, weights=3 * samples.weights)
    assert not torch.equal(flat(model), before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.ones(3),), "kind is 'equal'"),
        ((None, "counts"), "kind is 'counts'"),
        ((torch.ones(3), "guess"), "kind is 'guess'"),
        ((torch.ones(2), "exact"), r"shape \(3,\)"),
    ],
)
def test_bad_samples_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Samples(torch.ones(3, 4), *arguments)
