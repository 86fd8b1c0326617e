"""How close `prime-sr run molecule --minutes M` comes to the reference, and whether it keeps to its time.

A case is a name, or NAME:MINUTES, where 0 minutes leaves the length to the defaults. Flags that this script does not
know go to every run. Runs are kept in --out, so the same command continues after an interruption.
"""

import json
import math
import re
import resource
import subprocess
import sys
import time
from pathlib import Path

import harness

BOHR = 0.529177210903
GEOMETRIES = {
    "H10": [("H", 0, 0, 1.8 * BOHR * index) for index in range(10)],
    "benzene": [
        (symbol, radius * math.cos(turn * math.pi / 3), radius * math.sin(turn * math.pi / 3), 0)
        for symbol, radius in (("C", 1.391), ("H", 1.391 + 1.080))
        for turn in range(6)
    ],
}
# Each case's words and minutes.
CASES = {
    **{name: (name, 10) for name in ("N2", "CO")},
    **{name: (name, 3) for name in ("B", "C", "N", "O", "F", "Ne")},
    **{f"{name}+": (f"{name} --charge 1 --model orbital-net", 3) for name in "CNO"},
    "LiH": ("LiH --model orbital-net", 1),
    "water": ("H2O", 5),
    "water-ccecp": ("H2O --ecp ccecp", 5),
    "H10": ("H10.xyz", 5),
    "benzene-ccecp": ("benzene.xyz --ecp ccecp", 60),
}
# Variational, from FiRE (arXiv:2504.06087). The library has the others' references.
BENZENE = -37.6786


def measured(name, minutes, flags, options):
    """Return a run's result, with its wall time and any forecast of that."""
    folder = options.out / "_".join([name, f"{minutes:g}", *(each.lstrip("-") for each in flags)])
    if not (record := folder / "measured.json").exists():
        words = [*CASES[name][0].split(), *flags, *(["--minutes", str(minutes)] if minutes else [])]
        command = [sys.executable, "-m", "torch_prime_sr", "run", "molecule", *words, "--out", folder.name]
        start = time.time()
        done = subprocess.run(
            [*command, "--accelerator", options.device], cwd=options.out, capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(done.stderr)
        forecast = re.search(r"will take about (.*?) in all", done.stdout)
        memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
        record.write_text(
            json.dumps({"seconds": time.time() - start, "forecast": forecast and forecast[1], "memory": memory})
        )
    return json.loads((folder / "result.json").read_text()) | json.loads(record.read_text())


def describe(name, found):
    reference = BENZENE if name == "benzene-ccecp" else found["reference"]
    text = f"{name}: {found['energy']:.4f} ± {found['error']:.4f}"
    if reference:
        share = (found["energy"] - reference) / (found["hartree_fock_energy"] - reference)
        text += f", {1000 * (found['energy'] - reference):.1f} mHa high, {share:.1%} of Hartree-Fock's error"
    times = f"{found['steps']} steps in {found['seconds']:.0f} s (forecast {found['forecast']})"
    return f"{text}; variance {found['variance']:.3f}; {times}; at most {found['memory']:.1f} GB"


def write_geometries(folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, atoms in GEOMETRIES.items():
        (folder / f"{name}.xyz").write_text("".join(" ".join(map(str, atom)) + "\n" for atom in atoms))


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--out", type=Path, default=Path("runs/molecule-accuracy"), help="where the runs are kept")
    options, flags = parser.parse_known_args()
    write_geometries(options.out)
    for name, _, minutes in (each.partition(":") for each in options.cases):
        print(describe(name, measured(name, float(minutes or CASES[name][1]), flags, options)), *flags, flush=True)
