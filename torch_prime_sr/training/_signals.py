"""Stopping at a step boundary, with a checkpoint, when a signal arrives."""

import signal
import sys
import threading
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint


class SaveOnSignal(Callback):
    """On SIGTERM or Ctrl-C at any rank: finish the step, save, and exit with status 128 plus the signal's number.

    Lightning's own handlers are set aside during training. They save nothing, exit with status 0, and under DDP start a
    collective in the middle of the step's own.
    """

    def __init__(self) -> None:
        self._received, self._alone = 0, True
        self._replaced: dict[int, Any] = {}

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._received, self._alone = 0, trainer.world_size == 1
        if threading.current_thread() is threading.main_thread():
            self._replaced = {number: signal.signal(number, self._note) for number in (signal.SIGTERM, signal.SIGINT)}

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if received := max(module._ranks.counts(self._received, module.device)):
            # Lightning would pass this step to the loggers only after the callbacks.
            trainer._logger_connector.update_train_step_metrics()
            self.save(trainer, module)
            raise SystemExit(128 + received)

    def on_train_end(self, *_: Any) -> None:
        while self._replaced:
            number, handler = self._replaced.popitem()
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self.on_train_end()

    def save(self, trainer: Trainer, module: Any) -> None:
        """Save beside the trainer's other checkpoints, and say how to resume."""
        if isinstance(saver := trainer.checkpoint_callback, ModelCheckpoint):
            path = f"{saver.dirpath}/interrupted-step={trainer.global_step}.ckpt"
        else:
            path = str(Path(trainer.default_root_dir, f"interrupted-step={trainer.global_step}.ckpt"))
        trainer.save_checkpoint(path, weights_only=False)
        if trainer.is_global_zero:
            print(f"\nInterrupted. Resume with trainer.fit(module, ckpt_path={path!r})", file=sys.stderr)

    def _note(self, number: int, _: Any) -> None:
        # Launchers pass signals on, so only with a single process does a second Ctrl-C mean "stop now".
        if number == self._received == signal.SIGINT and self._alone:
            raise SystemExit(128 + number)
        self._received = number
