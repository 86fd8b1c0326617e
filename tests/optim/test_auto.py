"""The rule of lr="auto"."""

import copy
import io
import pickle
from functools import partial

import numpy as np
import pytest
import torch

from tests.helpers import Merged, exact_energy, flat, random_rbm, train
from tests.optim.transcription import AutoTranscription
from torch_prime_sr import SPRING, Lattice, MinSR, NonFiniteError, PrimeSR, cooldown_schedule, log_derivatives
from torch_prime_sr.hamiltonians import Heisenberg, TransverseFieldIsing
from torch_prime_sr.models import RBM
from torch_prime_sr.samplers import DirectSampler, FullSum, SpinSampler

ISING = TransverseFieldIsing(Lattice.chain(6))


def started(steps=2, dtype=torch.float64, **options):
    torch.manual_seed(0)
    model, sampler = random_rbm(6, scale=0.1, dtype=dtype), SpinSampler(ISING, 40, seed=0)
    optimizer = PrimeSR(model.parameters(), lr="auto", **options)
    train(model, ISING, sampler, optimizer, steps)
    return model, sampler, optimizer


def energies_at(model, x, theta):
    twin = copy.deepcopy(model)
    parts = [torch.view_as_real(each.data) if each.is_complex() else each.data for each in twin.parameters()]
    for part, values in zip(parts, torch.from_numpy(theta).split([each.numel() for each in parts]), strict=True):
        part.copy_(values.view_as(part))
    return ISING.local_energy(twin, x).numpy()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("n", [30, 150], ids=["sample space", "parameter space"])
@pytest.mark.parametrize("form", ["factored", "dense"])
def test_it_is_the_dense_transcription(dtype, n, form):
    model, sampler = random_rbm(6, scale=0.1, dtype=dtype), SpinSampler(ISING, n, n_proposals=3, seed=0)
    optimizer, plain = PrimeSR(model.parameters(), lr="auto"), AutoTranscription(flat(model).numpy())
    schedule = cooldown_schedule(optimizer, 16)
    for _ in range(14):
        x = sampler.sample(model)
        jacobian = log_derivatives(model, x)
        plain.step(jacobian.dense().numpy(), partial(energies_at, model, x), schedule.get_last_lr()[0])
        given = jacobian if form == "factored" else jacobian.dense()
        optimizer.step(jacobian=given, local_energies=partial(ISING.local_energy, model, x))
        schedule.step()
        np.testing.assert_allclose(flat(model), plain.theta, atol=1e-6)
    assert optimizer.diagnostics.curvature == pytest.approx(plain.kappa, rel=1e-5)


def test_the_curvature_is_the_excitation_energy():
    # One spin in a field has the gap 2h, and its one direction is the excited state.
    spin = TransverseFieldIsing(Lattice(1, []), field=1.5)
    model = RBM(1, 1)
    model.weight.requires_grad = model.hidden_bias.requires_grad = False
    optimizer = PrimeSR(model.parameters(), lr="auto")
    train(model, spin, FullSum(spin), optimizer, 1)
    assert optimizer.diagnostics.curvature == pytest.approx(3, rel=2e-3)
    assert optimizer.diagnostics.learning_rate == pytest.approx(0.45 / 3, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [0.01, 100, 1e-9])
def test_the_unit_of_energy_changes_nothing(unit):
    def run(coupling):
        torch.manual_seed(0)
        ring, model = Heisenberg(Lattice.chain(8), coupling), RBM(8, 2)
        optimizer = PrimeSR(model.parameters(), lr="auto")
        train(model, ring, SpinSampler(ring, 50, seed=0), optimizer, 40, cooldown_schedule(optimizer, 40))
        return flat(model), optimizer.diagnostics

    (theta, found), (expected, plain) = run(unit), run(1)
    torch.testing.assert_close(theta, expected, atol=1e-7, rtol=0)
    assert (found.curvature / unit, found.learning_rate * unit) == pytest.approx((plain.curvature, plain.learning_rate))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize(
    "sampler", [SpinSampler(ISING, 100, seed=0), FullSum(ISING), Merged(DirectSampler(ISING, 200, seed=0))]
)
def test_it_reaches_the_ground_state(sampler, dtype):
    model = RBM(6, 2, dtype)
    optimizer = PrimeSR(model.parameters(), lr="auto")
    train(model, ISING, copy.deepcopy(sampler), optimizer, 120, cooldown_schedule(optimizer, 120))
    assert exact_energy(model, ISING) == pytest.approx(ISING.ground_state_energy(), rel=3e-4)


