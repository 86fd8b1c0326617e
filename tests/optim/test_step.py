"""The arithmetic of a step, against the paper."""

import copy
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import autograd_jacobian, flat, random_rbm, random_spins
from tests.optim.transcription import Transcription
from torch_prime_sr import SPRING, Lattice, MinSR, NonFiniteError, PrimeSR, log_derivatives, memory_budget
from torch_prime_sr.hamiltonians import TransverseFieldIsing

OPTIMIZERS = [PrimeSR, partial(SPRING, momentum=0.8), MinSR]
SPACES = pytest.mark.parametrize("n", [12, 60], ids=["sample space", "parameter space"])


def vector(size=30, dtype=torch.float64):
    return torch.zeros(size, dtype=dtype, requires_grad=True)


def batch(n, size=30, dtype=torch.float64):
    return {"jacobian": torch.randn(n, size, dtype=dtype), "local_energies": torch.randn(n, dtype=dtype)}


@pytest.mark.parametrize("make", OPTIMIZERS)
@pytest.mark.parametrize("n", [40, 250], ids=["sample space", "parameter space"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("form", ["factored", "matrix"])
def test_twenty_steps_match_the_paper(make, n, weighted, form):
    model, hamiltonian = random_rbm(8, scale=0.1), TransverseFieldIsing(Lattice.chain(8))
    optimizer, paper = make(model.parameters()), Transcription(flat(model))
    for _ in range(20):
        x = random_spins(n, 8)
        jacobian, energies = log_derivatives(model, x), hamiltonian.local_energy(model, x)
        dense, weights = jacobian.dense(), torch.rand(n, dtype=torch.float64).softmax(0) if weighted else None
        energies[0] += 100  # An outlier, for the clipping to act on.
        optimizer.step(jacobian=dense if form == "matrix" else jacobian, local_energies=energies, weights=weights)
        found = optimizer.diagnostics
        momentum = paper.step(
            dense.numpy(), energies.numpy(), found.momentum, weights if weights is None else weights.numpy()
        )
        np.testing.assert_allclose(flat(model), paper.theta, atol=1e-9, rtol=0)
        if make is PrimeSR:
            assert found.momentum == pytest.approx(momentum, abs=1e-4)
            assert (found.effective_dimension, found.rank, found.overlap) == pytest.approx(
                (paper.alpha, paper.rank, paper.beta)
            )
        else:
            assert found.momentum == (0 if make is MinSR else 0.8)


@pytest.mark.parametrize(("n_sites", "alpha", "scale"), [(30, 2, 0.02), (12, 3, 0.5), (8, 3, 0.5)])
def test_momentum_matches_at_sizes_that_take_shortcuts(n_sites, alpha, scale):
    model = random_rbm(n_sites, alpha, scale)
    optimizer, paper = PrimeSR(model.parameters()), Transcription(flat(model))
    x = random_spins(300, n_sites)
    for _ in range(4):
        x[torch.rand(300) < 0.3, torch.randint(n_sites, ())] *= -1
        jacobian, energies = log_derivatives(model, x), torch.randn(300, dtype=torch.float64)
        optimizer.step(jacobian=jacobian, local_energies=energies)
        momentum = paper.step(jacobian.dense().numpy(), energies.numpy(), optimizer.diagnostics.momentum)
        assert optimizer.diagnostics.momentum == pytest.approx(momentum, abs=1e-4)
    np.testing.assert_allclose(flat(model), paper.theta, atol=1e-9, rtol=0)


@given(
    n=st.integers(2, 20),
    size=st.integers(1, 20),
    settings=st.fixed_dictionaries(
        {
            "lr": st.floats(1e-3, 1),
            "damping": st.floats(1e-4, 1),
            "norm_constraint": st.none() | st.floats(1e-6, 1),
            "energy_clip": st.none() | st.floats(0.5, 5),
            "clip_scale": st.sampled_from(["std", "mad"]),
        }
    ),
)
def test_any_settings_match_the_paper(n, size, settings):
    torch.manual_seed(n)
    theta = vector(size)
    optimizer, paper = SPRING([theta], momentum=0.5, **settings), Transcription(np.zeros(size), **settings)
    for _ in range(3):
        data = batch(n, size)
        optimizer.step(**data)
        paper.step(*(each.numpy() for each in data.values()), 0.5)
    np.testing.assert_allclose(theta.detach(), paper.theta, atol=1e-9)


@SPACES
@pytest.mark.parametrize("solve_dtype", [None, torch.float32])
def test_float32_follows_float64_and_sets_the_rank_tolerance(n, solve_dtype):
    theta = vector(dtype=torch.float32)
    optimizer = PrimeSR([theta], solve_dtype=solve_dtype)
    paper = Transcription(np.zeros(30), eps=np.finfo(np.float32).eps)
    for _ in range(5):
        data = batch(n, dtype=torch.float32)
        data["jacobian"][:, 8:] *= 1e-5
        optimizer.step(**data)
        momentum = paper.step(*(each.double().numpy() for each in data.values()), optimizer.diagnostics.momentum)
        assert (optimizer.diagnostics.rank, optimizer.diagnostics.momentum) == pytest.approx((8, momentum), abs=1e-4)
    np.testing.assert_allclose(theta.detach(), paper.theta, atol=1e-4)


def test_rank_rtol_overrides_the_tolerance():
    data = batch(12)
    data["jacobian"][:, 3:] *= 1e-3
    optimizer = PrimeSR([vector()], rank_rtol=1e-3)
    optimizer.step(**data)
    assert optimizer.diagnostics.rank == 3


@SPACES
@pytest.mark.parametrize("bad", [float("nan"), float("inf")])
def test_rows_that_are_not_finite_are_left_out(n, bad):
    theta, twin = vector(), vector()
    optimizer, without = PrimeSR([theta]), PrimeSR([twin])
    keep = [row for row in range(n) if row not in (2, 7)]
    for _ in range(3):
        data = batch(n)
        data["jacobian"][2, 5] = data["local_energies"][7] = bad
        with pytest.warns(RuntimeWarning, match=f"2 of {n}"):
            optimizer.step(**data)
        without.step(**{name: values[keep] for name, values in data.items()})
        assert not data["jacobian"][2, 5].isfinite()
    assert optimizer.diagnostics.n_dropped == 2
    assert optimizer.diagnostics.overlap == pytest.approx(without.diagnostics.overlap)
    torch.testing.assert_close(theta, twin, atol=1e-10, rtol=0)


def test_a_factored_row_that_is_not_finite_is_left_out():
    model = random_rbm(6)
    twin, x, energies = copy.deepcopy(model), random_spins(20, 6), torch.randn(20, dtype=torch.float64)
    x[-1, 0] = float("nan")
    with pytest.warns(RuntimeWarning, match="1 of 20"):
        MinSR(model.parameters()).step(jacobian=log_derivatives(model, x), local_energies=energies)
    MinSR(twin.parameters()).step(jacobian=autograd_jacobian(twin, x[:-1]), local_energies=energies[:-1])
    torch.testing.assert_close(flat(model), flat(twin))


def test_states_of_zero_weight_may_hold_anything():
    data, weights = batch(12), torch.tensor([0.0] * 6 + [1 / 6] * 6)
    data["local_energies"][:6] = float("nan")
    theta, twin = vector(), vector()
    MinSR([theta]).step(**data, weights=weights)
    MinSR([twin]).step(**{name: values[6:] for name, values in data.items()}, weights=weights[6:])
    torch.testing.assert_close(theta, twin)


@pytest.mark.parametrize("make", OPTIMIZERS)
@pytest.mark.parametrize("energies", [[float("nan")] * 5 + [0.0] * 7, [1e308, -1e308] * 6])
def test_a_step_that_raises_changes_nothing(make, energies):
    theta = vector()
    optimizer = make([theta])
    optimizer.step(**batch(12))
    before, state, diagnostics = theta.clone(), copy.deepcopy(optimizer.state[theta]), optimizer.diagnostics
    with pytest.raises(NonFiniteError, match="not finite"):
        optimizer.step(jacobian=batch(12)["jacobian"], local_energies=torch.tensor(energies, dtype=torch.float64))
    assert torch.equal(theta, before)
    assert torch.equal(optimizer.state[theta]["direction"], state["direction"])
    assert optimizer.diagnostics == diagnostics


@pytest.mark.parametrize("n", [12, 200])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_identical_samples_keep_the_last_momentum(n, dtype):
    model = random_rbm(6, dtype=dtype)
    optimizer = PrimeSR(model.parameters(), norm_constraint=None)
    start = flat(model)
    optimizer.step(jacobian=log_derivatives(model, random_spins(n, 6, dtype)), local_energies=torch.randn(n))
    last, middle = optimizer.diagnostics.momentum, flat(model)
    optimizer.step(jacobian=log_derivatives(model, torch.ones(n, 6, dtype=dtype)), local_energies=torch.full((n,), 0.3))
    assert (optimizer.diagnostics.rank, optimizer.diagnostics.momentum) == (0, last)
    torch.testing.assert_close(flat(model) - middle, last * (middle - start))


def test_a_new_batch_size_keeps_the_last_momentum_once():
    optimizer = PrimeSR([vector()])
    optimizer.step(**batch(12))
    last = optimizer.diagnostics.momentum
    optimizer.step(**batch(15))
    assert (optimizer.diagnostics.momentum, optimizer.diagnostics.overlap) == (last, None)
    optimizer.step(**batch(15))
    assert optimizer.diagnostics.overlap > 0


@pytest.mark.parametrize("make", OPTIMIZERS)
def test_an_eigenstate_does_not_move(make):
    theta = vector()
    make([theta]).step(jacobian=batch(16)["jacobian"], local_energies=torch.full((16,), -3.0))
    assert not theta.any()


def test_two_samples_work_and_one_is_refused():
    optimizer = PrimeSR([vector()])
    optimizer.step(**batch(2))
    assert optimizer.diagnostics.rank == 1
    with pytest.raises(ValueError, match="at least 2 samples"):
        optimizer.step(**batch(1))


@pytest.mark.parametrize(("n", "size"), [(60, 200), (200, 60)])
def test_an_indefinite_gram_matrix_still_gives_the_least_squares_step(n, size):
    rows, energies = 30 * torch.randn(5, size), torch.randn(5)
    jacobian, energies = rows.repeat(n // 5, 1), energies.repeat(n // 5)
    theta = vector(size, torch.float32)
    optimizer = PrimeSR([theta], lr=1, damping=1e-12, norm_constraint=None, solve_dtype=torch.float32)
    optimizer.step(jacobian=jacobian, local_energies=energies)
    assert optimizer.diagnostics.damping > 1e-12
    torch.testing.assert_close((jacobian - jacobian.mean(0)) @ theta, energies.mean() - energies, atol=1e-3, rtol=0)


@SPACES
def test_a_float32_mean_a_thousand_times_the_spread_costs_no_precision(n):
    data = batch(n, dtype=torch.float32)
    data["jacobian"] += 1000
    theta, paper = vector(dtype=torch.float32), Transcription(np.zeros(30))
    MinSR([theta]).step(**data)
    paper.step(*(each.double().numpy() for each in data.values()), 0)
    assert np.linalg.norm(theta.detach().numpy() - paper.theta) < 1e-5 * np.linalg.norm(paper.theta)


def test_autocast_and_reduced_matmul_precision_do_not_reach_the_solve():
    data, theta, twin = batch(300, 400, torch.float32), vector(400, torch.float32), vector(400, torch.float32)
    PrimeSR([theta]).step(**data)
    backend = torch.backends.mkldnn.matmul
    before, backend.fp32_precision = backend.fp32_precision, "bf16"
    try:
        with torch.autocast("cpu"):
            PrimeSR([twin]).step(**data)
        assert backend.fp32_precision == "bf16"
    finally:
        backend.fp32_precision = before
    assert torch.equal(theta, twin)


@pytest.mark.parametrize("n", [30, 200])
def test_chunks_change_the_step_by_round_off_only(n):
    model = random_rbm(6)
    twin, x, energies = copy.deepcopy(model), random_spins(n, 6), torch.randn(n)
    PrimeSR(model.parameters()).step(jacobian=log_derivatives(model, x), local_energies=energies)
    with memory_budget(50_000):
        PrimeSR(twin.parameters()).step(jacobian=log_derivatives(twin, x), local_energies=energies)
    torch.testing.assert_close(flat(model), flat(twin), atol=1e-11, rtol=0)


def test_many_samples_are_solved_in_parameter_space():
    theta = vector(3)
    jacobian = torch.randn(500_000, 3, dtype=torch.float64)
    optimizer = PrimeSR([theta], lr=1, damping=1e-9, norm_constraint=None, energy_clip=None)
    optimizer.step(jacobian=jacobian, local_energies=jacobian @ jacobian.new_tensor([1, 2, 3]))
    assert theta.tolist() == pytest.approx([-1, -2, -3])
