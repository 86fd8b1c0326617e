"""Running Lightning's monitoring callbacks after each step, since by default they wait for the end of an epoch."""

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_info

from torch_prime_sr._optim.settings import is_auto
from torch_prime_sr.training._flavours import is_a
from torch_prime_sr.training._trainer_checks import has_epochs


class MonitorHooks:
    """Lets a step stand for an epoch in `EarlyStopping`, and in a `ModelCheckpoint` with a monitor and no trigger."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        # `LearningRateMonitor` logs as often as this says.
        for config in trainer.lr_scheduler_configs:
            config.interval = "step"

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if has_epochs(trainer):
            return
        callbacks: list[Any] = [*trainer.early_stopping_callbacks, *trainer.checkpoint_callbacks]
        for callback in callbacks:
            monitor = getattr(callback, "monitor", None)
            if monitor is None or (is_a(callback, "ModelCheckpoint") and callback.every_n_epochs != 1):
                continue
            # An observable is not measured on every step.
            if monitor in module.metrics or monitor.removeprefix("observables/") not in module.observables:
                # Its settings choose which of the two acts.
                callback.on_train_epoch_end(trainer, module)
                callback.on_validation_end(trainer, module)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.global_step < trainer.max_steps and is_auto(trainer.optimizers[0].param_groups):
            rank_zero_info(
                f"Training stopped at step {trainer.global_step} of {trainer.max_steps}, before the end of the "
                "cooldown, so the energy still holds the noise of long steps."
            )
