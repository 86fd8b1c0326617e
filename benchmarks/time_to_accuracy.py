"""How soon after the start of its process each code has a wavefunction of a given accuracy.

Ours is `prime-sr run` on |ψ|², once for each of a few values of `--steps`, since the cooldown needs a length.
The peer has the same network and number of walkers. It runs briefly at each of a few settings, and then at the best of
them for up to 20 minutes, with its parameters kept at several times. Each point is evaluated on fresh samples,
whose time does not count. The peer's long run finds its code compiled by the trials, as ours does Numba's.
A time to the target is interpolated between points.

Results are kept in --out, so the same command continues after an interruption.
"""

import csv
import json
import math
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import deepqmc_peer
import harness
import netket_peer


@dataclass
class Problem:
    title: str
    command: str
    steps: tuple
    exact: float
    unit: float
    """Of the error: the exact energy for a relative one, or a mHa."""
    targets: tuple
    peer: str
    settings: tuple
    """The peer's."""
    trial_steps: int
    minutes: float
    """Of the peer's long run."""


# NetKet's settings are its learning rate, `diag_shift` and momentum.
HEISENBERG_SETTINGS = (
    *((0.001, 1e-2, 0.5), (0.002, 1e-3, 0.0), (0.008, 1e-3, 0.0)),
    *((0.004, 1e-2, 0.0), (0.008, 1e-2, 0.0), (0.016, 1e-2, 0.0)),
)
PROBLEMS = {
    "ising": Problem(
        "6×6 Ising at h = 3, RBM",
        "tfi --lattice square:6x6 --field 3 --model rbm --power 2 --moves simple --eval-batches 50",
        (30, 60, 120, 240, 480),
        *(-115.232707303718, 115.232707303718, (1e-4,)),
        *("NetKet", ((0.005, 1e-4, 0.8), (0.01, 1e-3, 0.5), (0.02, 1e-4, 0.0)), 40, 6),
    ),
    "large-ising": Problem(
        "10×10 Ising at h = 3, RBM",
        "tfi --lattice square:10x10 --field 3 --model rbm --power 2 --moves simple --eval-batches 30",
        (100, 200, 400),
        # The reference is a long run of ours, and so a little high.
        *(-319.6152, 319.6152, (2e-3, 1e-3)),
        *("NetKet", ((0.005, 1e-4, 0.8), (0.01, 1e-3, 0.5), (0.02, 1e-4, 0.0), (0.04, 1e-4, 0.0)), 20, 20),
    ),
    "heisenberg": Problem(
        "10×10 Heisenberg, symmetric RBM",
        "heisenberg --lattice square:10x10 --model symmetric-rbm --power 2 --moves simple --eval-batches 30",
        (50, 100, 200, 400),
        *(-268.62107, 268.62107, (3e-3, 2e-3)),
        *("NetKet", HEISENBERG_SETTINGS, 25, 20),
    ),
    # DeepQMC's are its learning rate, and the steps over which that halves.
    "LiH": Problem(
        "LiH, FermiNet",
        "molecule LiH --eval-batches 300",
        (150, 300, 600),
        *(-8.070548, 1e-3, (2.5,)),
        *("DeepQMC", ((0.05, 10000), (0.2, 1000)), 300, 7),
    ),
}


def ours(problem, steps, device):
    with tempfile.TemporaryDirectory() as folder:
        words = [*problem.command.split(), "--steps", str(steps), "--accelerator", device, "--out", folder]
        start = time.time()
        subprocess.run([sys.executable, "-m", "torch_prime_sr", "run", *words], check=True, capture_output=True)
        last = list(csv.DictReader(Path(folder, "metrics.csv").read_text().splitlines()))[-1]
        result = json.loads(Path(folder, "result.json").read_text())
    return [[float(last["wall_time"]) - start, steps, result["energy"], result["error"]]]


