"""Parameter groups with rates of their own, and the schedulers that set them."""

import io
from copy import deepcopy

import numpy as np
import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

from tests.helpers import exact_energy, flat, train
from torch_prime_sr import SPRING, Lattice, PrimeSR, cooldown_schedule, log_derivatives, memory_budget
from torch_prime_sr.hamiltonians import TransverseFieldIsing
from torch_prime_sr.samplers import SpinSampler

RING = TransverseFieldIsing(Lattice.chain(6))


def perceptron():
    return nn.Sequential(nn.Linear(6, 12), nn.Tanh(), nn.LayerNorm(12), nn.Linear(12, 1), nn.Flatten(0)).double()


def groups(model, body, head):
    return [{"params": model[:3].parameters(), "lr": body}, {"params": model[3:].parameters(), "lr": head}]


@pytest.mark.parametrize(("n_samples", "budget"), [(20, 1e9), (200, 1e9), (20, 3000)])
def test_the_step_is_the_least_squares_solution_with_a_damping_for_each_rate(n_samples, budget):
    model, rates = perceptron(), [0.01, 0.04, 0.0, 0.02, 0.04, 0.03]
    each = [{"params": [parameter], "lr": rate} for parameter, rate in zip(model.parameters(), rates, strict=True)]
    optimizer = SPRING(each, momentum=0.8, damping=0.01, norm_constraint=None, energy_clip=None)
    shares = torch.cat([torch.full_like(p, r / 0.04).flatten() for p, r in zip(model.parameters(), rates, strict=True)])
    direction = torch.zeros_like(shares)
    for _ in range(3):
        x, energies, before = torch.randn(n_samples, 6).double(), torch.randn(n_samples).double(), flat(model)
        rows, values = ((v - v.mean(0)) / (n_samples - 1) ** 0.5 for v in (log_derivatives(model, x).dense(), energies))
        gram = rows * shares @ rows.T + 0.01 * torch.eye(n_samples, dtype=torch.float64)
        direction = 0.8 * direction - shares * (rows.T @ torch.linalg.solve(gram, 0.8 * rows @ direction + values))
        with memory_budget(budget):
            optimizer.step(jacobian=log_derivatives(model, x), local_energies=energies)
        torch.testing.assert_close(flat(model) - before, 0.04 * direction)
        assert optimizer.diagnostics.step_norm == pytest.approx(0.04 * float(direction.norm()))


@pytest.mark.parametrize("lr", [0.02, "auto"])
def test_a_rate_of_zero_freezes_a_group(lr):
    frozen = deepcopy(model := perceptron())
    frozen[:3].requires_grad_(False)
    for each, params in ((model, groups(model, 0.0, lr)), (frozen, frozen.parameters())):
        train(each, RING, SpinSampler(RING, 12, seed=0), PrimeSR(params, lr), 8)
    torch.testing.assert_close(flat(model), flat(frozen))


@pytest.mark.slow
def test_a_higher_rate_for_one_group_does_no_harm():
    slow = deepcopy(model := perceptron())
    for each, head in ((model, 0.05), (slow, 0.0005)):
        optimizer = PrimeSR(groups(each, 0.0005, head))
        train(each, RING, SpinSampler(RING, 100, seed=0), optimizer, 60, cooldown_schedule(optimizer, 60))
    assert exact_energy(model, RING) < exact_energy(slow, RING)


@pytest.mark.parametrize(
    "schedule",
    [
        lambda optimizer, peak: lr_scheduler.OneCycleLR(optimizer, peak, total_steps=9, cycle_momentum=False),
        lambda optimizer, peak: lr_scheduler.CyclicLR(optimizer, peak / 3, peak, cycle_momentum=False),
        lambda optimizer, peak: optimizer.param_groups[0].update(lr=peak),
    ],
)
def test_absolute_rates_under_auto_are_named_and_relative_ones_are_not(schedule):
    def step(peak):
        optimizer = PrimeSR((model := perceptron()).parameters(), "auto")
        train(model, RING, SpinSampler(RING, 12, seed=0), optimizer, 2, schedule(optimizer, peak))

    step(1.0)
    with pytest.warns(UserWarning, match="max_lr=1") as said:
        step(0.02)
    assert len(said) == 1


def test_numpy_numbers_do_not_reach_the_state():
    optimizer = SPRING(perceptron().parameters(), np.float32(0.5), momentum=np.float64(0.5), damping=np.float64(1))
    optimizer.param_groups[0]["lr"] *= np.cos(0)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue()), weights_only=True)["param_groups"][0]["lr"] == 0.5
