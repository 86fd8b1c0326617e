"""A PRIME-SR step for LiH with the paper's FermiNet and 1,000 walkers: two ranks of one thread against one.

The two forms alternate, so that both meet the same load on the machine.
"""

import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

import harness
import torch
import torch.distributed as dist

from torch_prime_sr import Molecule, PrimeSR, log_derivatives
from torch_prime_sr.hamiltonians import ElectronicHamiltonian
from torch_prime_sr.models import FermiNet
from torch_prime_sr.samplers import ElectronSampler


def parts(device, group):
    torch.manual_seed(0)
    hamiltonian = ElectronicHamiltonian(Molecule.named("LiH"))
    model = FermiNet(hamiltonian.molecule).to(device)
    sampler = ElectronSampler(hamiltonian, 1000, burn_in=0, seed=0, process_group=group)
    optimizer = PrimeSR(model.parameters(), clip_scale="mad", process_group=group)
    return model, sampler, optimizer, hamiltonian.local_energy, log_derivatives, device


def work(rank, device, folder):
    torch.set_num_threads(1)
    if device == "cuda":
        torch.cuda.set_device(rank)
    dist.init_process_group(
        "nccl" if device == "cuda" else "gloo", Path(folder, "store").as_uri(), rank=rank, world_size=2
    )
    alone, shared, one, two = parts(device, None), parts(device, dist.group.WORLD), [], []
    for turn in range(9):
        done = Path(folder, str(turn))
        if rank == 0:
            one.append(harness.timed_step(*alone))
            done.touch()
        while not done.exists():  # Sleeps, where a barrier might spin.
            time.sleep(0.02)
        dist.barrier()
        two.append(harness.timed_step(*shared))
    if rank == 0:
        for phase, seconds in harness.medians(one[1:]).items():
            ratio = statistics.median(a[phase] / b[phase] for a, b in zip(one[1:], two[1:], strict=True))
            together = harness.medians(two[1:])[phase]
            print(f"{phase}: one rank {seconds:.2f} s, two {together:.2f} s, {ratio:.2f} times as fast")
    dist.destroy_process_group()


if __name__ == "__main__":
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    with tempfile.TemporaryDirectory() as meeting:
        torch.multiprocessing.spawn(work, (harness.parser(__doc__).parse_args().device, meeting), nprocs=2)
