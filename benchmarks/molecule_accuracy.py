"""How close `prime-sr run molecule --minutes M` comes to the reference, and whether it keeps to its time.

A case is a name, or NAME:MINUTES, where 0 minutes leaves the length to the defaults. Flags that this script does not
know go to every run. Runs are kept in --out, so the same command continues after an interruption.

Each of the `DIFFERENCES` is printed at the end, if all of its cases were asked for. Beside the command's own
correction stands the classical one, which matches the two sides' variances.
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
import numpy as np

from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._studies.difference import _PER_HARTREE
from torch_prime_sr._studies.unequal_quality import Curve

BOHR = 0.529177210903


def chain(symbol, count, spacing):
    """Return atoms on a line, `spacing` Bohr apart."""
    return [(symbol, 0, 0, spacing * BOHR * index) for index in range(count)]


def methylene(length, degrees):
    x, z = (length * part(math.radians(degrees) / 2) for part in (math.sin, math.cos))
    return [("C", 0, 0, 0), ("H", x, 0, z), ("H", -x, 0, z)]


# In ångström.
GEOMETRIES = {
    "H10": chain("H", 10, 1.8),
    "H6": chain("H", 6, 3.6),
    "H3": chain("H", 3, 1.757),
    "H4": [("H", x * BOHR, y * BOHR, 0) for x in (0, 2.4) for y in (0, 2.4)],
    "N2-stretched": chain("N", 2, 4),
    "F2": chain("F", 2, 2.668),
    "CH2-singlet": methylene(1.107, 102.1),
    "CH2-triplet": methylene(1.075, 133.9),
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
    **{f"{name}+": (f"{name} --charge 1", 3) for name in "CNO"},
    "H": ("H", 0),
    **{name: (name, 1) for name in ("H2", "Li", "Be", "LiH")},
    **{name: (f"{name}.xyz", 3) for name in ("H3", "H4", "H6", "N2-stretched", "CH2-singlet")},
    "CH2-triplet": ("CH2-triplet.xyz --multiplicity 3", 3),
    "C-singlet": ("C --total-spin 0", 3),
    "F2-ccecp": ("F2.xyz --ecp ccecp", 10),
    "F-ccecp": ("F --ecp ccecp", 3),
    "water": ("H2O", 5),
    "water-ccecp": ("H2O --ecp ccecp", 5),
    "H10": ("H10.xyz", 5),
    "benzene-ccecp": ("benzene.xyz --ecp ccecp", 60),
}
# The cases to add and to subtract, the unit, and the reference. docs/results.md gives the sources.
DIFFERENCES = {
    "H + H2 barrier": (["H3"], ["H2", -0.5], "kcal/mol", 9.61),
    "CH2 gap": (["CH2-singlet"], ["CH2-triplet"], "kcal/mol", 9.29),
    "C gap": (["C-singlet"], ["C"], "eV", 1.26),
    **{
        f"{name} ionisation": ([f"{name}+"], [name], "eV", ev)
        for name, ev in (("C", 11.26), ("N", 14.53), ("O", 13.62))
    },
    "F2 binding": (["F-ccecp", "F-ccecp"], ["F2-ccecp"], "kcal/mol", 39.04),
    "LiH binding": (["Li", -0.5], ["LiH"], "mHa", 92.488),
    "N2 binding": (["N", "N"], ["N2"], "mHa", 363.9),
    "CO binding": (["C", "O"], ["CO"], "mHa", 413.2),
    "Water binding": (["O", -0.5, -0.5], ["water"], "mHa", 370.7),
}
# Variational, from FiRE (arXiv:2504.06087). The library has the others' references.
BENZENE = -37.6786


def folder_of(name, minutes, flags, options):
    return options.out / "_".join([name, f"{minutes:g}", *(each.lstrip("-") for each in flags)])


def measured(name, minutes, flags, options):
    """Return a run's result, with its wall time and any forecast of that."""
    folder = folder_of(name, minutes, flags, options)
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
    spin = f"S² {found['spin_squared']['mean']:.3f} ± {found['spin_squared']['error']:.3f}"
    return f"{text}; variance {found['variance']:.3f}; {spin}; {times}; at most {found['memory']:.1f} GB"


def matching_shift(sides):
    """Return what a difference gains if the side of lower variance goes back along its own curves to the other's."""
    curves = [[Curve.of(RunFolder(folder).read_metrics()) for folder in side] for side in sides]
    totals = [sum(curve.variances[-1] for curve in side) for side in curves]
    better = int(np.argmin(totals))
    rise = sum(np.polyfit(*curve, 1)[0] * curve.variances[-1] for curve in curves[better])
    return (-1) ** better * rise * (max(totals) / min(totals) - 1)


def describe_difference(name, folders, file):
    *sides, unit, reference = DIFFERENCES[name]
    added, subtracted = ([str(folders.get(each, each)) for each in side] for side in sides)
    words = ["difference", *added, "--minus", *subtracted, "--unit", unit, "--out", file]
    subprocess.run([sys.executable, "-m", "torch_prime_sr", *words], check=True, capture_output=True)
    found = json.loads(file.read_text())
    text = f"{name}: {found['difference']:.3f} ± {found['error']:.3f} {unit}, for {reference}"
    if not (distance := found["model_error"]):
        return text
    low, high = (found["difference"] - distance[end] for end in ("high", "low"))
    shift = matching_shift([[folders[each] for each in side if each in folders] for side in sides])
    matched = found["difference"] + _PER_HARTREE[unit] * shift
    return f"{text}; corrected {found['corrected']:.3f} ({low:.3f} to {high:.3f}); variances matched {matched:.3f}"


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
    folders = {}
    for name, _, given in (each.partition(":") for each in options.cases):
        run = name, float(given or CASES[name][1]), flags, options
        folders[name] = folder_of(*run)
        print(describe(name, measured(*run)), *flags, flush=True)
    for name, (added, subtracted, *_) in DIFFERENCES.items():
        if all(each in folders for each in added + subtracted if isinstance(each, str)):
            print(describe_difference(name, folders, options.out / "difference.json"), flush=True)
