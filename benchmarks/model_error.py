"""Whether a run's `model_error` holds its true distance from the exact energy.

The constants of `model_error` were chosen on the set "calibration", and are scored on the set "test". A run counts if
its true error is more than twice its statistical one. Runs are kept in --out, so the same command continues after an
interruption.
"""

import contextlib
import io
import json
import re
from pathlib import Path

import harness

from torch_prime_sr._cli.main import main

SMALL = "--walkers 200 --eval-batches 150"
PAPER = "--steps 300 --alpha 1 --lr 0.02"
MOLECULE = "--walkers 200 --eval-batches 200 --proposals 10 --total-spin free"
# For each problem: its words, and the further words of each run.
SETS = {
    "calibration": {
        "tfi --lattice chain:32": [f"{SMALL} --steps 60", f"{SMALL} --steps 300 --model rbm --alpha 1 --lr 0.02"],
        "tfi --lattice square:6x6 --field 3": [f"{SMALL} --steps 60", f"{SMALL} --steps 300 --alpha 1"],
        "tfi --lattice chain:14 --field 0.6": [f"{SMALL} --steps 60 --model rbm --alpha 1"],
        "heisenberg --lattice chain:20": [f"{SMALL} --steps 40", f"{SMALL} --steps 300 --model rbm --alpha 1"],
        "heisenberg --lattice square:6x6": [f"{SMALL} --steps 200 --model symmetric-rbm", "--minutes 0.4"],
        "heisenberg --lattice square:4x4 --j2 0.5": [
            f"{SMALL} --steps 60",
            f"{SMALL} --steps 200 --model rbm --complex --alpha 2",
        ],
        "heisenberg --lattice square:6x6 --j2 0.5": ["--minutes 0.5"],
        "heisenberg --lattice kagome:2x3": ["--minutes 0.4"],
        "heisenberg --lattice chain:10 --spin 1": [f"{SMALL} --steps 50", f"{SMALL} --steps 200 --model rbm --alpha 1"],
        "bose-hubbard --lattice chain:8 --interaction 4": [
            f"{SMALL} --steps 50",
            f"{SMALL} --steps 200 --model rbm --alpha 1",
        ],
        "hubbard --lattice chain:8": [f"{SMALL} --steps 40", f"{SMALL} --steps 150"],
        "hubbard --lattice square:4x4 --electrons 7 7": ["--minutes 0.4 --model pair-product"],
        "t-j --lattice chain:10 --electrons 3 3": [f"{SMALL} --steps 50"],
        "molecule He": [f"{MOLECULE} --steps 100 --model ferminet"],
        "molecule Be": [f"{MOLECULE} --steps 100 --model orbital-net"],
        "molecule N": [f"{MOLECULE} --steps 100"],
        "molecule C --ecp ccecp": [f"{MOLECULE} --steps 100 --model orbital-net"],
    },
    "test": {
        "tfi --lattice chain:64 --field 0.9": [
            f"{SMALL} --steps 50",
            f"{SMALL} --steps 150 --alpha 1",
            f"{SMALL} {PAPER}",
        ],
        "tfi --lattice chain:40 --field 1.5": [f"{SMALL} --steps 50 --model rbm --alpha 1", f"{SMALL} {PAPER}"],
        "tfi --lattice square:4x4 --field 2.5": [f"{SMALL} --steps 50 --model rbm --alpha 1", f"{SMALL} {PAPER}"],
        "heisenberg --lattice chain:100": [f"{SMALL} --steps 60", f"{SMALL} --steps 200 --alpha 1"],
        "heisenberg --lattice square:8x8": [f"{SMALL} --steps 100 --model symmetric-rbm", "--minutes 0.6"],
        "heisenberg --lattice chain:18 --delta 2": [
            f"{SMALL} --steps 50",
            f"{SMALL} --steps 150 --model rbm --alpha 1",
            f"{SMALL} {PAPER}",
        ],
        "heisenberg --lattice square:2x9 --open": [
            f"{SMALL} --steps 50",
            f"{SMALL} --steps 150 --model rbm --alpha 2",
            f"{SMALL} {PAPER}",
        ],
        "heisenberg --lattice honeycomb:3x3": [f"{SMALL} --steps 60", f"{SMALL} --steps 200 --model rbm --alpha 1"],
        "heisenberg --lattice chain:20 --j2 0.4": ["--minutes 0.3", f"{SMALL} --steps 100 --model projected-rbm"],
        "heisenberg --lattice triangular:4x4": [f"{SMALL} --steps 60", f"{SMALL} --steps 150 --seed 1"],
        "heisenberg --lattice square:4x5 --j2 0.6 --open": ["--minutes 0.3", "--minutes 0.5 --seed 1"],
        "heisenberg --lattice chain:8 --spin 1.5": [
            f"{SMALL} --steps 40",
            f"{SMALL} --steps 150 --model rbm --alpha 1",
        ],
        "bose-hubbard --lattice square:3x3 --interaction 10": [
            f"{SMALL} --steps 60 --model rbm --alpha 1",
            f"{SMALL} {PAPER}",
        ],
        "hubbard --lattice square:2x5 --interaction 8 --open": [
            f"{SMALL} --steps 60",
            "--minutes 0.3 --model pair-product",
        ],
        "hubbard --lattice square:4x4 --electrons 5 5 --interaction 8": ["--minutes 0.4 --model pair-product"],
        "hubbard --lattice square:4x4 --electrons 8 8": ["--minutes 0.4 --model pair-product"],
        "t-j --lattice square:3x4 --electrons 5 5": [f"{SMALL} --steps 50", "--minutes 0.3 --model pair-product"],
        "molecule Li": [f"{MOLECULE} --steps 50 --model ferminet"],
        "molecule LiH": [f"{MOLECULE} --steps 60 --model ferminet", f"{MOLECULE} --steps 100 --model orbital-net"],
        "molecule B": [f"{MOLECULE} --steps 100"],
        "molecule O": [f"{MOLECULE} --steps 60", f"{MOLECULE} --steps 150 --seed 1"],
        "molecule F": [f"{MOLECULE} --steps 100"],
        "molecule O --ecp ccecp": [f"{MOLECULE} --steps 80"],
        "molecule H2O": [f"{MOLECULE} --steps 100"],
        "molecule Ne": [f"{MOLECULE} --steps 150"],
        "molecule N2": [f"{MOLECULE} --steps 150"],
    },
}
# Quantum Monte Carlo, from Sandvik, arXiv:2601.20189, at second hand.
REFERENCES = {"heisenberg --lattice square:8x8": -172.413453}
FAMILIES = {
    "spins and bosons": ("tfi", "heisenberg", "bose-hubbard"),
    "lattice fermions": ("hubbard", "t-j"),
    "molecules": ("molecule",),
}


