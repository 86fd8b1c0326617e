"""Running through the values of one setting."""

import json
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch_prime_sr._input import checks
from torch_prime_sr._input.errors import CommandError
from torch_prime_sr._output.files import write_atomically
from torch_prime_sr._runs.folder import SCAN_FILE, RunFolder, point_name
from torch_prime_sr._runs.lifecycle import finish, new_problem
from torch_prime_sr._runs.start import MismatchError, apply_start, start_digest
from torch_prime_sr._studies import scan_summary
from torch_prime_sr._studies.grid import shaping_settings
from torch_prime_sr._studies.scan_summary import PASSES, Point
from torch_prime_sr._studies.sizes import scanned_crystal
from torch_prime_sr._systems import user_code
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.defaults import as_begun, with_choices_of, with_former_sampling
from torch_prime_sr._systems.problem import Problem
from torch_prime_sr._systems.settings import LOGISTICS

_SCAN_VERSION = 1
# What ends one point and not the scan. A full disk, an OSError, would end every point.
_FAILURES = ValueError, MemoryError, CommandError


def scan(configs: Sequence[Config], setting: str, order: str) -> None:
    """Run what is left of a scan, and summarise all the points in its folder.

    Args:
        configs: One for each value, in the order given.
        setting: What they differ in.
        order: One of `PASSES`.
    """
    first = configs[0]
    crystal = scanned_crystal(first, setting)
    label = f"{first.system.name}-{crystal.kind}" if crystal else first.system.label
    root = Path(first.run.out).expanduser() if first.run.out else Path("runs", f"scan-{label}-{setting}")
    stored = _read_record(root)
    if earlier := stored["settings"]:
        stored["settings"] = earlier | _added_since(earlier, first, setting)
        configs = [with_choices_of(as_begun(config, [earlier]), earlier) for config in configs]
    shared = _shared(configs[0], setting)
    # Each pass has its own start, which is no longer needed once that pass has begun.
    start = first.run.start_from and start_digest(first.run.start_from)
    has_begun = order in stored["starts"]
    unit = _first_that_builds([each.updated(start_from=None) if has_begun else each for each in configs]).unit
    for name, value in (
        stored["settings"] | ({"start_from": stored["starts"][order]} if has_begun and start else {})
    ).items():
        if (wanted := (shared | {"start_from": start}).get(name)) != value:
            raise FileExistsError(f"{root} has {name} {value!r}, and this scan has {wanted!r}. Give another --out.")
    record = {"version": _SCAN_VERSION, "settings": shared, "starts": {order: start} | stored["starts"]}
    root.mkdir(parents=True, exist_ok=True)
    with RunFolder(root).locked():
        write_atomically(root / SCAN_FILE, f"{json.dumps(record, indent=2)}\n".encode())
        try:
            points = _run_points(configs[::-1] if order == "reverse" else configs, setting, order, root)
        except BaseException as error:
            error.__notes__ = [f"{root} keeps what has been done. Repeat the command to continue."]
            raise
        known = {each.folder for each in points}
        others = [each for each in _stored_points(root, setting) if each.folder not in known]
        points = sorted(points + others, key=lambda each: PASSES.index(each.order))
        print(f"\n{scan_summary.as_table(points, setting, unit)}", flush=True)
        write_atomically(root / "scan.csv", scan_summary.as_csv(points, setting).encode())
        if not any(each.result for each in points):
            raise CommandError("No point of the scan has a result.")
        write_atomically(root / "scan.png", scan_summary.as_picture(points, setting, unit, label))
        print(f"Wrote {root / 'scan.csv'} and {root / 'scan.png'}")


def _added_since(earlier: Mapping[str, Any], config: Config, setting: str) -> dict[str, Any]:
    """Return the Hamiltonian's constants that are newer than a stored scan, at the defaults which it ran with."""
    defaults = {name: info.default for name, info in type(config.system).model_fields.items() if name != setting}
    return {name: value for name, value in defaults.items() if isinstance(value, float) and name not in earlier}


