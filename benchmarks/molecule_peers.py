"""`prime-sr run molecule` beside DeepQMC on N2, and beside PyQMC's Slater-Jastrow on water with ccECP.

Times count from the start of each process. Ours are whole commands, evaluation included. DeepQMC's energy is the mean
of its last 100 steps. PyQMC's time ends with its default optimisation, after which it is evaluated on fresh samples.
Results are kept in --out, so the same command continues after an interruption.
"""

import json
import statistics
import tempfile
import time
from pathlib import Path

import deepqmc_peer
import harness
import molecule_accuracy

NITROGEN, WATER = -109.5423, -17.2539
WINDOW = 100


def report_water(start):
    import numpy as np
    from pyqmc import api
    from pyscf import gto, scf

    atoms = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
    with tempfile.TemporaryDirectory() as folder:
        mole = gto.M(atom=atoms, basis="ccecp-cc-pvtz", ecp="ccecp", verbose=0)
        scf.RHF(mole).run(chkfile=(field := f"{folder}/field.chk"))
        api.OPTIMIZE(field, state := f"{folder}/state.h5")
        seconds = time.time() - start
        api.VMC(field, blocks := f"{folder}/blocks.h5", load_parameters=state, nblocks=22)
        found = api.read_mc_output(blocks, warmup=2)
    harness.report(seconds=seconds, energy=float(np.real(found["energytotal"])), error=float(found["energytotal_err"]))


def peer(name, python, options):
    if not (path := options.out / f"{name}.json").exists():
        path.write_text(json.dumps(harness.in_process(__file__, options.device, python, name=name, start=time.time())))
    return json.loads(path.read_text())


def ours(name, lengths, options):
    for minutes in lengths:
        print("  ours,", molecule_accuracy.describe(name, molecule_accuracy.measured(name, minutes, [], options)))


def nitrogen(options):
    times, energies = zip(*peer("deepqmc", options.deepqmc_python, options)["steps"], strict=True)
    errors = [
        1000 * (statistics.fmean(energies[max(end - WINDOW, 0) : end]) - NITROGEN) for end in range(1, len(times) + 1)
    ]
    reached = next((f"after {at:.0f} s" for at, error in zip(times, errors, strict=True) if error < 100), "never")
    print(f"DeepQMC on N2: within 100 mHa {reached}; {errors[-1]:.0f} mHa high after {times[-1]:.0f} s")
    ours("N2", [1], options)


def water(options):
    found = peer("pyqmc", options.pyqmc_python, options)
    error = f"{1000 * (found['energy'] - WATER):.1f} ± {1000 * found['error']:.1f} mHa"
    print(f"PyQMC on water with ccECP: {error} high after {found['seconds']:.0f} s")
    ours("water-ccecp", [0.7, 5], options)


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("parts", nargs="*", default=["nitrogen", "water"])
    parser.add_argument("--out", type=Path, default=Path("runs/molecule-accuracy"), help="where the results are kept")
    parser.add_argument("--deepqmc-python", help="a Python that has DeepQMC")
    parser.add_argument("--pyqmc-python", help="a Python that has PyQMC, if this one does not")
    options = parser.parse_args()
    if options.worker is None:
        options.out.mkdir(parents=True, exist_ok=True)
        for part in options.parts:
            {"nitrogen": nitrogen, "water": water}[part](options)
    elif options.worker["name"] == "deepqmc":
        deepqmc_peer.report_nitrogen(options.device, 3600, options.worker["start"])
    else:
        report_water(options.worker["start"])
