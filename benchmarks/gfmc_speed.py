"""The cost of a jump of GFMC, beside a plain loop that finds every ratio afresh, and the gain from a second thread.

Give the folders of finished lattice runs. Each is timed with its own model as the guide, in one process. The script
also times the run's `model_error`, and with --memory it measures the memory of growing populations.
"""

import sys
import time
from dataclasses import replace
from itertools import islice
from pathlib import Path
from unittest import mock

import harness
import torch

from torch_prime_sr import estimate_energy, gfmc
from torch_prime_sr._gfmc.exactness import Neighbours
from torch_prime_sr._gfmc.plan import Budget, Plan, sweep_length
from torch_prime_sr._gfmc.population import drawn
from torch_prime_sr._gfmc.projection import Projection
from torch_prime_sr._gfmc.walk import Walk, as_samples
from torch_prime_sr._runs.excited import open_run
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.model_error import model_error
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.runs import load_run


def afresh(model, connections, x, n_steps):
    """Let all walkers jump so often, with the local energy's own compiled ratios, and return the number of jumps."""
    for _ in range(n_steps):
        elements = connections.matrix_elements(x)[1]
        rates = (-(elements * connections.ratios(model, x, elements)).real).clamp(min=0)
        x = connections.shifted(x, torch.multinomial(rates, 1)[:, 0])
    return n_steps * len(x)


def microseconds(work, device):
    """Return those for each jump that `work` says it has made."""
    seconds, n_jumps = harness.seconds(work, device)
    return 1e6 * seconds / n_jumps


def jumps_per_second(run, seconds):
    start = time.time()
    result = gfmc(run.model, run.hamiltonian, run.sampler, minutes=seconds / 60, seed=0)
    return result.n_jumps / (time.time() - start), result.guide


@torch.no_grad()
def compare(folder, device, seconds):
    run, generator = load_run(folder, device), torch.Generator().manual_seed(0)
    connections, n_sites = run.hamiltonian.connections, run.hamiltonian.space.n_sites
    walkers = drawn(run.model, AnySampler(run.sampler), 1000, generator)
    sweep = sweep_length(Neighbours.of(run.model, connections, walkers[:100]), n_sites)
    walk, x = Walk(run.model, connections, walkers), as_samples(run.model, walkers)
    torch.set_num_threads(1)
    walk.advance(walkers[:2], sweep / 10, n_sites / sweep, generator)
    plain = microseconds(lambda: afresh(run.model, connections, x, 10), device)
    ours = microseconds(lambda: int(walk.advance(walkers[:200], sweep, n_sites / sweep, generator)[2].sum()), device)
    print(f"{folder}: {plain:.1f} µs a jump afresh, {ours:.1f} µs from tables, ratio {plain / ours:.1f}", flush=True)
    if seconds:
        jumps_per_second(run, 1)  # This compiles.
        one, guide = jumps_per_second(run, seconds)
        torch.set_num_threads(2)
        two = jumps_per_second(run, seconds)[0]
        torch.set_num_threads(1)
        print(f"  All of gfmc, guided by the {guide}: {1e6 / one:.2f} µs a jump. Two threads gain {two / one:.2f}")


def time_model_error(folder, device):
    problem, steps, _ = open_run(RunFolder(Path(folder)), torch.device(device))
    energy = estimate_energy(problem.model, problem.hamiltonian, problem.sampler, 4)
    energy = replace(energy, mixing=True, heavy_tails=False)  # So few batches might make it give up at once.
    seconds, found = harness.seconds(lambda: model_error(problem, energy, steps), device)
    print(
        f"  model_error takes {seconds:.2f} s after {steps} steps" + (f", as {found}" if isinstance(found, str) else "")
    )


def walk_with(folder, n_walkers, device):
    """Take a few intervals with so many walkers, and report the memory."""
    run = load_run(folder, device)
    with mock.patch.object(Plan, "population", return_value=n_walkers):
        projection = Projection(run.model, run.hamiltonian, run.sampler, {}, 0)
        list(islice(projection.intervals(Budget(n_jumps=10**6)), 2))
    harness.report()


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("runs", nargs="*", metavar="RUN")
    parser.add_argument("--seconds", type=float, default=30, help="of each whole projection, or 0 for none")
    parser.add_argument("--memory", type=int, nargs="+", default=[], metavar="WALKERS")
    options = parser.parse_args()
    if options.worker:
        sys.exit(walk_with(device=options.device, **options.worker))
    for folder in options.runs:
        compare(folder, options.device, options.seconds)
        time_model_error(folder, options.device)
        for n_walkers in options.memory:
            found = harness.in_process(__file__, options.device, folder=folder, n_walkers=n_walkers)
            print(f"  {n_walkers} walkers take {found['memory']:.2f} GB")
