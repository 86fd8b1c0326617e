"""A whole PRIME-SR step with 1,000 walkers, 10 proposals and float32.

It is set beside DeepQMC's step on LiH if `--peer-python` names a Python that has it, and beside the step of another
version of this library if `--baseline` names a checkout of one.
"""

import deepqmc_peer
import harness

PUBLISHED = {"width": 256, "n_layers": 4, "n_determinants": 16}
# The model, and its size. The small one is what the command line gives LiH, but with DeepQMC's four heads.
NETWORKS = {
    "": ("ferminet", PUBLISHED),
    "psiformer": ("psiformer", PUBLISHED),
    "small-psiformer": ("psiformer", {"width": 32, "n_layers": 2, "n_determinants": 4}),
}


def ours(device, name, model, sizes):
    import torch

    from torch_prime_sr import Molecule, PrimeSR, log_derivatives, models
    from torch_prime_sr.hamiltonians import ElectronicHamiltonian
    from torch_prime_sr.samplers import ElectronSampler

    torch.manual_seed(0)
    hamiltonian = ElectronicHamiltonian(Molecule.named(name))
    network = (models.FermiNet if model == "ferminet" else models.Psiformer)(hamiltonian.molecule, **sizes).to(device)
    sampler = ElectronSampler(hamiltonian, 1000, n_proposals=10, burn_in=0, seed=0)
    optimizer = PrimeSR(network.named_parameters(), clip_scale="mad")
    parts = network, sampler, optimizer, hamiltonian.local_energy, log_derivatives, device
    size = {"parameters": sum(each.numel() for each in network.parameters())}
    harness.serve(lambda: harness.timed_step(*parts) | size)


def describe(label, found, ours):
    phases = ", ".join(f"{name} {found[name]:.3f}" for name in found if name not in ("step", "memory", "parameters"))
    ratio = "" if found is ours else f", {found['step'] / ours['step']:.2f} times as long"
    sizes = f"{found['memory']:.2f} GB, {found['parameters']:,.0f} parameters"
    print(f"  {label}: {found['step']:.2f} s{phases and f' ({phases})'}, {sizes}{ratio}", flush=True)


def compare(options):
    for name, _, model in (each.partition(":") for each in options.cases):
        kind, sizes = NETWORKS[model]
        job = {"name": name, "model": kind, "sizes": sizes}
        contenders = {"ours": (None, {}, job)}
        if not model:
            contenders |= {folder: (None, {"PYTHONPATH": folder}, job) for folder in options.baseline}
        if options.peer_python and name == "LiH":
            contenders["DeepQMC"] = options.peer_python, {}, {"model": kind, **sizes}
        print(name, model or kind, flush=True)
        found = harness.in_turns(__file__, options.device, contenders, *((3, 1) if name == "N2" else (7, 2)))
        for label, figures in found.items():
            describe(label, figures, found["ours"])


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("cases", nargs="*", default=["LiH", "C", "N2", "LiH:psiformer", "LiH:small-psiformer"])
    parser.add_argument("--peer-python", help="a Python that has DeepQMC")
    parser.add_argument("--baseline", action="append", default=[], help="the folder of another version")
    options = parser.parse_args()
    if options.worker is None:
        compare(options)
    elif "name" in options.worker:
        ours(options.device, **options.worker)
    else:
        deepqmc_peer.serve_steps(options.device, **options.worker, walkers=1000)
