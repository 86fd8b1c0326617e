"""What `sweep` and `plot` do."""

import io
import sys
from collections.abc import Sequence
from pathlib import Path

from torch_prime_sr import _checks
from torch_prime_sr._cli.commands import carry_on
from torch_prime_sr._cli.reporting import CommandError
from torch_prime_sr._files import write_atomically
from torch_prime_sr._optim.step import NonFiniteError
from torch_prime_sr._runs.comparison import Outcome, as_csv, as_table
from torch_prime_sr._runs.comparison_plot import comparison_figure
from torch_prime_sr._runs.config import RunConfig
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.grid import Grid, shared_settings
from torch_prime_sr._runs.problem import build, choose_device

_FIGURE = "comparison.png"


def sweep(config: RunConfig, grid: Grid, name: str, reference: float | None) -> None:
    """Run what is left of a grid, and print its table. The run folders are all the state that a sweep has."""
    grid.runs(config)  # Refuses bad values before the slower checks.
    problem = build(config, choose_device(config.accelerator, config.devices))
    if reference is None:
        known = problem.hamiltonian.reference_energy()
        reference = None if known is None else known.energy
    else:
        _checks.finite("--reference", reference)
    root = Path(config.out).expanduser() if config.out else Path("runs", f"sweep-{name}")
    _check_is_same_sweep(root, problem.config)
    runs = [(each, RunFolder(root / label)) for label, each in grid.runs(problem.config).items()]
    try:
        for number, (each, folder) in enumerate(runs, 1):
            _finish(each, folder, f"Run {number} of {len(runs)}")
    except BaseException as error:
        error.__notes__ = [f"{root} keeps what has been done. Repeat the command to continue."]
        raise

    outcomes = [Outcome.read(*run) for run in runs]
    print(f"\n{as_table(outcomes, reference, problem.unit)}", flush=True)
    # Where several copies share a sweep, the one that ends last writes the summary.
    if all(each.status != "unfinished" for each in outcomes):
        write_atomically(root / "results.csv", as_csv(outcomes, reference).encode())
        if stepped := [each.folder for each in outcomes if len(each.folder.metric_lines()) > 1]:
            _save_figure(stepped, root / _FIGURE, None, reference)


def plot(folders: Sequence[Path], out: Path | None, window: int | None, reference: float | None) -> None:
    """Draw the runs that are in `folders`, or directly or in sweeps below them."""
    if window is not None:
        _checks.integer("--window", window)
    if reference is not None:
        _checks.finite("--reference", reference)
    runs: dict[Path, RunFolder] = {}
    for folder in folders:
        found = [config.parent for depth in range(3) for config in sorted(folder.glob("*/" * depth + "config.yaml"))]
        if not found:
            raise FileNotFoundError(f"{folder} holds no run: there is no config.yaml in it or in its folders.")
        runs |= {path.resolve(): RunFolder(path) for path in found}
    _save_figure(list(runs.values()), out or (folders[0] if len(folders) == 1 else Path()) / _FIGURE, window, reference)


def _check_is_same_sweep(root: Path, config: RunConfig) -> None:
    if RunFolder(root).config.exists():
        raise FileExistsError(f"{root} is the folder of a single run. Give another --out.")
    wanted = shared_settings(config)
    for path in sorted(root.glob("*/config.yaml")):
        stored = shared_settings(RunFolder(path.parent).read_config())
        for name, value in wanted.items():
            if stored.get(name) != value:
                raise FileExistsError(
                    f"{path.parent} has {name} {stored.get(name)!r}, and this sweep has {value!r}, so they cannot be "
                    "compared. Give another --out."
                )


def _finish(config: RunConfig, folder: RunFolder, heading: str) -> None:
    """Take a run to its end or its divergence, unless it is there already or another process has it."""
    folder.checkpoints.mkdir(parents=True, exist_ok=True)
    try:
        with folder.locked() as lock:
            if Outcome.read(config, folder).status == "unfinished":
                print(f"\n{heading}", flush=True)
                if not folder.config.exists():
                    folder.write_config(config)
                carry_on(folder, config, lock)
    except BlockingIOError:
        print(f"\n{heading} is left to the process that is using {folder.path}", flush=True)
    except (CommandError, NonFiniteError):
        if not folder.divergence.exists():
            raise
        print(f"prime-sr: {folder.path} diverged.", file=sys.stderr)


def _save_figure(runs: list[RunFolder], path: Path, window: int | None, reference: float | None) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--out must end in .png, .pdf or .svg, got {path}.")
    image = io.BytesIO()
    comparison_figure(runs, window, reference).savefig(image, format=path.suffix[1:].lower(), dpi=110)
    write_atomically(path, image.getvalue())
    print(f"Wrote {path}")
