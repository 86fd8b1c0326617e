"""Stopping at a step boundary, with a checkpoint, when a signal arrives."""

import signal
import sys
import threading
from pathlib import Path
from typing import Any

from lightning.fabric.plugins.environments.slurm import SLURMEnvironment
from lightning.pytorch import Trainer

from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr.training._flavours import is_a


class SignalHooks:
    """On SIGTERM, SIGUSR1 or Ctrl-C at any rank: finish the step, save, and exit with 128 plus the signal's number.

    Lightning's own handlers are set aside during training. They save nothing, exit with status 0, and under DDP start a
    collective in the middle of the step's own. Its handler that saves and requeues a SLURM job runs after the step.
    """

    def __init__(self) -> None:
        self._received, self._requeue_is_due, self._alone = 0, False, True
        self._requeue_signal: int | None = None
        self._replaced: dict[int, Any] = {}

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._received, self._requeue_is_due, self._alone = 0, False, trainer.world_size == 1
        if threading.current_thread() is not threading.main_thread():
            return
        cluster: Any = trainer._accelerator_connector.cluster_environment
        requeues = is_a(cluster, "SLURMEnvironment") and cluster.auto_requeue and cluster.requeue_signal
        self._requeue_signal = requeues if requeues and callable(signal.getsignal(requeues)) else None
        numbers = {signal.SIGTERM, signal.SIGINT, self._requeue_signal}
        # Batch systems send it as a warning, and by default it kills.
        if hasattr(signal, "SIGUSR1") and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL:
            numbers.add(signal.SIGUSR1)
        self._replaced = {number: signal.signal(number, self._note) for number in numbers if number}

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        due, self._requeue_is_due = self._requeue_is_due, False
        news = Ranks.of_world(trainer.world_size).counts(2 * self._received + due, module.device)
        if not any(news):
            return
        if self._replaced:  # Lightning would pass this step to the loggers only after the callbacks.
            trainer._logger_connector.update_train_step_metrics()
        if any(each % 2 for each in news) and self._requeue_signal:
            self._replaced[self._requeue_signal](self._requeue_signal, None)
        if received := max(news) // 2:
            self._received = received
            self.save(trainer, module)
            raise SystemExit(128 + received)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        # A signal may have come since the last step ended, as while its checkpoint was written.
        self._requeue_signal = None
        self._restore_handlers()
        SignalHooks.on_train_batch_end(self, trainer, module)

    def _restore_handlers(self) -> None:
        while self._replaced:
            number, handler = self._replaced.popitem()
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self._restore_handlers()

    def save(self, trainer: Trainer, module: Any) -> None:
        """Save beside the trainer's other checkpoints, and say how to resume."""
        saver: Any = trainer.checkpoint_callback
        if SLURMEnvironment.detect() and self._received != signal.SIGINT:
            # Where Lightning looks by itself when the job is requeued. All ranks must name it before one writes it.
            path = trainer.strategy.broadcast(trainer._checkpoint_connector.hpc_save_path(trainer.default_root_dir))
        elif is_a(saver, "ModelCheckpoint"):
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
        if number == self._requeue_signal:
            self._requeue_is_due = True
        else:
            self._received = number
