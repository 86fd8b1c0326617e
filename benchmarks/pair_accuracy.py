"""How close `prime-sr run --minutes M` comes to the reference on lattices that are too large to diagonalise.

A case is a name, or NAME:MINUTES. Flags that this script does not know go to every run, such as `--seed 1`. Runs are
kept in --out, so the same command continues after an interruption.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

import harness

# Each case's words and minutes, and a reference energy if the library has none. docs/results.md gives their sources.
CASES = {
    "j1j2-6": ("heisenberg --lattice square:6x6 --j2 0.5", 3, None),
    "j1j2-6-0.4": ("heisenberg --lattice square:6x6 --j2 0.4", 3, None),
    "j1j2-6-0.7": ("heisenberg --lattice square:6x6 --j2 0.7", 3, None),
    "j1j2-8": ("heisenberg --lattice square:8x8 --j2 0.5", 10, None),
    "j1j2-10": ("heisenberg --lattice square:10x10 --j2 0.5", 60, None),
    "heisenberg-6": ("heisenberg --lattice square:6x6", 3, None),
    "heisenberg-10": ("heisenberg --lattice square:10x10", 10, None),
    "triangular-6": ("heisenberg --lattice triangular:6x6", 10, None),
    "square-3x5": ("heisenberg --lattice square:3x5", 1, None),
    "square-3x7": ("heisenberg --lattice square:3x7", 3, -46.24729299),
    "triangular-3x5": ("heisenberg --lattice triangular:3x5", 1, None),
    "triangular-4x5": ("heisenberg --lattice triangular:4x5", 3, None),
    "kagome-18": ("heisenberg --lattice kagome:2x3", 1, None),
    "kagome-36": ("heisenberg --lattice kagome:3x4", 10, -63.257336008),
    "kagome-48": ("heisenberg --lattice kagome:4x4", 10, None),
    "hubbard-6": ("hubbard --lattice square:6x6", 10, -30.865),
    "hubbard-4x8": ("hubbard --lattice square:4x8 --electrons 14 14 --interaction 8", 60, -24.5868),
}


def measured(name, minutes, flags, options):
    """Return a run's result, with its wall time."""
    folder = options.out / "_".join([name, f"{minutes:g}", *(flag.lstrip("-") for flag in flags)])
    if not (record := folder / "measured.json").exists():
        words = [*CASES[name][0].split(), *flags, "--minutes", str(minutes), "--accelerator", options.device]
        start = time.time()
        command = [sys.executable, "-m", "torch_prime_sr", "run", *words, "--out", str(folder)]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        (folder / "output.txt").write_text(done.stdout)
        record.write_text(json.dumps({"seconds": time.time() - start}))
    return json.loads((folder / "result.json").read_text()) | json.loads(record.read_text())


def describe(name, found):
    reference = CASES[name][2] or found["reference"]
    error = f"relative error {1 - found['energy'] / reference:.2e} ± {found['error'] / abs(reference):.1e}"
    return f"{name}: {found['energy']:.4f}, {error}; variance {found['variance']:.3f}; {found['seconds']:.0f} s"


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--out", type=Path, default=Path("runs/pair-accuracy"), help="where the runs are kept")
    options, flags = parser.parse_known_args()
    for name, _, minutes in (case.partition(":") for case in options.cases):
        print(describe(name, measured(name, float(minutes or CASES[name][1]), flags, options)), *flags, flush=True)
