"""The paper's step-size schedule."""

from functools import partial

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from torch_prime_sr import _checks


def inverse_time_schedule(optimizer: Optimizer, decay: float = 1e-4) -> LambdaLR:
    """Return a scheduler that sets the learning rate of step `k` to `lr / (1 + decay · k)`."""
    if _checks.finite("decay", decay) < 0:
        raise ValueError(f"decay must not be negative, got {decay}.")
    return LambdaLR(optimizer, partial(_factor, decay))


def _factor(decay: float, step: int) -> float:
    return 1 / (1 + decay * step)
