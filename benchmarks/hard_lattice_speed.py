"""A whole step of the projected RBM on 6×6 J1-J2, and of backflow on 4×4 Hubbard, beside NetKet's SPRING.

Both sides use the same network, 1,000 walkers and double precision. Ours is a mean over a whole cycle of lr="auto",
probes and spectra included, with the default sweep of proposals. NetKet proposes only moves that change a walker, and
so gets as many as our sweep has of those. Compile time is left out. Needs the extra `benchmarks`.

`large` is a step of 8×8 Hubbard, for its memory.
"""

from functools import partial

import harness
import netket_peer

N_HIDDEN, WIDTH, N_UP = 36, 64, 5
SETTINGS = {
    "projected-rbm": [(50, 50, False), (250, 250, False)],
    "backflow": [(1000, None, True), (4000, 250, True), (1000, None, False)],
}


def our_problem(name):
    import torch

    from torch_prime_sr import Lattice
    from torch_prime_sr.hamiltonians import Heisenberg, Hubbard
    from torch_prime_sr.models import RBM, Backflow, Symmetrized
    from torch_prime_sr.samplers import FermionSampler, SpinSampler

    torch.manual_seed(0)
    if name == "projected-rbm":
        hamiltonian = Heisenberg(Lattice.square(6), j2=0.5)
        model = Symmetrized(RBM(36, N_HIDDEN / 36, torch.complex128), hamiltonian.lattice)
        return model, hamiltonian, SpinSampler(hamiltonian, burn_in=0, seed=0)
    lattice, count = (Lattice.square(8), 25) if name == "large" else (Lattice.square(4), N_UP)
    hamiltonian = Hubbard(lattice, 8.0, count, count)
    return Backflow(lattice, count, count, WIDTH), hamiltonian, FermionSampler(hamiltonian, burn_in=0, seed=0)


def ours(name, device):
    from torch_prime_sr import PrimeSR, log_derivatives

    model, hamiltonian, sampler = our_problem(name)
    optimizer = PrimeSR(model.to(device).parameters(), lr="auto")

    def steps(count):
        for _ in range(count):
            samples = sampler.sample(model)
            energies = partial(hamiltonian.local_energy, model, samples)
            optimizer.step(jacobian=log_derivatives(model, samples), local_energies=energies)

    if name == "large":
        return harness.seconds(partial(steps, 1), device)[0]
    steps(40)  # From here on every twentieth step probes.
    return harness.seconds(partial(steps, 20), device)[0] / 20


def netket_projected_rbm(netket, setting):
    import jax.numpy as jnp
    import numpy as np
    from flax import linen

    graph = netket.graph.Square(6, max_neighbor_order=2)
    images, normal = np.asarray(graph.space_group()), linen.initializers.normal(0.01)

    class ProjectedRBM(linen.Module):
        """Real products and one exponential for each unit are faster than NetKet's own complex log cosh."""

        @linen.compact
        def __call__(self, spins):
            weight = self.param("weight", normal, (2, N_HIDDEN + 1, 36), float)
            bias = self.param("bias", normal, (2, N_HIDDEN + 1), float)
            real, imaginary = (spins[..., images].astype(float) @ weight[part].T + bias[part] for part in (0, 1))
            growth = jnp.exp(real[..., 1:])
            phases = imaginary[..., 1:]
            coshes = (growth + 1 / growth) * jnp.cos(phases) + 1j * (growth - 1 / growth) * jnp.sin(phases)
            return jnp.log((coshes.prod(-1) * jnp.exp(real[..., 0] + 1j * imaginary[..., 0])).sum(-1))

    hilbert = netket.hilbert.Spin(0.5, 36, total_sz=0)
    hamiltonian = netket.operator.Heisenberg(hilbert, graph, J=[1, 0.5], sign_rule=[True, False]).to_jax_operator()
    sampler = netket.sampler.MetropolisExchange(hilbert, graph=graph, n_chains=1000, sweep_size=18)
    return netket_peer.driver_seconds(hamiltonian, sampler, ProjectedRBM(), setting, repeats=1)


def netket_backflow(netket, setting):
    import jax.numpy as jnp
    from flax import linen

    dense = partial(linen.Dense, param_dtype=float)

    class Backflow(linen.Module):
        @linen.compact
        def __call__(self, occupations):
            centred = 2 * occupations.astype(float) - 1
            features = linen.silu(dense(WIDTH)(linen.silu(dense(WIDTH)(centred))))
            orbitals = dense(32 * N_UP, bias_init=linen.initializers.normal(1))(features).reshape(-1, 2, 16, N_UP)
            sites = (occupations.reshape(-1, 2, 1, 16).cumsum(-1) <= jnp.arange(N_UP)[:, None]).sum(-1)
            determinants = netket.jax.logdet_cmplx(jnp.take_along_axis(orbitals, sites[..., None], 2)).sum(1)
            jastrow = (dense(32, use_bias=False)(centred) * centred).sum(-1) / 8
            return determinants.reshape(jastrow.shape) + jastrow

    graph = netket.graph.Square(4)
    hilbert = netket.hilbert.SpinOrbitalFermions(16, s=0.5, n_fermions_per_spin=(N_UP, N_UP))
    hamiltonian = netket.operator.FermiHubbardJax(hilbert, graph, t=1.0, U=8.0)
    sampler = netket.sampler.MetropolisFermionHop(hilbert, graph=graph, n_chains=1000, sweep_size=11)
    return netket_peer.driver_seconds(hamiltonian, sampler, Backflow(), setting, repeats=7, mode="real")


def work(device, contender, name, setting=None):
    if contender == "ours":
        return harness.report(step=ours(name, device))
    peer = netket_backflow if name == "backflow" else netket_projected_rbm
    return harness.report(step=peer(netket_peer.imported(device), setting))


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("names", nargs="*", default=[*SETTINGS, "large"])
    options = parser.parse_args()
    if options.worker:
        work(options.device, **options.worker)
    for name in () if options.worker else options.names:
        print(name)
        found = harness.in_process(__file__, options.device, contender="ours", name=name)
        if name == "large":
            print(f"  The first step, which probes: {found['step']:.1f} s, {found['memory']:.2f} GB")
        else:
            netket_peer.print_ratio(
                "auto", found, netket_peer.fastest(__file__, options.device, SETTINGS[name], name=name)
            )
