"""The Trainer's arguments and callbacks that cannot work with VMC: refused if they do harm, and otherwise named."""

import logging
from collections.abc import Iterator
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_warn
from lightning.pytorch.utilities.model_helpers import is_overridden

from torch_prime_sr.training._flavours import is_a

_GIVE_EPOCHS = "VMC has no epochs, unless you give limit_train_batches as a number of steps"
_REFUSED = {
    "StochasticWeightAveraging": "it replaces the schedule. Use the default cooldown, or WeightAveraging",
    "LearningRateFinder": 'it needs a loss. The default, PrimeSR(lr="auto"), finds its own rate',
    "BatchSizeFinder": "there is no data loader. The batch size is the sampler's n_walkers",
    "SpikeDetection": "it needs a loss. VMC goes back after a blow-up by itself: see max_recoveries",
    "GradientAccumulationScheduler": "a step is one batch. Use more walkers",
}
_NEEDING_EPOCHS = ("BaseFinetuning", "ModelPruning")


def has_epochs(trainer: Trainer) -> bool:
    """Return whether the user has cut the run into epochs. Otherwise it is one, without end."""
    return isinstance(trainer.limit_train_batches, int)


def check_trainer(trainer: Trainer, stage: str) -> None:
    """Raise for what would spoil a run, and warn of what has no effect."""
    if trainer.precision not in ("32-true", "64-true", "bf16-mixed"):
        raise ValueError(f"Precision {trainer.precision!r} is too low for VMC. Use '32-true' or '64-true'.")
    if trainer.precision == "bf16-mixed":
        logging.getLogger(__name__).warning("VMC ignores precision='bf16-mixed', and works in the model's own dtype.")
    strategy = trainer.strategy
    if not (is_a(strategy, "SingleDeviceStrategy") or is_a(strategy, "DDPStrategy")) or is_a(
        strategy, "DeepSpeedStrategy"
    ):
        raise ValueError(
            f"VMC needs the whole model on each rank, so it cannot use {type(strategy).__name__}. Use strategy='ddp'."
        )
    if stage != "fit":
        return
    callbacks: list[Any] = getattr(trainer, "callbacks", [])
    timed = any(is_a(callback, "Timer") for callback in callbacks)
    if trainer.max_steps == -1 and not has_epochs(trainer) and not timed and trainer.max_epochs != -1:
        raise ValueError("VMC has no epochs, so this run would never end. Use Trainer(max_steps=...).")
    for name, reason in () if getattr(trainer, "fast_dev_run", False) else _without_effect(trainer, callbacks):
        rank_zero_warn(f"{name} has no effect: {reason}.")


def check_callbacks(trainer: Trainer) -> None:
    """Refuse those that cannot work. This must come before their own setup, where some fail less clearly."""
    for callback in getattr(trainer, "callbacks", []) if trainer.state.fn == "fit" else ():
        if reason := _objection(callback, has_epochs(trainer)):
            raise ValueError(f"{type(callback).__name__} cannot work with VMC: {reason}.")


def _objection(callback: Any, has_epochs: bool) -> str | None:
    for name, reason in _REFUSED.items():
        if is_a(callback, name):
            return reason
    is_saver = is_a(callback, "ModelCheckpoint")
    if is_saver and callback._train_time_interval:
        return "Lightning would ignore its train_time_interval, and save nothing. Use every_n_train_steps"
    if has_epochs:
        return None
    if is_saver and callback.every_n_epochs > 1:
        return f"its every_n_epochs would never come. {_GIVE_EPOCHS}. Use every_n_train_steps"
    if any(is_a(callback, name) for name in _NEEDING_EPOCHS) or (
        is_a(callback, "Timer") and callback._interval == "epoch"
    ):
        return f"it acts between epochs, and {_GIVE_EPOCHS}"
    return None


def _without_effect(trainer: Trainer, callbacks: list[Any]) -> Iterator[tuple[str, str]]:
    if not has_epochs(trainer):
        given = {
            "max_epochs": (trainer.max_epochs or 0) > 1,
            "reload_dataloaders_every_n_epochs": getattr(trainer, "reload_dataloaders_every_n_epochs", 0),
            "LearningRateMonitor's logging_interval='epoch'": any(
                is_a(each, "LearningRateMonitor") and each.logging_interval == "epoch" for each in callbacks
            ),
        }
        yield from ((name, _GIVE_EPOCHS) for name, value in given.items() if value)
        if trainer.min_epochs:
            yield "min_epochs", f"{_GIVE_EPOCHS}. It only keeps anything from stopping the run early; use min_steps"
    if getattr(trainer, "overfit_batches", 0):
        yield "overfit_batches", "every step draws new samples"
        return
    module: Any = trainer.lightning_module
    base = next(each for each in type(module).__mro__ if each.__name__ == "LightningModule")
    if not is_overridden("validation_step", module, base):
        given = {
            "val_check_interval": repr(trainer.val_check_interval) != "1.0",
            "check_val_every_n_epoch": trainer.check_val_every_n_epoch not in (1, None),
            "limit_val_batches": trainer.limit_val_batches and repr(trainer.limit_val_batches) != "1.0",
            "num_sanity_val_steps": trainer.num_sanity_val_steps not in (0, 2),
        }
        reason = "VMC has no validation, since every batch is new. Use trainer.test for an energy with an error bar"
        yield from ((name, reason) for name, value in given.items() if value)
