"""How close `prime-sr gfmc` comes to the reference after a short `prime-sr run`.

A case is a name, or NAME:MINUTES for another length of the projection. Flags that this script does not know go to both
commands, such as `--seed 1`. Runs are kept in --out, so the same command continues after an interruption.
"""

import json
import subprocess
import sys
from pathlib import Path

import harness

# Each case's words, its minutes of training and of GFMC, and a reference energy if the library has none.
# docs/results.md gives their sources.
CASES = {
    "ring-100": ("heisenberg --lattice chain:100", 2, 5, None),
    "square-10": ("heisenberg --lattice square:10x10", 2, 5, None),
    "square-16": ("heisenberg --lattice square:16x16", 2, 5, -686.056038),
    "haldane-80": ("heisenberg --lattice chain:80 --spin 1", 1, 3, -112.118723),
    "ising-2": ("tfi --lattice square:10x10 --field 2", 1, 2, None),
    "ising-3": ("tfi --lattice square:10x10 --field 3", 1, 2, None),
    "ising-4": ("tfi --lattice square:10x10 --field 4", 1, 2, None),
    "j1j2-6": ("heisenberg --lattice square:6x6 --j2 0.5", 1, 1, None),
    "triangular-6": ("heisenberg --lattice triangular:6x6", 1.5, 1, None),
    "hubbard-6": ("hubbard --lattice square:6x6", 1.5, 1, -30.865),
}


def made(path, *words):
    """Return a JSON file, after running the command that writes it if it is not there yet."""
    if not path.exists():
        done = subprocess.run(
            [sys.executable, "-m", "torch_prime_sr", *map(str, words)], capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(done.stderr)
    return json.loads(path.read_text())


def describe(name, minutes, flags, options):
    words, training, default_minutes, reference = CASES[name]
    folder = options.out / "_".join([name, *filter(None, [minutes]), *(flag.lstrip("-") for flag in flags)])
    flags = [*flags, "--accelerator", options.device]
    start = (
        ["resume", folder]
        if folder.exists()
        else ["run", *words.split(), "--minutes", training, "--out", folder, *flags]
    )
    trained = made(folder / "result.json", *start)
    found = made(folder / "gfmc.json", "gfmc", folder, "--minutes", minutes or default_minutes, *flags)
    reference = reference or found["reference"]
    return (
        f"{name}: trained {trained['energy']:.6f} ± {trained['error']:.6f}; GFMC {found['energy']:.6f} ± "
        f"{found['error']:.6f}, {found['kind']}, by the {found['guide']}; reference {reference:.6f}; relative error "
        f"{1 - found['energy'] / reference:.1e} ± {found['error'] / abs(reference):.1e}. {' '.join(found['caveats'])}"
    )


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--out", type=Path, default=Path("runs/gfmc-accuracy"), help="where the runs are kept")
    options, flags = parser.parse_known_args()
    for name, _, minutes in (case.partition(":") for case in options.cases):
        print(describe(name, minutes, flags, options), flush=True)