def test_a_high_damping_lowers_the_ceiling_on_the_momentum():
    # Rows that share nothing have a flat spectrum, for which the paper's momentum is near 1.
    theta = torch.zeros(4000, dtype=torch.float64, requires_grad=True)
    optimizer, target = PrimeSR([theta], lr="auto", damping=1e6, norm_constraint=1e-12), torch.randn(4000).double()
    for _ in range(30):
        rows = torch.randn(20, 4000, dtype=torch.float64)
        optimizer.step(jacobian=rows, local_energies=lambda rows=rows: rows @ (theta - target))
        found = optimizer.diagnostics
        assert found.effective_dimension > 0.98 * found.rank
        assert (found.momentum < 0.94, found.constrained, found.step_norm) == (True, True, pytest.approx(1e-6))
    assert found.damping > 1000


def test_the_trust_radius_follows_the_scale_of_the_parameters():
    class Stretched(torch.nn.Module):
        def __init__(self, factor):
            super().__init__()
            self.factor, self.weight = factor, torch.nn.Parameter(0.2 / factor * torch.randn(6, 12).double())

        def forward(self, spins):
            return (self.factor * spins @ self.weight).cosh().log().sum(1)

    radii = []
    for factor in (3, 30):
        torch.manual_seed(0)
        model = Stretched(factor)
        optimizer = PrimeSR(model.parameters(), lr="auto")
        train(model, ISING, FullSum(ISING), optimizer, 1)
        radii.append(optimizer.diagnostics.trust_radius)
    assert 7 < radii[0] / radii[1] < 14


def test_a_groups_lr_weights_its_part_of_the_step():
    model, sampler, optimizer = started(0)
    twin, start = copy.deepcopy(model), flat(model)
    groups = [{"params": [twin.weight], "lr": 0.5}, {"params": [twin.hidden_bias], "lr": "auto"}]
    grouped = PrimeSR(groups, lr="auto")
    grouped.add_param_group({"params": [twin.visible_bias], "lr": 0.0})
    train(twin, ISING, copy.deepcopy(sampler), grouped, 1)
    train(model, ISING, sampler, optimizer, 1)
    moved, usual = ((flat(each) - start).split([72, 12, 6]) for each in (twin, model))
    assert not moved[2].any()
    assert moved[0].norm() / moved[1].norm() < 0.7 * usual[0].norm() / usual[1].norm()


def through_file(parts):
    model, sampler, optimizer = parts
    file, twin = io.BytesIO(), copy.deepcopy(model)
    torch.save(optimizer.state_dict(), file)
    loaded = PrimeSR(twin.parameters())
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return twin, copy.deepcopy(sampler), loaded


@pytest.mark.parametrize("duplicate", [through_file, copy.deepcopy, lambda parts: pickle.loads(pickle.dumps(parts))])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_a_copy_continues_bit_for_bit(duplicate, dtype):
    parts = started(7, dtype)
    copied = duplicate(parts)
    for model, sampler, optimizer in (parts, copied):
        train(model, ISING, sampler, optimizer, 7)
    assert torch.equal(flat(parts[0]), flat(copied[0]))
    assert parts[2].diagnostics == copied[2].diagnostics


def interrupt(_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("spoil", "error"),
    [
        (lambda energies: energies * torch.nan, NonFiniteError),
        (lambda energies: 1 / 0, ZeroDivisionError),
        (lambda energies: energies[1:], ValueError),
        (interrupt, KeyboardInterrupt),
    ],
)
@pytest.mark.parametrize(("steps", "call"), [(0, 2), (2, 2), (2, 3)])
def test_a_failed_probe_changes_nothing(spoil, error, steps, call):
    model, sampler, optimizer = started(steps)
    before, x, calls = flat(model), sampler.sample(model), []
    twin, twin_sampler, untouched = copy.deepcopy((model, sampler, optimizer))

    def energies():
        calls.append(1)
        values = ISING.local_energy(model, x)
        return spoil(values) if len(calls) == call else values

    with pytest.raises(error):
        optimizer.step(jacobian=log_derivatives(model, x), local_energies=energies)
    assert torch.equal(flat(model), before)
    assert optimizer.diagnostics == untouched.diagnostics
    train(model, ISING, sampler, optimizer, 3)
    train(twin, ISING, twin_sampler, untouched, 3)
    assert torch.equal(flat(model), flat(twin))


