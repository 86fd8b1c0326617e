"""A whole step on the 10×10 Ising and Heisenberg models, beside NetKet's SPRING.

Both sides use an RBM with alpha=5, 1,000 walkers, 10 proposals and float64. Compile time is left out.
Needs the extra `benchmarks`.
"""

import statistics
import tempfile
import time
from functools import partial

import harness
import netket_peer

SETTINGS = [(1000, None, True), (250, 1000, True), (4000, 250, True), (1000, None, False)]


def problem(system, device, n_walkers=1000):
    import torch

    from torch_prime_sr import Lattice
    from torch_prime_sr.hamiltonians import Heisenberg, TransverseFieldIsing
    from torch_prime_sr.models import RBM
    from torch_prime_sr.samplers import SpinSampler

    torch.manual_seed(0)
    lattice = Lattice.square(10)
    hamiltonian = TransverseFieldIsing(lattice, 3.0) if system == "ising" else Heisenberg(lattice)
    return RBM(100, alpha=5).to(device), hamiltonian, SpinSampler(hamiltonian, n_walkers, n_proposals=10, seed=0)


def stepper(system, make_optimizer, device, n_walkers=1000):
    """Return a function that takes one step, and returns its seconds."""
    from torch_prime_sr import log_derivatives

    model, hamiltonian, sampler = problem(system, device, n_walkers)
    optimizer = make_optimizer(model.parameters())

    def step():
        x = sampler.sample(model)
        optimizer.step(jacobian=log_derivatives(model, x), local_energies=lambda: hamiltonian.local_energy(model, x))

    return lambda: harness.seconds(step, device)[0]


def ours(system, name, device):
    """Return the mean of steps 45 to 104, which hold their share of auto's probes."""
    from torch_prime_sr import SPRING, PrimeSR

    step = stepper(system, {"SPRING": SPRING, "PrimeSR": PrimeSR, "auto": partial(PrimeSR, lr="auto")}[name], device)
    return {"step": statistics.mean([step() for _ in range(105)][45:])}


def lightning_overhead(device):
    """Alternate a Lightning step with a hand-written one, so that both meet the same load on the machine."""
    from lightning.pytorch import Callback, Trainer

    from torch_prime_sr import PrimeSR, log_derivatives
    from torch_prime_sr.training import VMC

    model, hamiltonian, sampler = problem("ising", device)
    parts = model, sampler, PrimeSR(model.parameters()), hamiltonian.local_energy, log_derivatives, device
    ratios, marks = [], []

    class Alternate(Callback):
        def on_train_batch_start(self, *_):
            lightning = time.perf_counter() - marks[-1] if marks else 0
            ratios.append(lightning / harness.timed_step(*parts)["step"])
            marks.append(time.perf_counter())

    with tempfile.TemporaryDirectory() as folder:
        trainer = Trainer(max_steps=65, accelerator=device, devices=1, callbacks=[Alternate()], default_root_dir=folder)
        trainer.fit(VMC(*problem("ising", device), PrimeSR))
    print()
    return statistics.median(ratios[5:]) - 1


def work(device, contender, system=None, setting=None):
    if contender == "netket":

        def rbm(_):
            import netket

            return netket.models.RBM(alpha=5, param_dtype=float)

        harness.report(step=netket_peer.step_seconds(system, rbm, setting, device))
    elif contender == "lightning":
        harness.report(overhead=lightning_overhead(device))
    else:
        harness.report(**ours(system, contender, device))


def compare(device, peer_python, systems):
    for system in systems:
        print(system)
        peer = netket_peer.fastest(__file__, device, SETTINGS, python=peer_python, system=system)
        for optimizer in ("SPRING", "auto", "PrimeSR"):
            found = harness.in_process(__file__, device, contender=optimizer, system=system)
            netket_peer.print_ratio(optimizer, found, peer)
    overhead = harness.in_process(__file__, device, contender="lightning")["overhead"]
    print(f"Lightning adds {overhead:.1%} to a PrimeSR step")


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--peer-python", help="a Python that has NetKet, if this one does not")
    parser.add_argument("systems", nargs="*", default=["ising", "heisenberg"])
    options = parser.parse_args()
    if options.worker:
        work(options.device, **options.worker)
    else:
        compare(options.device, options.peer_python, options.systems)
