"""The optimizers of torch.optim under VMC."""

from functools import partial

import pytest
import torch
from lightning.pytorch import Trainer

from tests.helpers import exact_energy, exact_gradient, flat, random_rbm
from tests.training.test_vmc import ISING, QUIET, Stop, module
from torch_prime_sr import memory_budget
from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._wavefunctions.samples import Weighting
from torch_prime_sr.samplers import FullSum
from torch_prime_sr.training import VMC
from torch_prime_sr.training._gradient import EnergyGradient


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_sgd_follows_the_exact_gradient_also_in_chunks(dtype):
    model = random_rbm(6, dtype=dtype)
    expected = flat(model) - 0.1 * exact_gradient(model, ISING)
    with memory_budget(100_000):
        Trainer(max_steps=1, **QUIET).fit(VMC(model, ISING, FullSum(ISING), partial(torch.optim.SGD, lr=0.1)))
    torch.testing.assert_close(flat(model), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "steps", "error"),
    [
        (partial(torch.optim.Adam, lr=0.02), 80, 1e-2),
        (partial(torch.optim.LBFGS, line_search_fn="strong_wolfe"), 4, 1e-4),
    ],
)
def test_they_reach_the_ground_state(make, steps, error):
    vmc = VMC(random_rbm(6, scale=0.05), ISING, FullSum(ISING), make)
    Trainer(max_steps=steps, **QUIET).fit(vmc)
    assert exact_energy(vmc.model, ISING) == pytest.approx(ISING.ground_state_energy(), rel=error)


def test_samples_are_clipped_and_those_that_are_not_finite_are_left_out():
    model, energies = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Flatten(0)), torch.randn(41)
    x = torch.randn(41, 1)
    x[40], energies[0] = torch.nan, 1e3
    with pytest.warns(RuntimeWarning, match="1 of 41"):
        EnergyGradient(model, x, Weighting(), lambda: energies, 2.0, "std", Ranks())()
    kept = energies[:40].clamp(max=energies[:40].mean() + 2 * energies[:40].std(correction=0))
    torch.testing.assert_close(model[0].weight.grad[0, 0], 2 * ((kept - kept.mean()) * x[:40, 0]).mean())


def test_adam_resumes_bit_for_bit(tmp_path):
    whole, first, second = (module(optimizer=torch.optim.Adam) for _ in range(3))
    Trainer(max_steps=6, **QUIET).fit(whole)
    trainer = Trainer(max_steps=6, callbacks=Stop(3), **QUIET)
    trainer.fit(first)
    trainer.save_checkpoint(tmp_path / "half.ckpt")
    Trainer(max_steps=6, **QUIET).fit(second, ckpt_path=tmp_path / "half.ckpt", weights_only=True)
    assert torch.equal(flat(second.model), flat(whole.model))
    assert not torch.equal(flat(first.model), flat(whole.model))