def test_a_few_samples_of_a_probe_may_fail():
    model, sampler, optimizer = started()
    x, calls, expected = sampler.sample(model), [], optimizer.diagnostics.curvature

    def energies():
        calls.append(1)
        return ISING.local_energy(model, x).index_fill(0, torch.arange(len(calls) - 1), torch.inf)

    optimizer.step(jacobian=log_derivatives(model, x), local_energies=energies)
    assert (len(calls), optimizer.diagnostics.curvature) == (3, pytest.approx(expected, rel=0.3))


@pytest.mark.parametrize("wrap", [lambda energies: energies, lambda energies: lambda: energies])
def test_fixed_energies_are_refused_with_the_line_to_write(wrap):
    model, sampler, optimizer = started(0)
    x, before = sampler.sample(model), flat(model)
    with pytest.raises(ValueError, match=r"local_energies=lambda: hamiltonian\.local_energy\(model, x\)"):
        optimizer.step(jacobian=log_derivatives(model, x), local_energies=wrap(ISING.local_energy(model, x)))
    assert torch.equal(flat(model), before)
    assert not optimizer.state


@pytest.mark.parametrize(
    "make",
    [
        partial(SPRING, lr="auto"),
        partial(MinSR, lr="auto"),
        partial(PrimeSR, lr="Auto"),
        lambda p: PrimeSR([{"params": p, "lr": "auto"}]),
    ],
)
def test_auto_in_the_wrong_place_is_refused(make):
    with pytest.raises(ValueError, match=r'PrimeSR\(params, lr="auto"\)'):
        make([torch.zeros(1)])


@pytest.mark.parametrize("noise", [0, 1e-15])
def test_an_eigenstate_stays_where_it_is(noise):
    theta, rows = torch.zeros(5, dtype=torch.float64, requires_grad=True), torch.randn(16, 5).double()
    optimizer, offsets = PrimeSR([theta], lr="auto"), noise * torch.randn(16).double()
    for _ in range(3):
        optimizer.step(jacobian=rows, local_energies=lambda: rows @ theta + offsets - 3)
    assert theta.norm() <= 100 * noise


def test_a_classical_hamiltonian_has_no_curvature_and_still_trains():
    classical, model = TransverseFieldIsing(Lattice.chain(6), field=0), RBM(6, 1)
    optimizer = PrimeSR(model.parameters(), lr="auto")
    train(model, classical, FullSum(classical), optimizer, 80)
    assert optimizer.diagnostics.curvature is None
    assert exact_energy(model, classical) == pytest.approx(-6, abs=0.01)


@pytest.mark.parametrize(("lr", "expected"), [("auto", 100 + 2 * 13), (0.02, 100)])
def test_probes_are_rare_and_a_numeric_rate_has_none(lr, expected):
    theta, rows, calls = torch.ones(3, dtype=torch.float64, requires_grad=True), torch.randn(8, 3).double(), []
    optimizer = PrimeSR([theta], lr)
    for _ in range(100):
        optimizer.step(jacobian=rows, local_energies=lambda: calls.append(1) or rows @ theta)
    assert len(calls) == expected


def test_the_diagnostics_have_the_unclipped_moments():
    energies, optimizer = torch.randn(50).double(), PrimeSR([torch.zeros(2, requires_grad=True)])
    energies[0] = 1e3
    optimizer.step(jacobian=torch.randn(50, 2), local_energies=energies)
    found = optimizer.diagnostics
    assert (found.energy, found.variance) == pytest.approx((float(energies.mean()), float(energies.var(correction=0))))
    assert (found.learning_rate, found.curvature) == (0.02, None)


def test_mad_clipping_keeps_a_small_share_of_an_excited_state_in_view():
    def change(**options):
        """Step on a batch in which one sample lies half an excitation energy above the others."""
        model, sampler, optimizer = started(5, energy_clip=None)
        optimizer.param_groups[0].update(options)
        x, before = sampler.sample(model), flat(model)
        offsets = 0.5 * optimizer.diagnostics.curvature * torch.eye(len(x))[0] - ISING.local_energy(model, x)
        optimizer.step(
            jacobian=log_derivatives(model, x), local_energies=lambda: ISING.local_energy(model, x) + offsets
        )
        return flat(model) - before

    torch.testing.assert_close(change(energy_clip=5.0, clip_scale="mad"), change())
    assert not torch.allclose(change(energy_clip=5.0, clip_scale="std"), change())
