"""Timing and memory for the benchmarks. Each contender runs in a process of its own, one at a time."""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack


def parser(description, plot=None, steps=None):
    """Return a parser with the options that every benchmark has, and those that are given a default."""
    options = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("--device", default="cpu", help="cpu or cuda")
    options.add_argument("--worker", type=json.loads, help=argparse.SUPPRESS)
    if plot:
        options.add_argument("--plot", default=plot, help="where the figure goes")
    if steps:
        options.add_argument("--steps", type=int, default=steps, help=f"of each run; by default {steps}")
    return options


def figure(n_rows, n_columns):
    """Return a figure and its panels."""
    from matplotlib.figure import Figure

    whole = Figure(figsize=(11, 0.5 + 3 * n_rows), dpi=90, layout="constrained")
    return whole, whole.subplots(n_rows, n_columns)


def in_process(script, device, python=None, environment=None, **job):
    """Run `script --worker job`, and return what it reports."""
    command = [python or sys.executable, script, "--device", device, "--worker", json.dumps(job)]
    finished = subprocess.run(command, capture_output=True, text=True, env=os.environ | (environment or {}))
    if finished.returncode:
        sys.exit(f"{job} failed:\n{finished.stderr}")
    return json.loads(finished.stdout.splitlines()[-1])


def in_turns(script, device, contenders, rounds, warm_up=2):
    """Return each contender's medians over `rounds_in_turn`."""
    return {name: medians(rows) for name, rows in rounds_in_turn(script, device, contenders, rounds, warm_up).items()}


def rounds_in_turn(script, device, contenders, rounds, warm_up):
    """Let workers that `serve` take steps in turn, so that all meet the same load, and return each one's figures.

    A contender is a Python, an environment and a job.
    """
    workers, rows = {}, {name: [] for name in contenders}
    with ExitStack() as stack:
        for name, (python, environment, job) in contenders.items():
            command = [python or sys.executable, script, "--device", device, "--worker", json.dumps(job)]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            workers[name] = stack.enter_context(subprocess.Popen(command, env=os.environ | environment, **pipes))
        for _ in range(warm_up + rounds):
            for name, worker in workers.items():
                print(file=worker.stdin, flush=True)
                line = next((each for each in worker.stdout if each.startswith("{")), None)
                rows[name].append(json.loads(line or sys.exit(f"{name} failed.")))
    return {name: found[warm_up:] for name, found in rows.items()}


def serve(step):
    """Report the figures of one `step()` for each line that `in_turns` sends."""
    for _ in sys.stdin:
        report(**step())


def report(**figures):
    """Print a worker's figures, with the peak resident memory of its whole process in GB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps(figures | {"memory": peak / 1e9}), flush=True)


def seconds(function, device="cpu"):
    """Return a call's duration and its result."""
    start = time.perf_counter()
    result = function()
    if device != "cpu" and "torch" in sys.modules:
        sys.modules["torch"].cuda.synchronize()
    return time.perf_counter() - start, result


def median_seconds(function, repeats, device="cpu", warm_up=1):
    return statistics.median([seconds(function, device)[0] for _ in range(warm_up + repeats)][warm_up:])


def timed_step(model, sampler, optimizer, local_energy, derivatives, device):
    """Take one training step, and return the seconds of each phase and of the whole."""
    times = {}
    times["sampling"], samples = seconds(lambda: sampler.sample(model), device)
    times["local energy"], energies = seconds(lambda: local_energy(model, samples), device)
    times["jacobian"], jacobian = seconds(lambda: derivatives(model, samples), device)
    times["update"], _ = seconds(lambda: optimizer.step(jacobian=jacobian, local_energies=energies), device)
    return times | {"step": sum(times.values())}


def medians(rows):
    return {name: statistics.median(row[name] for row in rows) for name in rows[0]}


def snapshots(states, marks, start):
    """Take training steps from `states`, and keep the seconds, the count and the state at each of `marks`.

    Those are seconds since `start`, or without one, numbers of steps.
    """
    found = []
    for count, state in enumerate(states, 1):
        seconds = time.time() - start if start else 0
        if (seconds if start else count) >= marks[len(found)]:
            found.append((seconds, count, state))
            if len(found) == len(marks):
                break
    return found
