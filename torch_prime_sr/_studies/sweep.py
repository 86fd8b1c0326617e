"""Running a sweep, and drawing any set of runs."""

import io
import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from torch_prime_sr._input import checks
from torch_prime_sr._input.errors import CommandError, NonFiniteError
from torch_prime_sr._output.files import write_atomically
from torch_prime_sr._runs.checkpoints import RUN_KEY, newest_whole
from torch_prime_sr._runs.folder import SCAN_FILE, RunFolder
from torch_prime_sr._runs.lifecycle import finish, new_problem, planned
from torch_prime_sr._runs.stages import config_as_asked
from torch_prime_sr._studies.comparison import Outcome, as_csv, as_table
from torch_prime_sr._studies.comparison_plot import comparison_figure
from torch_prime_sr._studies.grid import Grid, shared_settings
from torch_prime_sr._systems import user_code
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.defaults import as_begun, with_choices_of
from torch_prime_sr._systems.problem import Problem


def sweep(config: Config, grid: Grid, name: str, reference: float | None) -> None:
    """Run what is left of a grid, and print its table. The run folders are all the state that a sweep has."""
    grid.runs(config)  # Refuses bad values before the slower checks.
    root = Path(config.run.out).expanduser() if config.run.out else Path("runs", f"sweep-{name}")
    problem = _without_growth(new_problem(_as_begun(config, root)))
    if reference is not None:
        checks.finite("--reference", reference)
    _check_is_same_sweep(root, problem.config)
    # Under --minutes, all runs share the length of the evaluation.
    n_batches = planned(
        replace(problem, config=_with_fixed_walkers(problem.config)), time.time()
    ).config.run.eval_batches
    runs = grid.runs(problem.config.updated(eval_batches=n_batches))
    sources = {label: _sources(each) for label, each in runs.items()}
    try:
        for number, (label, each) in enumerate(runs.items(), 1):
            if _sources(each) != sources[label]:
                raise ValueError("A file that the runs read has changed during the sweep. Put it back.")
            _finish(each, RunFolder(root / label), f"Run {number} of {len(runs)}")
    except BaseException as error:
        error.__notes__ = [f"{root} keeps what has been done. Repeat the command to continue."]
        raise

    outcomes = [
        Outcome.read(folder, None if config.run.minutes else problem.config.run.steps)
        for folder in _runs_in(root, depths=[1])
    ]
    if not outcomes:
        return
    chosen = reference
    if reference is None and len({each.result["reference"] for each in outcomes if each.result}) > 1:
        print("\nThe Hamiltonian depends on the seed, so the table averages problems. See results.csv.")
    elif reference is None and problem.reference:
        reference = next((each.result["reference"] for each in outcomes if each.result), problem.reference.energy)
    print(f"\n{as_table(outcomes, reference, problem.unit)}", flush=True)
    # If another copy of the sweep is writing the summary just now, it has the same to say.
    with suppress(BlockingIOError), RunFolder(root).locked():
        write_atomically(root / "results.csv", as_csv(outcomes, reference).encode())
        if stepped := [each.folder for each in outcomes if len(each.folder.metric_lines()) > 1]:
            _save_figure(stepped, root / "comparison.png", None, chosen)


def plot(folders: Sequence[Path], out: Path, window: int | None, reference: float | None) -> None:
    """Draw the runs that are in `folders`, or directly or in sweeps below them."""
    if window is not None:
        checks.integer("--window", window)
    if reference is not None:
        checks.finite("--reference", reference)
    runs: dict[Path, RunFolder] = {}
    for folder in folders:
        if not (found := _runs_in(folder, depths=range(3))):
            raise FileNotFoundError(f"{folder} holds no run, either itself or in its folders.")
        runs |= {each.path.resolve(): each for each in found}
    _save_figure(list(runs.values()), out, window, reference)


def _without_growth(problem: Problem) -> Problem:
    """Runs that are to be compared have the same model, unless it is one that cannot do without its search."""
    if problem.search_space is None or (problem.config.recipe and problem.config.recipe.is_searched):
        return problem
    return new_problem(problem.config.updated(**problem.search_space.first_design()))


def _with_fixed_walkers(config: Config) -> Config:
    """Runs that are to be compared have the same walkers, and a repeated sweep must find those again."""
    return replace(config.updated(walkers=config.sampling.walkers), reasons={})


def _runs_in(root: Path, depths: Iterable[int]) -> list[RunFolder]:
    found = [RunFolder(path.parent) for depth in depths for path in sorted(root.glob("*/" * depth + "config.yaml"))]
    return [folder for folder in found if folder.checkpoints.exists() or folder.metrics.exists()]


def _sources(config: Config) -> tuple[object, ...]:
    return shared_settings(config), user_code.digest(config.user_code)


def _as_begun(config: Config, root: Path) -> Config:
    """Return `config` with the defaults and the model that the sweep in `root` was begun with."""
    stored = [shared_settings(config_as_asked(folder)) for folder in _runs_in(root, depths=[1])]
    if not stored:
        return config
    config = with_choices_of(as_begun(config, stored), stored[0])
    if not (config.sector and stored[0].get("wavevector")):
        return config
    # Its runs stay in the sector that the first one chose, even if a new run would choose another.
    chosen = {name: stored[0][name] for name in ("magnetization", *dict(config.sector)) if name in stored[0]}
    return config.with_defaults("the sweep began so", **chosen) if config.model == stored[0]["model"] else config


def _check_is_same_sweep(root: Path, config: Config) -> None:
    if RunFolder(root).config.exists() or (root / SCAN_FILE).exists():
        raise FileExistsError(f"{root} is the folder of a single run or a scan. Give another --out.")
    wanted = shared_settings(config) | {"model file digest": user_code.digest(config.user_code)}
    for folder in _runs_in(root, depths=[1]):
        checkpoint = newest_whole(folder)[0] if config.user_code else None
        digest = checkpoint[RUN_KEY]["model_file"] if checkpoint else user_code.digest(config.user_code)
        stored = shared_settings(config_as_asked(folder)) | {"model file digest": digest}
        for name, value in wanted.items():
            if stored.get(name) != value:
                raise FileExistsError(
                    f"{folder.path} has {name} {stored.get(name)!r}, and this sweep has {value!r}, so they cannot be "
                    "compared. Give another --out."
                )


def _finish(config: Config, folder: RunFolder, heading: str) -> None:
    """Take a run to its end or its divergence, unless it is there already or another process has it."""
    try:
        finish(folder, config, heading)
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
