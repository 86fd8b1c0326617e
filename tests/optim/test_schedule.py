import pytest
import torch

from torch_prime_sr import SPRING, cooldown_schedule


def rates(optimizer, schedule, steps):
    found = []
    for _ in range(steps):
        found.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        schedule.step()
    return found


def scheduled(total):
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=7.0)
    return optimizer, cooldown_schedule(optimizer, total)


def test_it_holds_then_falls_linearly_and_stays_at_zero():
    assert rates(*scheduled(10), 13) == pytest.approx([7, 7, 7, 7, 6, 5, 4, 3, 2, 1, 0, 0, 0])


def test_a_finished_schedule_is_extended_by_loading_it_into_a_longer_one():
    finished, longer = scheduled(10), scheduled(20)
    rates(*finished, 10)
    for old, new in zip(finished, longer, strict=True):
        new.load_state_dict(old.state_dict())
    assert rates(*longer, 10) == rates(*scheduled(20), 20)[10:]


@pytest.mark.parametrize("total", [0, -1, 2.5, None])
def test_a_bad_total_is_named(total):
    with pytest.raises(ValueError, match="total_steps"):
        cooldown_schedule(SPRING([torch.zeros(1)]), total)
