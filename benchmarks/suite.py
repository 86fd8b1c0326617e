"""Compare lr="auto" with the best of three fixed momenta under the same cooldown, with and without the same sampler.

"Flat" methods sample as the command line does, with `LatticeSampler` and power="auto". The others sample |ψ|².
Each finished run is kept in --out, so the same command continues after an interruption. Use a new folder after a
change to the library.
"""

import json
import math
import statistics
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import harness
import torch
from suite_problems import PROBLEMS, final_error

from torch_prime_sr import SPRING, NonFiniteError, PrimeSR, cooldown_schedule, log_derivatives

RIVALS = {f"spring-{momentum}": partial(SPRING, momentum=momentum) for momentum in (0.8, 0.95, 0.99)}
RULES = {"auto": partial(PrimeSR, lr="auto"), **RIVALS}
METHODS = [*RULES, *(f"{rule}-flat" for rule in RULES)]
# Runs that blow up end near 1 or above.
DIVERGED = 0.5


def train(problem, method, seed, device="cpu"):
    """Return the trained model and its Hamiltonian."""
    model, hamiltonian, sampler = problem.build(seed, is_flat=method.endswith("flat"))
    optimizer = RULES[method.removesuffix("-flat")](model.to(device).parameters())
    schedule = cooldown_schedule(optimizer, problem.steps)
    for _ in range(problem.steps):
        samples = sampler.draw(model)
        energies = partial(hamiltonian.local_energy, model, samples)
        optimizer.step(jacobian=log_derivatives(model, samples), local_energies=energies)
        schedule.step()
    return model, hamiltonian


def run(name, method, seed, device, path):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)
    try:
        error, noise = final_error(*train(PROBLEMS[name], method, seed, device))
    except NonFiniteError:
        error, noise = math.inf, 0.0
    unfinished = path.with_suffix(".part")
    unfinished.write_text(json.dumps({"error": error, "noise": noise}))
    unfinished.replace(path)
    return f"{name}, {method}, seed {seed}: {error:.2e} ± {noise:.0e}"


def summarise(paths):
    """Return the geometric mean of the errors, each counted as at least its error bar, and how many runs diverged."""
    results = [json.loads(path.read_text()) for path in paths]
    errors = [max(abs(each["error"]), each["noise"]) for each in results]
    return statistics.geometric_mean(min(error, 1) for error in errors), sum(error > DIVERGED for error in errors)


def report(names, paths):
    print("| Problem | `auto`, flat | Best momentum, flat | `auto` | Best momentum |\n" + "|---" * 5 + "|")
    rows, diverged = {}, dict.fromkeys(METHODS, 0)
    for name in names:
        errors = {}
        for method in METHODS:
            errors[method], count = summarise(paths[name, method].values())
            diverged[method] += count
        best, best_flat = (min(errors[rival + suffix] for rival in RIVALS) for suffix in ("", "-flat"))
        rows[name] = errors["auto-flat"], best_flat, errors["auto"], best
        cells = " | ".join(f"{float(f'{1e4 * error:.2g}'):g}" for error in rows[name])
        print(f"| {PROBLEMS[name].description}{' (second set)' * PROBLEMS[name].held_out} | {cells} |")
    print("\nErrors are relative, in units of 1e-4. Diverged runs:", diverged)
    for held_out, label in enumerate(("First set", "Second set")):
        for what, ours, theirs in (("flat ÷ flat", 0, 1), ("flat ÷ |ψ|²", 0, 3), ("|ψ|² ÷ |ψ|²", 2, 3)):
            if ratios := [row[ours] / row[theirs] for name, row in rows.items() if PROBLEMS[name].held_out == held_out]:
                print(f"{label}, {what}: mean {statistics.geometric_mean(ratios):.2f}, worst {max(ratios):.2f}")


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/suite"), help="where the results are kept")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS), metavar="NAME")
    parser.add_argument("--only", choices=["first", "second"], help="one set of problems; tune on the first alone")
    parser.add_argument("--seeds", type=int, nargs="+", default=[10, 11, 12])
    parser.add_argument("--jobs", type=int, default=2, help="runs at once, with one thread each")
    options = parser.parse_args()
    names = [name for name in options.problems if options.only != ("first" if PROBLEMS[name].held_out else "second")]
    options.out.mkdir(parents=True, exist_ok=True)
    paths = {
        (name, method): {seed: options.out / f"{name}_{method}_{seed}.json" for seed in options.seeds}
        for name in names
        for method in METHODS
    }
    left = [(*key, seed, options.device, paths[key][seed]) for seed in options.seeds for key in paths]
    pool = ProcessPoolExecutor(options.jobs, get_context("spawn"))
    try:
        for finished in as_completed([pool.submit(run, *job) for job in left if not job[-1].exists()]):
            print(finished.result(), flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    report(names, paths)


if __name__ == "__main__":
    main()