def _first_that_builds(configs: Sequence[Config]) -> Problem:
    """Return a point's problem. A fault that all of them have is raised here, before anything is written."""
    failures = []
    for config in configs:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Each point warns when its turn comes.
                return new_problem(config)
        except _FAILURES as error:
            failures.append(error)
    raise failures[0]


def _shared(config: Config, setting: str) -> dict[str, Any]:
    """Return what the points of one scan have in common."""
    settings = shaping_settings(config.updated(orthogonal_to=[])) | {"file digest": user_code.digest(config.user_code)}
    for nested in (settings, *(each for each in settings.values() if isinstance(each, dict))):
        nested.pop(setting, None)
    if crystal := scanned_crystal(config, setting):
        settings["the kind of lattice"] = crystal.kind
    del settings["start_from"]
    settings["orthogonal_to"] = [Path(each).name for each in config.run.orthogonal_to]  # Each point has its own.
    return {"--vary": setting, **settings}


def _read_record(root: Path) -> dict[str, Any]:
    """Return `scan.json`, or an empty record for a new scan."""
    if (root / SCAN_FILE).exists():
        stored: dict[str, Any] = json.loads((root / SCAN_FILE).read_text())
        checks.stored_version("a scan", stored, _SCAN_VERSION)
        return stored
    if root.is_file() or any(not each.name.startswith(".") for each in root.glob("*")):
        raise FileExistsError(f"{root} exists and is not a scan's folder, so it is left alone. Give another --out.")
    return {"settings": {}, "starts": {}}


def _run_points(configs: Sequence[Config], setting: str, order: str, root: Path) -> list[Point]:
    points, previous, shared = [], None, _shared(configs[0], setting)
    for number, config in enumerate(configs, 1):
        if _shared(configs[0], setting) != shared:
            raise ValueError("A file that the runs read has changed during the scan. Put it back.")
        value = config.value_of(setting)
        label = point_name(setting, value)
        folder = RunFolder(root / (label if order == PASSES[0] else f"{label}-{order}"))
        try:
            finish(folder, _settled(config, folder, previous), f"Point {number} of {len(configs)}: {setting} {value}")
        except _FAILURES as error:
            print(f"prime-sr: the point at {setting} {value} failed: {error}", file=sys.stderr, flush=True)
        points.append(point := Point.read(folder, value, order, scanned_crystal(config, setting)))
        # Neither the parameters nor the choice of model carry over to a lattice of another size.
        if point.result and order != "independent" and not point.crystal:
            previous = folder
    return points


def _settled(config: Config, folder: RunFolder, previous: RunFolder | None) -> Config:
    """Return a point's config, with its defaults filled in and its start chosen. One that has begun keeps those."""
    if folder.config.exists():
        return folder.read_config().updated(**config.flat(LOGISTICS & config.given))
    if previous is None:
        return new_problem(config).config
    earlier = previous.read_config()
    following = with_former_sampling(with_choices_of(config, earlier.flat()), [earlier.flat()]).updated(start_from=None)
    # What a search has chosen may not even be built for the next point, which then makes a search of its own.
    is_searched = bool(earlier.recipe and earlier.recipe.is_searched)
    misfit = ValueError if is_searched else MismatchError
    start = {"start_from": str(previous.path.absolute())}
    try:
        # Orbitals follow those of the start, and the number of determinants follows them.
        problem = new_problem(following.updated(**start) if previous.orbitals.exists() else following)
        apply_start(problem, previous.path)
    except misfit:
        print(f"\nThe model of {previous.path.name} does not fit {folder.path.name}, which starts afresh.", flush=True)
        return new_problem(config.updated(start_from=None) if is_searched else following).config
    return problem.config.updated(**start)


def _stored_points(root: Path, setting: str) -> list[Point]:
    points = []
    for path in root.glob(f"{setting}-*/config.yaml"):
        folder = RunFolder(path.parent)
        order = next((each for each in PASSES if folder.path.name.endswith(each)), PASSES[0])
        config = folder.read_config()
        points.append(Point.read(folder, config.value_of(setting), order, scanned_crystal(config, setting)))
    return sorted(points, key=lambda point: point.crystal.n_sites if point.crystal else point.value)
