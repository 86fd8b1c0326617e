"""A step of the default set-ups in this checkout, beside the same step in an earlier release.

`defaults` builds each as `prime-sr run` does. `without-numba` switches Numba's loops off here, so that the CPU runs
what a GPU would, and gives the release the general path that it took on a GPU. The two sides step in turn. A ratio is
the median over the rounds of the release's time divided by ours.
"""

import statistics
import warnings
from functools import partial

import harness

SQUARE = {"system": "heisenberg", "j2": 0.5}
EVEN = {"wavevector": "0 0", "representation": 0, "spin_parity": 1}
# Each is the settings of a run, and the number of rounds.
DEFAULTS = {
    "Ising ring of 10": ({"system": "tfi", "lattice": "chain:10"}, 200),
    "10×10 Ising": ({"system": "tfi", "lattice": "square:10x10", "field": 3}, 60),
    "10×10 Ising, the paper's rule": ({"system": "tfi", "lattice": "square:10x10", "field": 3, "lr": 0.02}, 60),
    "10×10 Heisenberg": ({"system": "heisenberg", "lattice": "square:10x10", "model": "symmetric-rbm"}, 60),
    "4×4 J1-J2": (SQUARE | EVEN | {"lattice": "square:4x4"}, 40),
    "6×6 J1-J2": (SQUARE | EVEN | {"lattice": "square:6x6", "walkers": 200}, 30),
    "spin-1 ring of 10": ({"system": "heisenberg", "lattice": "chain:10", "spin": 1}, 60),
    "4×4 Bose-Hubbard": ({"system": "bose-hubbard", "lattice": "square:4x4"}, 60),
    "Hubbard ring of 10": ({"system": "hubbard", "lattice": "chain:10", "interaction": 4}, 40),
    "t-J ring of 10": ({"system": "t-j", "lattice": "chain:10", "electrons": "3 3"}, 40),
    "4×4 Hubbard, the paper's rule": (
        {"system": "hubbard", "lattice": "square:4x4", "electrons": "5 5", "lr": 0.02},
        40,
    ),
    "LiH": ({"system": "molecule", "molecule": "LiH", "pretrain_steps": 0}, 40),
    "N2": ({"system": "molecule", "molecule": "N2"}, 40),
    "water with ccECP": ({"system": "molecule", "molecule": "H2O", "ecp": "ccecp"}, 40),
}
WITHOUT_NUMBA = {
    "6×6 J1-J2": (SQUARE | EVEN | {"lattice": "square:6x6", "walkers": 50}, 5),
    "N2": ({"system": "molecule", "molecule": "N2"}, 6),
    "N2 with ccECP": ({"system": "molecule", "molecule": "N2", "ecp": "ccecp"}, 6),
}


def work(device, settings, is_general):
    import torch

    from torch_prime_sr import PrimeSR, log_derivatives
    from torch_prime_sr._runs.excited import built
    from torch_prime_sr._systems.table import validate

    warnings.simplefilter("ignore")
    problem = built(validate(settings | {"burn_in": 20}), torch.device(device))
    model, config = problem.model.to(device), problem.config
    if is_general:  # Any hook turns a model's fast paths off.
        model.register_forward_hook(lambda *_: None)
    optimizer = PrimeSR(model.parameters(), config.lr, clip_scale=config.clip_scale)

    def step():
        samples = problem.sampler.draw(model)
        energies = partial(problem.hamiltonian.local_energy, model, samples)
        optimizer.step(jacobian=log_derivatives(model, samples), local_energies=energies)

    harness.serve(lambda: {"step": harness.seconds(step, device)[0]})


def compare(options, table, without_numba):
    # As the command does, so that the side that waits does not spin on a core.
    shared = {"GOMP_SPINCOUNT": "500"}
    for name, (settings, rounds) in table.items():
        if options.only and not any(word in name for word in options.only):
            continue
        job = {"settings": settings, "is_general": False}
        contenders = {
            "ours": (None, shared | ({"NUMBA_DISABLE_JIT": "1"} if without_numba else {}), job),
            "release": (None, shared | {"PYTHONPATH": options.release}, job | {"is_general": without_numba}),
        }
        found = harness.rounds_in_turn(__file__, options.device, contenders, rounds, warm_up=5)
        ours, theirs = ([row["step"] for row in found[side]] for side in contenders)
        ratio = statistics.median(before / now for now, before in zip(ours, theirs, strict=True))
        print(f"{name}: {1000 * statistics.median(ours):.0f} ms, {ratio:.2f} times as fast as the release", flush=True)


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("parts", nargs="*", default=["defaults", "without-numba"])
    parser.add_argument("--release", help="a checkout of an earlier release")
    parser.add_argument("--only", nargs="+", metavar="WORD", help="take the rows whose names have one of these")
    options = parser.parse_args()
    if options.worker:
        work(options.device, **options.worker)
    elif not options.release:
        parser.error("--release is required")
    for part in () if options.worker else options.parts:
        print(part)
        compare(options, *{"defaults": (DEFAULTS, False), "without-numba": (WITHOUT_NUMBA, True)}[part])
