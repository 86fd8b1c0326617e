"""What a run does after each step: record it, show it, and now and then save a checkpoint."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from typing import Any

from lightning.pytorch import Callback, Trainer
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard.writer import SummaryWriter

from torch_prime_sr._optim.step import Diagnostics
from torch_prime_sr._output.files import write_atomically
from torch_prime_sr._output.progress import progress_bar
from torch_prime_sr._runs.checkpoints import RUN_KEY, run_record
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.pace import UNPLANNED_STEPS
from torch_prime_sr._systems.problem import Problem
from torch_prime_sr.training import DivergenceError
from torch_prime_sr.training._vmc import SaveOnSignal

_KEPT_CHECKPOINTS = 2
_ON_BAR = {"energy": ".6f", "momentum": ".4f"}


class Recorder(Callback):
    """Writes each step's metrics to `metrics.csv`, unbuffered so that a kill loses none, and to TensorBoard."""

    def __init__(self, folder: RunFolder, start: int) -> None:
        self._folder, self._start = folder, start
        self._events: Any = None
        self._columns: list[str] = []

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        """Drop the steps after `start`, which are about to be taken again, and rebuild the events to match."""
        if not trainer.is_global_zero:
            return
        folder, lines = self._folder, self._folder.metric_lines()
        if lines:
            kept = [lines[0], *(line for line in lines[1:] if int(line.partition(",")[0]) <= self._start)]
            self._columns = lines[0].split(",")
            write_atomically(folder.metrics, "".join(f"{line}\n" for line in kept).encode())
        for path in folder.events.glob("events.out.tfevents.*"):
            path.unlink()
        self._events = SummaryWriter(str(folder.events), flush_secs=5)
        for row in folder.read_metrics():
            self._add_event(row)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if not trainer.is_global_zero:
            return
        row = {"step": trainer.global_step, **module.metrics, "wall_time": round(time.time(), 3)}
        if not self._columns:
            self._columns = list(row | dict.fromkeys(field.name for field in fields(Diagnostics)))
            self._folder.metrics.write_text(",".join(self._columns) + "\n")
        with self._folder.metrics.open("a") as table:
            table.write(",".join(str(row.get(name, "")) for name in self._columns) + "\n")
        self._add_event(row)

    def on_fit_end(self, *_: Any) -> None:
        if self._events is not None:
            events, self._events = self._events, None
            events.close()

    def on_exception(self, *_: Any) -> None:
        with suppress(OSError):
            self.on_fit_end()

    def _add_event(self, row: Mapping[str, float]) -> None:
        # One event for the whole row, since `add_scalar` on each column would cost a small run as much as its steps.
        values = [Summary.Value(tag=key, simple_value=row[key]) for key in row if key not in ("step", "wall_time")]
        self._events.file_writer.add_summary(Summary(value=values), int(row["step"]), row["wall_time"])


class ProgressBar(Callback):
    """Shows the step, the energy and the momentum."""

    _bar: Any = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        title = "Training" if trainer.is_global_zero else None
        self._bar = progress_bar(None, title, "step", total=_known_steps(trainer), initial=trainer.global_step)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        shown = (f"{name}={module.metrics[name]:{form}}" for name, form in _ON_BAR.items() if name in module.metrics)
        self._bar.set_postfix_str(", ".join(shown), False)
        self._bar.total = _known_steps(trainer)
        self._bar.update()

    def on_train_end(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


def _known_steps(trainer: Trainer) -> int | None:
    return None if trainer.max_steps == UNPLANNED_STEPS else trainer.max_steps


class Checkpoints(SaveOnSignal):
    """Saves every `checkpoint_every` steps, after the last, and on a signal. It keeps the newest two."""

    def __init__(self, folder: RunFolder, problem: Problem) -> None:
        super().__init__()
        self._folder, self._every, self._record = folder, problem.config.run.checkpoint_every, run_record(problem)
        self._grows = bool(problem.config.recipe and problem.config.recipe.is_searched)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint[RUN_KEY] = self._record
        if self._grows:
            checkpoint[RUN_KEY] = self._record | {"grows_from": module.model.as_start()}

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        super().on_exception(trainer, module, exception)
        if isinstance(exception, DivergenceError):
            set_aside_blown_up(self._folder, trainer)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        super().on_train_batch_end(trainer, module)
        if trainer.global_step % self._every == 0 or trainer.global_step == trainer.max_steps:
            self.save(trainer, module)

    def save(self, trainer: Trainer, module: Any) -> None:
        trainer.save_checkpoint(self._folder.checkpoint(trainer.global_step), weights_only=False)
        if trainer.is_global_zero:
            for old in self._folder.saved_checkpoints()[:-_KEPT_CHECKPOINTS]:
                old.unlink()


def set_aside_blown_up(folder: RunFolder, trainer: Trainer) -> None:
    """Rename a checkpoint of this very step, which holds what blew up. A healthy batch followed every earlier one."""
    newest = folder.checkpoint(trainer.global_step)
    if trainer.is_global_zero and newest.exists():
        newest.replace(newest.with_suffix(".diverged"))
