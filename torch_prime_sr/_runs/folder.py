"""The files of a run."""

import csv
import errno
import io
import itertools
import json
import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import torch

from torch_prime_sr._input.text import read_text
from torch_prime_sr._output.files import write_atomically
from torch_prime_sr._runs.config_file import as_yaml, read_settings
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.defaults import overridden, refuse_two_lengths
from torch_prime_sr._systems.problem import Problem
from torch_prime_sr._systems.table import validate

SCAN_FILE = "scan.json"
# The kernel's own number, which some network file systems let through.
_ENOTSUPP = 524


@dataclass(frozen=True)
class RunFolder:
    """Where each of a run's files is."""

    path: Path

    @classmethod
    def create(cls, problem: Problem, start: bytes | None, root: Path) -> "RunFolder":
        """Make a folder that no other run has, by default below `root`, and store the run in it."""
        config = problem.config
        if config.run.out is None:
            for number in itertools.count(1):
                folder = cls(root / f"{config.system.label}-{number}")
                if not folder.path.exists() and folder._claim():
                    break
        else:
            folder = cls(Path(config.run.out).expanduser())
            if (folder.path.exists() and (folder.path.is_file() or any(folder.path.iterdir()))) or not folder._claim():
                cure = f"continue it with: {folder.resume_command}" if folder.config.exists() else "remove it."
                raise FileExistsError(
                    f"{folder.path} exists and is not empty, so it is left alone. Give another --out, or {cure}"
                )
        try:
            folder.write_config(config, start)
            folder.keep_orbitals(problem)
        except BaseException:
            folder.checkpoints.rmdir()  # Gives up the claim, so that the same command can be tried again.
            raise
        return folder

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def start(self) -> Path:
        return self.path / "start.pt"

    @property
    def stages(self) -> Path:
        return self.path / "stages.pt"

    @property
    def orbitals(self) -> Path:
        return self.path / "orbitals.pt"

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

    @property
    def divergence(self) -> Path:
        return self.path / "diverged.json"

    @property
    def resume_command(self) -> str:
        """What continues it, in a form that can be pasted into a shell."""
        return f"prime-sr resume {shlex.quote(f'./{self.path}' if str(self.path).startswith('-') else str(self.path))}"

    def checkpoint(self, step: int) -> Path:
        return self.checkpoints / f"step-{step:08d}.ckpt"

    def saved_checkpoints(self) -> list[Path]:
        """Return the checkpoints, oldest first."""
        return sorted(self.checkpoints.glob("step-*.ckpt"))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the folder's only writer. The system frees the lock when this process ends, however it ends."""
        # A lock that is only a file's existence would outlive a killed job, and block its requeue.
        lock = filelock.FileLock(self.path / ".lock", blocking=False, fallback_to_soft=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise BlockingIOError(f"{self.path} is in use by another process. Let it finish, or stop it.") from None
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, _ENOTSUPP):
                raise
            warnings.warn(f"{self.path} is on a file system without locks. Never run it twice at once.", stacklevel=2)
        try:
            yield
        finally:
            lock.release()

    def read_config(self, **changes: object) -> Config:
        """Return the stored config, with those `changes` that are not None."""
        if not self.config.is_file():
            raise FileNotFoundError(f"{self.path} is not a run folder: it has no config.yaml.")
        given = {key: value for key, value in changes.items() if value is not None}
        refuse_two_lengths(given)
        return validate(overridden(read_settings(self.config), given))

    def keep_orbitals(self, problem: Problem) -> None:
        if problem.orbitals is not None and not self.orbitals.exists():
            torch.save(problem.orbitals.as_stored(), file := io.BytesIO())
            write_atomically(self.orbitals, file.getvalue())

    def write_config(self, config: Config, start: bytes | None = None) -> None:
        """Store the config so that it depends on nothing outside the folder, and can start another run as it is."""
        changes: dict[str, object] = {"out": None}
        if start is not None:
            write_atomically(self.start, start)
        if config.run.start_from is not None:
            changes["start_from"] = self.start.name
        changes |= config.with_files_as(self._copied)
        changes["orthogonal_to"] = names = [f"lower-{number}" for number in range(1, config.run.n_below + 1)]
        for source_run, name in zip(lower_runs(config), names, strict=True):
            source_run.copy_state(RunFolder(self.path / name))
        write_atomically(self.config, as_yaml(config.updated(**changes)).encode())

    def _copied(self, source: Path, name: str) -> str:
        if source.resolve() != (self.path / name).resolve():
            write_atomically(self.path / name, source.read_bytes())
        return name

    def copy_state(self, target: "RunFolder") -> None:
        """Copy what it takes to evaluate this run's model, which leaves out the lower states of its own."""
        if target.path.resolve() != self.path.resolve():
            target.checkpoints.mkdir(parents=True, exist_ok=True)
            sources = self.orbitals, *itertools.chain(*self.read_config().input_files.values())
            inputs = filter(Path.exists, sources)
            for path in (*self.saved_checkpoints(), *inputs, self.config):
                write_atomically(
                    (target.checkpoints if path.suffix == ".ckpt" else target.path) / path.name, path.read_bytes()
                )

    def read_result(self) -> dict[str, Any]:
        """Return `result.json`, or nothing if the run has not ended."""
        return dict(json.loads(self.result.read_text())) if self.result.exists() else {}

    def read_metrics(self) -> list[dict[str, float]]:
        """Return each complete row of `metrics.csv`, without its empty cells."""
        return [
            {name: float(cell) for name, cell in row.items() if cell} for row in csv.DictReader(self.metric_lines())
        ]

    def metric_lines(self) -> list[str]:
        """Return the header and rows of `metrics.csv`, without what a crash may have left at its end."""
        text = read_text(self.metrics) if self.metrics.exists() else ""
        return [line for line in text.partition("\0")[0].split("\n")[:-1] if line.strip(", ")]

    def _claim(self) -> bool:
        """Return whether this process was the first to start a run here."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self.checkpoints.mkdir()
        except FileExistsError:
            return False
        return True


def point_name(setting: str, value: object) -> str:
    """Return the name of the folder of a scan's point."""
    return f"{setting}-{value}".removesuffix(".0").replace(":", "-")


def lower_runs(config: Config) -> list[RunFolder]:
    """Return the runs that `config` keeps orthogonal to. A scan stands for its point at the config's own value."""
    folders = []
    for path in map(Path, config.run.orthogonal_to):
        if (path / SCAN_FILE).is_file():
            scanned = json.loads((path / SCAN_FILE).read_text())["settings"]
            if scanned["system"] != config.system.name:
                raise ValueError(f"{path} is a scan of another system, {scanned['system']}. Scan this one first.")
            path = path / point_name(scanned["--vary"], config.value_of(scanned["--vary"]))
        folders.append(RunFolder(path))
    return folders
