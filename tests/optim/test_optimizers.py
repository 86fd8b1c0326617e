"""One contract for all three: they behave as `torch.optim.Optimizer`s do."""

import copy
import io
import pickle

import pytest
import torch
from torch.optim.lr_scheduler import ExponentialLR

from torch_prime_sr import SPRING, MinSR, PrimeSR


@pytest.fixture(params=[PrimeSR, SPRING, MinSR])
def make(request):
    return request.param


def parameters(dtype=torch.float64):
    return [torch.zeros(4, 5, dtype=dtype, requires_grad=True), torch.zeros(3, dtype=dtype, requires_grad=True)]


def batch(seed, size=23, dtype=torch.float64):
    generator = torch.Generator().manual_seed(seed)
    jacobian = torch.randn(10, size, dtype=dtype, generator=generator)
    return {"jacobian": jacobian, "local_energies": torch.randn(10, dtype=dtype, generator=generator)}


def values(optimizer):
    return torch.cat([p.detach().flatten() for group in optimizer.param_groups for p in group["params"]])


def through_file(optimizer):
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    file.seek(0)
    loaded = type(optimizer)(copy.deepcopy(optimizer.param_groups[0]["params"]), lr=9.0, damping=9.0)
    loaded.load_state_dict(torch.load(file, weights_only=True))
    return loaded


@pytest.mark.parametrize("duplicate", [through_file, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_copy_continues_bit_for_bit(make, duplicate, dtype):
    optimizer = make(parameters(dtype), solve_dtype=torch.float64)
    optimizer.step(**batch(0, dtype=dtype))
    twin = duplicate(optimizer)
    assert twin.diagnostics == optimizer.diagnostics
    for each in (optimizer, twin):
        for seed in (1, 2):
            each.step(**batch(seed, dtype=dtype))
    assert torch.equal(values(twin), values(optimizer))
    assert twin.diagnostics == optimizer.diagnostics


def test_saved_state_is_a_snapshot_and_loading_shares_nothing():
    optimizer, twin = PrimeSR(parameters()), PrimeSR(parameters())
    optimizer.step(**batch(0))
    state = optimizer.state_dict()
    kept = copy.deepcopy(state)
    optimizer.step(**batch(1))
    torch.testing.assert_close(state["state"][0], kept["state"][0])
    twin.load_state_dict(state)
    state["state"][0]["direction"].zero_()
    state["state"]["shared"]["basis"].zero_()
    twin.step(**batch(1))
    assert twin.diagnostics == optimizer.diagnostics


def test_foreign_state_is_refused():
    optimizer = PrimeSR(parameters())
    optimizer.step(**batch(0))
    state = optimizer.state_dict()
    for target, saved, message in [
        (SPRING(parameters()), state, "saved by PrimeSR"),
        (PrimeSR(parameters()[::-1]), state, "another model"),
        (optimizer, state | {"version": 99}, "Upgrade"),
        (optimizer, torch.optim.SGD(parameters()).state_dict(), "no format version"),
    ]:
        with pytest.raises(ValueError, match=message):
            target.load_state_dict(saved)


def test_a_scheduler_sets_the_rate_also_after_loading(make):
    scheduled, by_hand = make(parameters(), norm_constraint=None), make(parameters(), norm_constraint=None)
    scheduler = ExponentialLR(scheduled, 0.5)
    for step in range(3):
        scheduled.load_state_dict(scheduled.state_dict())
        scheduled.step(**batch(step))
        scheduler.step()
        by_hand.param_groups[0]["lr"] = 0.02 * 0.5**step
        by_hand.step(**batch(step))
    assert torch.equal(values(scheduled), values(by_hand))


def test_hooks_fire_once(make):
    optimizer, calls = make(parameters()), []
    SPRING(parameters())  # Torch wraps `step` once for each class, and MinSR inherits SPRING's.
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append("after"))
    optimizer.step(**batch(0))
    assert calls == ["before", "after"]


def test_closures_may_supply_the_batch_or_nothing(make):
    first, second, third = (make(parameters()) for _ in range(3))
    data = batch(0) | {"weights": torch.rand(10)}
    first.step(**data)
    with torch.no_grad():
        second.step(lambda: tuple(data.values()) if torch.is_grad_enabled() else None)
    third.step(lambda: None, **data)
    assert torch.equal(values(first), values(second))
    assert torch.equal(values(first), values(third))
    with pytest.raises(ValueError, match="only once"):
        first.step(lambda: tuple(data.values()), **data)


@pytest.mark.parametrize("closure", [None, lambda: torch.ones(())])
def test_backward_then_step_shows_the_call_that_works(make, closure):
    with pytest.raises(ValueError, match=r"optimizer\.step\(jacobian=log_derivatives"):
        make(parameters()).step(closure)


def test_groups_share_the_constraint(make):
    plain, grouped = (
        make([{"params": [first], "lr": 2.0}, {"params": [second]}], lr=0.5, norm_constraint=limit)
        for limit, (first, second) in ((None, parameters()), (1e-4, parameters()))
    )
    for each in (plain, grouped):
        each.step(**batch(0))
    expected = values(plain)
    torch.testing.assert_close(values(grouped), 0.01 * expected / expected.norm())
    assert grouped.diagnostics.constrained
    assert grouped.diagnostics.step_norm == pytest.approx(0.01)
    assert not plain.diagnostics.constrained


def test_a_group_added_later_joins_the_solve(make):
    first, second = parameters()
    optimizer = make([first])
    optimizer.step(**batch(0, size=20))
    with pytest.raises(ValueError, match="lr only"):
        optimizer.add_param_group({"params": [second], "damping": 0.5})
    optimizer.add_param_group({"params": [second], "lr": 0.1})
    optimizer.step(**batch(1))
    assert second.all()


def test_inputs_are_not_modified(make):
    data = batch(0) | {"weights": torch.rand(10, dtype=torch.float64)}
    kept = copy.deepcopy(data)
    make(parameters()).step(**data)
    torch.testing.assert_close(data, kept, atol=0, rtol=0)


@pytest.mark.parametrize(
    "setting",
    [
        {"lr": -1},
        {"lr": float("nan")},
        {"damping": 0},
        {"norm_constraint": -1},
        {"energy_clip": 0},
        {"clip_scale": "var"},
        {"solve_dtype": torch.float16},
    ],
)
def test_invalid_settings_are_named(make, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        make(parameters(), **setting)


def test_momentum_one_warns_and_above_is_refused():
    with pytest.warns(UserWarning, match="diverge.*2604.18357"):
        SPRING(parameters(), momentum=1)
    with pytest.raises(ValueError, match="between 0 and 1"):
        SPRING(parameters(), momentum=1.1)
