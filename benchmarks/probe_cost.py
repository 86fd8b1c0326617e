"""What measuring the curvature adds to a run with lr="auto": the time in probes over all the rest, in the same run."""

from dataclasses import replace

import harness
from suite import train
from suite_problems import PROBLEMS

from torch_prime_sr._optim.probe import Probe

# From a model whose local energy is nearly free to those where it is most of a step.
CHOSEN = "ising-many", "square", "ring-deep", "j1j2-projected", "helium"


def main():
    options = harness.parser(__doc__, steps=500).parse_args()
    measure, spent = Probe.measure, []

    def timed_measure(*arguments):
        seconds, response = harness.seconds(lambda: measure(*arguments), options.device)
        spent.append(seconds)
        return response

    Probe.measure = timed_measure
    for name in CHOSEN:
        train(replace(PROBLEMS[name], steps=3), "auto", 0, options.device)  # Compiles and warms up.
        spent.clear()
        problem = replace(PROBLEMS[name], steps=options.steps)
        whole, _ = harness.seconds(lambda problem=problem: train(problem, "auto", 0, options.device), options.device)
        print(f"{problem.description}: {len(spent)} probes add {sum(spent) / (whole - sum(spent)):.1%}", flush=True)


if __name__ == "__main__":
    main()
