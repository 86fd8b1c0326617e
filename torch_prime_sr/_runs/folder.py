"""The files of a run."""

import csv
import itertools
import os
from dataclasses import dataclass
from pathlib import Path

from torch_prime_sr._runs.config import MoleculeConfig, RunConfig
from torch_prime_sr._runs.config_file import as_yaml


def write_atomically(path: Path, data: bytes | memoryview) -> None:
    """Replace `path` such that, whatever fails and whenever, it holds either all of its old or all of its new data."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@dataclass(frozen=True)
class RunFolder:
    """Where each of a run's files is."""

    path: Path

    @classmethod
    def create(cls, config: RunConfig) -> "RunFolder":
        """Make a folder that no other run has, and store the config in it."""
        if config.out is None:
            for number in itertools.count(1):
                folder = cls(Path("runs", f"{config.label}-{number}"))
                if not folder.path.exists() and folder._claim():
                    break
        else:
            folder = cls(Path(config.out).expanduser())
            if (folder.path.exists() and (folder.path.is_file() or any(folder.path.iterdir()))) or not folder._claim():
                raise FileExistsError(
                    f"{folder.path} exists and is not empty, so it is left alone. Give another --out."
                )
        folder.write_config(config)
        return folder

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.csv"

    @property
    def events(self) -> Path:
        return self.path / "tensorboard"

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def plot(self) -> Path:
        return self.path / "convergence.png"

    @property
    def result(self) -> Path:
        return self.path / "result.json"

    def checkpoint(self, step: int) -> Path:
        return self.checkpoints / f"step-{step:08d}.ckpt"

    def saved_checkpoints(self) -> list[Path]:
        """Return the checkpoints, oldest first."""
        return sorted(self.checkpoints.glob("step-*.ckpt"))

    def write_config(self, config: RunConfig) -> None:
        """Store the config so that it depends on nothing outside the folder, and can start another run as it is."""
        changes: dict[str, str | None] = {"out": None}
        if isinstance(config, MoleculeConfig) and config.file is not None:
            changes["molecule"] = name = f"{config.file.stem}.xyz"
            write_atomically(self.path / name, config.file.read_bytes())
        write_atomically(self.config, as_yaml(config.model_copy(update=changes)).encode())

    def read_metrics(self) -> list[dict[str, float]]:
        """Return each complete row of `metrics.csv`, without its empty cells."""
        lines = self.metrics.read_text().split("\n")[:-1] if self.metrics.exists() else []
        return [{name: float(cell) for name, cell in row.items() if cell} for row in csv.DictReader(lines)]

    def _claim(self) -> bool:
        """Return whether this process was the first to start a run here."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self.checkpoints.mkdir()
        except FileExistsError:
            return False
        return True