def result_of(problem, words, out):
    """Return a run's result, or None if the run was refused."""
    folder = out / re.sub(r"\W+", "-", f"{problem} {words}")
    if not (folder / "result.json").exists():
        command = (
            ["resume", str(folder)] if folder.exists() else ["run", *f"{problem} {words}".split(), "--out", str(folder)]
        )
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as errors:
            status = main(command)
        if status:
            print(f"{problem} {words}: {errors.getvalue().splitlines()[-1]}")
            return None
    return json.loads((folder / "result.json").read_text())


def scored(rows):
    """Return the share of runs that cannot tell, and of the others those whose range holds the error or is too low."""
    told = [(error, found) for _, error, found in rows if found]
    inside = sum(found["low"] <= error <= found["high"] for error, found in told)
    too_low = sum(error > found["high"] for error, found in told)
    return (
        f"{len(rows)} runs of {len({problem for problem, *_ in rows})} problems count. {len(rows) - len(told)} cannot "
        f"tell. Of the others, the range holds {inside}, is too low for {too_low}, and too high for "
        f"{len(told) - inside - too_low}."
    )


def draw(rows, path):
    whole, axes = harness.figure(1, 1)
    whole.set_size_inches(6.5, 5)
    for number, (label, systems) in enumerate(FAMILIES.items()):
        own = [(error, found) for problem, error, found in rows if found and problem.split()[0] in systems]
        ranges = [[abs(found[end] - found["estimate"]) for _, found in own] for end in ("low", "high")]
        points = [error for error, _ in own], [found["estimate"] for _, found in own]
        axes.errorbar(*points, ranges, fmt="o", color=f"C{number}", markersize=4, linewidth=0.8, label=label)
    axes.set(xscale="log", yscale="log", xlabel="true error, in the run's unit", ylabel="model_error, with its range")
    axes.plot(ends := axes.get_xlim(), ends, color="black", linewidth=0.8, label="estimate = truth")
    axes.legend()
    whole.savefig(path)


if __name__ == "__main__":
    parser = harness.parser(__doc__, plot="model-error.png")
    parser.add_argument("set", nargs="?", choices=SETS, default="test")
    parser.add_argument("--out", type=Path, default=Path("runs/model-error"), help="where the runs are kept")
    options, rows = parser.parse_args(), []
    for problem, listed in SETS[options.set].items():
        for words in listed:
            if found := result_of(problem, f"{words} --accelerator {options.device}", options.out):
                error, told = found["energy"] - (found["reference"] or REFERENCES[problem]), found["model_error"]
                rows += [(problem, error, told)] * (error > 2 * found["error"])
                verdict = f"{error / told['estimate']:.2f} times the estimate" if told else "cannot tell"
                print(f"{problem} {words}: {error:.2e} ± {found['error']:.1e}, {verdict}", flush=True)
    print(scored(rows))
    draw(rows, options.plot)
