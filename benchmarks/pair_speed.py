"""The time of a pair product's step on the J1-J2 model: by the threads, the code path and the lattice's size."""

import harness

WALKERS = 400
# The lattice's side, the cell's side, the threads, and whether the loops are compiled.
CONTENDERS = {
    "6x6": (6, 2, 1, True),
    "6x6, two threads": (6, 2, 2, True),
    "6x6, plain torch": (6, 2, 1, False),
    "6x6 cell": (6, 6, 1, True),
    "6x6 cell, two threads": (6, 6, 2, True),
    "8x8": (8, 2, 1, True),
    "10x10": (10, 2, 1, True),
}
RATIOS = [
    ("6x6", "6x6, two threads"),
    ("6x6 cell", "6x6 cell, two threads"),
    ("6x6, plain torch", "6x6"),
    ("8x8", "6x6"),
    ("10x10", "6x6"),
]


def work(device, side, cell, threads):
    import torch

    from torch_prime_sr import Lattice, PrimeSR, log_derivatives
    from torch_prime_sr.hamiltonians import Heisenberg
    from torch_prime_sr.models import PairProduct
    from torch_prime_sr.samplers import LatticeSampler

    torch.set_num_threads(threads)
    torch.manual_seed(0)
    hamiltonian = Heisenberg(Lattice.square(side), j2=0.5)
    model = PairProduct(hamiltonian.space, hamiltonian.lattice, cell=cell).to(device)
    hamiltonian.note_symmetry(model, None)
    sampler, optimizer = LatticeSampler(hamiltonian, WALKERS, burn_in=side**2, seed=0), PrimeSR(model.parameters())
    harness.serve(
        lambda: harness.timed_step(model, sampler, optimizer, hamiltonian.local_energy, log_derivatives, device)
    )


if __name__ == "__main__":
    options = harness.parser(__doc__, steps=5).parse_args()
    if options.worker:
        work(options.device, **options.worker)
    else:
        shared = {"GOMP_SPINCOUNT": "500"}  # As the command line sets it.
        jobs = {
            name: (
                None,
                shared | ({} if compiled else {"NUMBA_DISABLE_JIT": "1"}),
                {"side": side, "cell": cell, "threads": threads},
            )
            for name, (side, cell, threads, compiled) in CONTENDERS.items()
        }
        found = harness.in_turns(__file__, options.device, jobs, options.steps, warm_up=1)
        for name, figures in found.items():
            print(f"{name}: {figures['step']:.3f} s a step, {figures['memory']:.2f} GB")
        for slower, faster in RATIOS:
            print(f"{slower} / {faster}: {found[slower]['step'] / found[faster]['step']:.2f}")
