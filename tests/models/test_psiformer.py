import copy

import pytest
import torch

from tests.helpers import autograd_jacobian, random_electrons
from tests.laplacian.test_rules import assert_as_autograd
from torch_prime_sr import Molecule, log_derivatives
from torch_prime_sr._jacobian.blocks import LinearBlock
from torch_prime_sr.models import Psiformer
from torch_prime_sr.training import pretrain

LITHIUM_HYDRIDE = Molecule.named("LiH")


def test_it_is_antisymmetric_within_each_spin_and_the_same_without_autograd():
    model, x = Psiformer(LITHIUM_HYDRIDE, 16, 2, 2, 3, torch.float64), random_electrons(200, LITHIUM_HYDRIDE)
    sign, log_psi = model.signed(x)
    for order in ([1, 0, 2, 3], [0, 1, 3, 2]):
        torch.testing.assert_close(model.signed(x[:, order]), (-sign, log_psi))
    assert not torch.allclose(model(x[:, [2, 1, 0, 3]]), log_psi)
    with torch.no_grad():
        assert (copy.deepcopy(model).float()(x.float()) - log_psi).abs().median() < 1e-4


@pytest.mark.parametrize("molecule", [LITHIUM_HYDRIDE, Molecule.named("H"), Molecule.named("B", ecp="ccecp")], ids=repr)
def test_its_laplacian_and_its_factored_jacobian_are_autograds(molecule):
    model, x = Psiformer(molecule, 32, 2, 4, 2, torch.float64), random_electrons(5, molecule)
    assert_as_autograd(model, x)
    jacobian = log_derivatives(model, x)
    torch.testing.assert_close(jacobian.dense(), autograd_jacobian(model, x))
    assert sum(isinstance(block, LinearBlock) for block in jacobian._matrix.blocks) >= 6


@pytest.mark.slow
def test_it_is_pretrained_as_ferminet_is_and_checks_its_heads():
    molecule = Molecule.named("Be", ecp="ccecp")
    errors = [pretrain(Psiformer(molecule, 8, 1, 2, 1), steps, n_walkers=32) for steps in (1, 60)]
    assert errors[1] < errors[0] / 10
    with pytest.raises(ValueError, match="multiple of the number of heads"):
        Psiformer(molecule, width=10)
