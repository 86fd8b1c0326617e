"""What a run does after each step: record it, show it, and now and then save a checkpoint."""

import io
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from tqdm import tqdm

from torch_prime_sr._runs.folder import RunFolder, write_atomically

_KEPT_CHECKPOINTS = 2


class Recorder(Callback):
    """Writes each step's metrics to `metrics.csv` and to TensorBoard, unbuffered, so that a kill loses none."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        self._events = folder.events / f"events.out.tfevents.{int(time.time())}"
        self._columns: list[str] = []

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if not trainer.is_global_zero:
            return
        row = {"step": trainer.global_step, **module.metrics}
        if not self._columns:
            self._columns = list(row)
            self._folder.events.mkdir(exist_ok=True)
            self._folder.metrics.write_text(",".join(self._columns) + "\n")
        with self._folder.metrics.open("a") as table, self._events.open("ab") as events:
            table.write(",".join(str(row.get(name, "")) for name in self._columns) + "\n")
            RecordWriter(events).write(_event(row))


def _event(row: Mapping[str, float]) -> bytes:
    values = [Summary.Value(tag=name, simple_value=value) for name, value in row.items() if name != "step"]
    return bytes(Event(wall_time=time.time(), step=int(row["step"]), summary=Summary(value=values)).SerializeToString())


class ProgressBar(Callback):
    """Shows the step, the energy and the momentum."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._bar = tqdm(
            total=trainer.max_steps,
            initial=trainer.global_step,
            unit="step",
            disable=not trainer.is_global_zero,
            # A batch job's log should not fill up with redrawn bars.
            mininterval=0.2 if sys.stderr.isatty() else 30,
            maxinterval=60,
            dynamic_ncols=True,
        )

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self._bar.set_postfix_str("energy={energy:.6f}, momentum={momentum:.4f}".format(**module.metrics), False)
        self._bar.update()

    def on_train_end(self, *_: Any) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


class Checkpoints(Callback):
    """Saves every `interval` steps and after the last, and keeps the newest two."""

    def __init__(self, folder: RunFolder, interval: int) -> None:
        self._folder, self._interval = folder, interval

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step % self._interval == 0 or trainer.global_step == trainer.max_steps:
            trainer.save_checkpoint(self._folder.checkpoint(trainer.global_step), weights_only=False)
            if trainer.is_global_zero:
                for old in self._folder.saved_checkpoints()[:-_KEPT_CHECKPOINTS]:
                    old.unlink()


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes checkpoints beside their place and renames them, which is atomic on any one file system."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_atomically(Path(path), buffer.getbuffer())
