"""A whole PRIME-SR step with 1,000 walkers, 10 proposals and float32, at the networks' published sizes.

It is set beside DeepQMC's step on LiH if `--peer-python` names a Python that has it, and beside the step of another
version of this library if `--baseline` names a checkout of one.
"""

import deepqmc_peer
import harness

SIZES = {"width": 256, "n_layers": 4, "n_determinants": 16}


def ours(device, name, model):
    import torch

    from torch_prime_sr import Molecule, PrimeSR, log_derivatives, models
    from torch_prime_sr.hamiltonians import ElectronicHamiltonian
    from torch_prime_sr.samplers import ElectronSampler

    torch.manual_seed(0)
    hamiltonian = ElectronicHamiltonian(Molecule.named(name))
    network = (models.FermiNet if model == "ferminet" else models.Psiformer)(hamiltonian.molecule, **SIZES).to(device)
    sampler = ElectronSampler(hamiltonian, 1000, n_proposals=10, burn_in=0, seed=0)
    optimizer = PrimeSR(network.named_parameters(), clip_scale="mad")
    parts = network, sampler, optimizer, hamiltonian.local_energy, log_derivatives, device
    rows = [harness.timed_step(*parts) for _ in range(3 if name == "N2" else 8)]
    harness.report(**harness.medians(rows[1:]), parameters=sum(each.numel() for each in network.parameters()))


def describe(label, found, ours):
    phases = ", ".join(f"{name} {found[name]:.2f}" for name in found if name not in ("step", "memory", "parameters"))
    ratio = "" if found is ours else f", {found['step'] / ours['step']:.2f} times as long"
    sizes = f"{found['memory']:.2f} GB, {found['parameters']:,} parameters"
    print(f"  {label}: {found['step']:.2f} s{phases and f' ({phases})'}, {sizes}{ratio}", flush=True)


def compare(options):
    for name, _, model in (each.partition(":") for each in options.cases):
        job = {"name": name, "model": model or "ferminet"}
        print(*job.values())
        found = harness.in_process(__file__, options.device, **job)
        describe("ours", found, found)
        if options.baseline and not model:
            elsewhere = {"PYTHONPATH": options.baseline}
            describe("baseline", harness.in_process(__file__, options.device, None, elsewhere, **job), found)
        if options.peer_python and name == "LiH":
            peer = harness.in_process(__file__, options.device, options.peer_python, model=job["model"])
            describe("DeepQMC", peer, found)


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("cases", nargs="*", default=["LiH", "C", "N2", "LiH:psiformer"])
    parser.add_argument("--peer-python", help="a Python that has DeepQMC")
    parser.add_argument("--baseline", help="the folder of another version")
    options = parser.parse_args()
    if options.worker is None:
        compare(options)
    elif "name" in options.worker:
        ours(options.device, **options.worker)
    else:
        deepqmc_peer.report_step(options.device, **options.worker, **SIZES, walkers=1000)
