"""Compare lr="auto" with the paper's rule, and with the best of three fixed momenta under the same cooldown.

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
from suite_problems import PROBLEMS, ferminet, final_error

from torch_prime_sr import SPRING, NonFiniteError, PrimeSR, cooldown_schedule, log_derivatives
from torch_prime_sr.training import inverse_time_schedule

RIVALS = {f"spring-{momentum}": partial(SPRING, momentum=momentum) for momentum in (0.8, 0.95, 0.99)}
METHODS = {"auto": partial(PrimeSR, lr="auto"), "paper": PrimeSR, **RIVALS}
# Slow runs on the molecules end up to a third off, and those that blow up end near 1 or above.
DIVERGED = 0.5


def train(problem, method, seed, device="cpu"):
    """Return the trained model and its Hamiltonian."""
    model, hamiltonian, sampler = problem.build(seed)
    clip_scale = "mad" if hasattr(hamiltonian, "molecule") else "std"
    optimizer = METHODS[method](model.to(device).parameters(), clip_scale=clip_scale)
    schedule = inverse_time_schedule(optimizer) if method == "paper" else cooldown_schedule(optimizer, problem.steps)
    for _ in range(problem.steps):
        samples = sampler.sample(model)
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
    print(
        "| Problem | `auto` | Paper | SPRING 0.8 | 0.95 | 0.99 | `auto` ÷ best | `auto` ÷ paper |\n" + "|---" * 8 + "|"
    )
    ratios, diverged = {}, dict.fromkeys(METHODS, 0)
    for name in names:
        errors = {}
        for method in METHODS:
            errors[method], count = summarise(paths[name, method].values())
            diverged[method] += count
        ratios[name] = errors["auto"] / min(errors[rival] for rival in RIVALS), errors["auto"] / errors["paper"]
        cells = [f"{float(f'{1e4 * error:.3g}'):g}" for error in errors.values()] + [
            f"{ratio:.2f}" if ratio >= 0.005 else "<0.01" for ratio in ratios[name]
        ]
        print(f"| {PROBLEMS[name].description}{' (held out)' * PROBLEMS[name].held_out} | {' | '.join(cells)} |")
    print("\nErrors are relative, in units of 1e-4. Diverged runs:", diverged)
    held_out = [name for name in names if PROBLEMS[name].held_out]
    groups = {
        "Design": [name for name in names if name not in held_out],
        "Held out": held_out,
        "All": names,
        # Steps of the paper's length are far too short for the molecules, which flatters the other means.
        "Lattices": [name for name in names if PROBLEMS[name].model is not ferminet],
    }
    for label, members in groups.items():
        if chosen := [ratios[name] for name in members]:
            for rival, values in zip(("the best momentum", "the paper's rule"), zip(*chosen, strict=True), strict=True):
                print(
                    f"{label}, against {rival}: mean {statistics.geometric_mean(values):.2f}, worst {max(values):.2f}"
                )


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/suite"), help="where the results are kept")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS), metavar="NAME")
    parser.add_argument("--design-only", action="store_true", help="leave out the held-out third, as for any tuning")
    parser.add_argument("--seeds", type=int, nargs="+", default=[10, 11, 12])
    parser.add_argument("--jobs", type=int, default=2, help="runs at once, with one thread each")
    options = parser.parse_args()
    names = [name for name in options.problems if not (options.design_only and PROBLEMS[name].held_out)]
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