def peer(name, setting, marks, start, options):
    python = options.deepqmc_python if PROBLEMS[name].peer == "DeepQMC" else options.netket_python
    cache = {"JAX_COMPILATION_CACHE_DIR": str(options.out / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    job = {"name": name, "setting": setting, "marks": marks, "start": start}
    return harness.in_process(__file__, options.device, python, cache, **job)["points"]


def kept(path, measure):
    """Return points of seconds, steps, energy and error bar: from the file, or else measured and saved there."""
    if not path.exists():
        path.write_text(json.dumps(measure()))
    points = json.loads(path.read_text())
    for seconds, steps, energy, error in points:
        print(f"  {path.stem}: {seconds:.0f} s, {steps} steps, {energy:.5f} ± {error:.5f}", flush=True)
    return points


def measure(name, options):
    problem, stem = PROBLEMS[name], options.out / name
    found = [
        kept(Path(f"{stem}-ours-{n}.json"), lambda n=n: ours(problem, n, options.device))[0] for n in problem.steps
    ]
    trials = {
        each: kept(
            Path(f"{stem}-trial-{each}.json"), lambda s=each: peer(name, s, [problem.trial_steps], None, options)
        )
        for each in problem.settings
    }
    best = min(trials, key=lambda each: (math.isnan(trials[each][0][2]), trials[each][0][2]))
    times = [60 * problem.minutes * share for share in (0.1, 0.25, 0.4, 0.6, 0.8, 1)]
    theirs = kept(Path(f"{stem}-peer-{best}.json"), lambda: peer(name, best, times, time.time(), options))
    return {
        label: [
            (seconds, (energy - problem.exact) / problem.unit, error / problem.unit)
            for seconds, _, energy, error in each
        ]
        for label, each in (("torch-prime-sr", found), (problem.peer, theirs))
    }


def time_to(target, curve):
    """Return when the error first reaches `target`, on a straight line in both logarithms, or None if it never does."""
    if curve[0][1] <= target:
        return curve[0][0]
    for (early, high, _), (late, low, noise) in pairwise(curve):
        if low <= target:
            return early * (late / early) ** min(math.log(high / target) / math.log(high / max(low, noise)), 1)
    return None


def verdict(target, curves, peer):
    first, second = (time_to(target, each) for each in curves.values())
    if first is None:
        return "ours misses it"
    bound, second = ("", second) if second else ("over ", curves[peer][-1][0])
    return f"ours {first:.0f} s, {peer} {bound}{second:.0f} s: {second / first:.1f} times sooner"


def compare(options):
    options.out.mkdir(parents=True, exist_ok=True)
    figure, _ = harness.figure(-(-len(options.names) // 2), min(len(options.names), 2))
    for name, axes in zip(options.names, figure.axes, strict=False):
        problem, curves = PROBLEMS[name], measure(name, options)
        for target in problem.targets:
            print(f"{problem.title}, to {target:g}: {verdict(target, curves, problem.peer)}", flush=True)
            axes.axhline(target, color="grey", linestyle="--", linewidth=0.8)
        for label, curve in curves.items():
            axes.errorbar(*zip(*curve, strict=True), marker="o", label=label)
        label = "error (mHa)" if problem.unit == 1e-3 else "relative error"
        axes.set(xscale="log", yscale="log", title=problem.title, xlabel="seconds from the start", ylabel=label)
        ticks = [each for each in (10, 30, 100, 300, 1000) if axes.get_xlim()[0] < each < axes.get_xlim()[1]]
        axes.set_xticks(ticks, map(str, ticks))
        axes.tick_params(which="minor", labelbottom=False)
        axes.legend()
    figure.savefig(options.plot)


if __name__ == "__main__":
    parser = harness.parser(__doc__, plot="time-to-accuracy.png")
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--out", type=Path, default=Path("runs/time-to-accuracy"), help="where the results are kept")
    parser.add_argument("--netket-python", help="a Python that has NetKet, if this one does not")
    parser.add_argument("--deepqmc-python", help="a Python that has DeepQMC")
    options = parser.parse_args()
    if options.worker is None:
        compare(options)
    else:
        module = deepqmc_peer if PROBLEMS[options.worker["name"]].peer == "DeepQMC" else netket_peer
        module.report_curve(options.device, **options.worker)
