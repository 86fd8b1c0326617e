"""What the general machinery of lattices costs: a flat sampler, operators, longer spins and bosons.

`power` and `building` need nothing else. `release` sets this checkout beside another, given with --release. `netket`
needs the extra `benchmarks`, and gives both sides an RBM of one value for each site, 1,000 walkers and a sweep.
"""

import statistics
from functools import partial

import harness
import netket_peer

ALPHA, MOST_BOSONS = 4, 3


def stepper(model, hamiltonian, sampler, device):
    from torch_prime_sr import PrimeSR, log_derivatives

    optimizer = PrimeSR(model.to(device).parameters(), lr="auto")

    def step():
        samples = getattr(sampler, "draw", sampler.sample)(model)
        energies = partial(hamiltonian.local_energy, model, samples)
        optimizer.step(jacobian=log_derivatives(model, samples), local_energies=energies)

    return lambda: harness.seconds(step, device)[0]


def power(options):
    from torch_prime_sr import Lattice, hamiltonians, models, samplers

    square = hamiltonians.Heisenberg(Lattice.square(8))
    make = partial(samplers.LatticeSampler, square, burn_in=100, seed=0)
    steps = [stepper(models.RBM(64, 4), square, make(power=each), options.device) for each in (2, "auto")]
    plain, flat = map(statistics.median, zip(*([step() for step in steps] for _ in range(40)), strict=True))
    print(f"8×8 Heisenberg: a step with power auto takes {flat / plain:.2f} times one with 2")


def building(options):
    from torch_prime_sr.operators import sx, sz
    from torch_prime_sr.spaces import Spins

    def build(count, space):
        total = sum(s(space, i) * s(space, i + 1) for i in range(count // 2) for s in (sx, sz))
        total.check_as_hamiltonian()

    for count in (10_000, 100_000):
        print(f"{count} terms, simplified and checked: {harness.seconds(partial(build, count, Spins(count)))[0]:.1f} s")


def beside_the_release(device):
    """Serve the times of a step on the built-in Hamiltonian, and of a local energy, from operators if there are any."""
    import torch_prime_sr
    from torch_prime_sr import Lattice, hamiltonians, models, samplers

    built_in = own = hamiltonians.Heisenberg(Lattice.square(10))
    if hasattr(torch_prime_sr, "Samples"):
        from torch_prime_sr.operators import sx, sy, sz

        terms = (4 * s(own.space, i) * s(own.space, j) for i, j in own.lattice.bonds for s in (sx, sy, sz))
        own = sum(terms).rotated(own.rotated_sites)
    model, sampler = models.RBM(100, 5), samplers.SpinSampler(built_in, burn_in=100, seed=0)
    step, samples = stepper(model, built_in, sampler, device), sampler.sample(model)
    harness.serve(lambda: {"step": step(), "energy": harness.seconds(lambda: own.local_energy(model, samples))[0]})


def release(options):
    paths = {"now": {}, "release": {"PYTHONPATH": options.release}}
    found = harness.in_turns(
        __file__, options.device, {name: (None, each, {"part": "release"}) for name, each in paths.items()}, 40
    )
    for name in ("step", "energy"):
        print(f"10×10 Heisenberg, {name}: {found['now'][name] / found['release'][name]:.2f} times the release's")


def ours(name, device):
    from torch_prime_sr import Lattice, hamiltonians, models, samplers

    if name == "spin-1":
        hamiltonian = hamiltonians.Heisenberg(Lattice.chain(40), spin=1)
    else:
        hamiltonian = hamiltonians.BoseHubbard(Lattice.square(6), 8.0, 36, MOST_BOSONS)
    sampler = samplers.LatticeSampler(hamiltonian, power="auto", burn_in=0, seed=0)
    step = stepper(models.RBM(hamiltonian.space.n_sites, ALPHA), hamiltonian, sampler, device)
    return statistics.mean([step() for _ in range(60)][40:])


def theirs(name, setting, device):
    netket = netket_peer.imported(device)
    if name == "spin-1":
        graph, hilbert = netket.graph.Chain(40), netket.hilbert.Spin(1, 40, total_sz=0)
        raising, lowering, z = (partial(getattr(netket.operator.spin, f"sigma{each}"), hilbert) for each in "pmz")
        terms = (z(i) @ z(j) / 4 - (raising(i) @ lowering(j) + lowering(i) @ raising(j)) / 2 for i, j in graph.edges())
        hamiltonian = sum(terms).to_jax_operator()
    else:
        graph, hilbert = netket.graph.Square(6), netket.hilbert.Fock(MOST_BOSONS, 36, n_particles=36)
        hamiltonian = netket.operator.BoseHubbardJax(hilbert, graph, U=8.0)
    sampler = netket.sampler.MetropolisHamiltonian(hilbert, hamiltonian=hamiltonian, n_chains=1000)
    return netket_peer.driver_seconds(hamiltonian, sampler, netket.models.RBM(alpha=ALPHA), setting)


def netket(options):
    for name in ("spin-1", "bosons"):
        print(name)
        settings = [(1000, None, True), (250, 1000, True)]
        peer = netket_peer.fastest(__file__, options.device, settings, python=options.peer_python, part=name)
        netket_peer.print_ratio("auto", harness.in_process(__file__, options.device, part=name), peer)


def work(device, part, setting=None, contender=None):
    if part == "release":
        beside_the_release(device)
    else:
        harness.report(step=theirs(part, setting, device) if contender else ours(part, device))


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("parts", nargs="*", default=["power", "building", "netket"])
    parser.add_argument("--release", help="a checkout of an earlier release")
    parser.add_argument("--peer-python", help="a Python that has NetKet, if this one does not")
    options = parser.parse_args()
    if options.worker:
        work(options.device, **options.worker)
    for part in () if options.worker else options.parts:
        {each.__name__: each for each in (power, building, release, netket)}[part](options)
