"""The cooldown, which ends a run with steps too short to add noise."""

from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torch_prime_sr._input import checks

_COOLING_SHARE = 0.7


def cooldown_schedule(optimizer: Optimizer, total_steps: int) -> LRScheduler:
    """Return a scheduler that holds the learning rate for 30% of a run, and then lowers it linearly to zero.

    Step `k`, counted from 0, has the learning rate `lr · min(1, (1 − k / total_steps) / 0.7)`, and steps past the end
    have zero. To extend a run, make a scheduler with the new total and load the old one's state into it.

    Args:
        optimizer: The optimizer whose learning rate is scheduled. It can be any torch optimizer.
        total_steps: The number of steps in the whole run.

    Example:
        >>> import torch
        >>> optimizer = torch.optim.SGD([torch.zeros(1)], lr=0.7)
        >>> schedule = cooldown_schedule(optimizer, total_steps=10)
        >>> for _ in range(8):
        ...     optimizer.step()
        ...     schedule.step()
        >>> round(schedule.get_last_lr()[0], 6)
        0.2
    """
    return _Cooldown(optimizer, checks.integer("total_steps", total_steps))


def cooldown_factor(step: int, total_steps: int) -> float:
    """Return the factor on the learning rate, `min(1, (1 − step / total_steps) / 0.7)`, or zero after the end."""
    return max(0.0, min(1.0, (1 - step / total_steps) / _COOLING_SHARE))


class _Cooldown(LRScheduler):
    def __init__(self, optimizer: Optimizer, total_steps: int) -> None:
        self.total_steps = total_steps
        super().__init__(optimizer)

    def get_lr(self) -> list[float | Tensor]:
        return [rate * cooldown_factor(self.last_epoch, self.total_steps) for rate in self.base_lrs]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take the saved step, but keep this schedule's total. A finished run's saved `lr` of zero is replaced."""
        super().load_state_dict(state_dict | {"total_steps": self.total_steps})
        self._last_lr = self.get_lr()
        for group, rate in zip(self.optimizer.param_groups, self._last_lr, strict=True):
            group["lr"] = rate
