"""The paper's step-size schedule, and the cooldown under a Trainer."""

from functools import partial

from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from torch_prime_sr._input import checks
from torch_prime_sr._optim.schedule import cooldown_schedule

# A cooldown of this length never begins, and its saved state loads into one of a known length.
_ENDLESS = 2**62


def inverse_time_schedule(optimizer: Optimizer, decay: float = 1e-4) -> LambdaLR:
    """Return a scheduler that sets the learning rate of step `k` to `lr / (1 + decay · k)`."""
    if checks.finite("decay", decay) < 0:
        raise ValueError(f"decay must not be negative, got {decay}.")
    return LambdaLR(optimizer, partial(_factor, decay))


def trainer_cooldown(optimizer: Optimizer, trainer: Trainer) -> LRScheduler:
    """Return the cooldown over the trainer's run, or a constant schedule if that run's length is not known."""
    lengths = [trainer.max_steps] if trainer.max_steps >= 0 else []
    if isinstance(trainer.limit_train_batches, int) and (trainer.max_epochs or 0) > 0:
        lengths.append(trainer.limit_train_batches * (trainer.max_epochs or 0))
    if not lengths:
        rank_zero_warn(
            "This run has no known length, so it gets no cooldown and will end on a floor of noise. Give the Trainer "
            "max_steps, now or when you resume from a checkpoint. VMC(scheduler=None) silences this."
        )
    return cooldown_schedule(optimizer, max(min(lengths, default=_ENDLESS), 1))


def _factor(decay: float, step: int) -> float:
    return 1 / (1 + decay * step)
