"""Set `evolve` beside the exact evolution of the same first state, with Markov chains and the defaults."""

import time
import warnings
from functools import partial

import harness
import numpy as np
import scipy.integrate
import torch

from torch_prime_sr import Lattice, PrimeSR, cooldown_schedule, log_derivatives
from torch_prime_sr.dynamics import evolve
from torch_prime_sr.hamiltonians import Heisenberg, TransverseFieldIsing
from torch_prime_sr.models import RBM, SymmetricRBM, Symmetrized
from torch_prime_sr.operators import Operator, sx, sz
from torch_prime_sr.samplers import LatticeSampler

RING, SHORT, SQUARE = Lattice.chain(16), Lattice.chain(12), Lattice.square(4, 3)


def ising(field, lattice=RING):
    return TransverseFieldIsing(lattice, field)


def along(spin, space):
    return sum(2 * spin(space, site) for site in range(space.n_sites)) / space.n_sites


def neighbours(space):
    return sum(4 * sz(space, i) * sz(space, (i + 1) % space.n_sites) for i in range(space.n_sites)) / space.n_sites


# The Hamiltonian whose ground state is the start, the one after it, what is measured, and the last time.
CASES = {
    "down": (ising(2), ising(1), partial(along, sx), 2),
    "up": (ising(2), ising(4), partial(along, sx), 2),
    "ramp": (ising(3, SHORT), lambda time: ising(3 - time, SHORT), partial(along, sx), 2),
    "xxz": (Heisenberg(SHORT, 0.25), Heisenberg(SHORT, 0.25, delta=2), neighbours, 2),
    "polarised": (None, ising(2, SHORT), partial(along, sz), 1),
    "square": (ising(6, SQUARE), ising(3, SQUARE), partial(along, sx), 1),
    "across": (ising(2, SHORT), ising(0.5, SHORT), partial(along, sx), 2),
}


def first_state(before, after, units, options):
    if before is None:  # A plain RBM would turn its hidden units into poles, and be distrusted at once.
        model = SymmetricRBM(after.lattice, 8, torch.complex128).to(options.device)
        model.visible_bias.data += 5
        return model
    rbm = RBM(after.n_sites, units / after.n_sites, torch.complex128)
    rbm.weight.data.normal_(std=0.3 / after.n_sites**0.5)
    for bias in (rbm.visible_bias, rbm.hidden_bias):  # As the command line has it where spin inversion is even.
        bias.requires_grad_(False).zero_()
    model = Symmetrized(rbm, after.lattice).to(options.device)
    sampler, optimizer = LatticeSampler(before, 500, power="auto", seed=0), PrimeSR(model.parameters(), lr="auto")
    schedule = cooldown_schedule(optimizer, 150)
    for _ in range(150):
        samples = sampler.draw(model)
        energies = partial(before.local_energy, model, samples)
        optimizer.step(jacobian=log_derivatives(model, samples), local_energies=energies)
        schedule.step()
    return model


def exact(model, hamiltonian, observable, times):
    """Every Hamiltonian here is linear in the time."""
    first, later = ((hamiltonian if isinstance(hamiltonian, Operator) else hamiltonian(t)).to_sparse() for t in (0, 1))
    slope, states = later - first, observable.space.states().to(next(model.parameters()).device)
    psi = model(states).exp().detach().cpu().numpy()
    path = scipy.integrate.solve_ivp(
        lambda t, y: -1j * (first @ y + t * (slope @ y)), (0, times[-1]), psi / abs(psi).max(), t_eval=times, rtol=1e-6
    ).y
    return ((path.conj() * (observable.to_sparse() @ path)).sum(0) / (abs(path) ** 2).sum(0)).real


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--units", type=int, default=20, help="of the projected RBM")
    parser.add_argument("--walkers", type=int, default=1000)
    parser.add_argument("--batches", type=int, default=100, help="in each measurement")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Quench | Largest error | Drift for a site | Trusted until | Off by 0.05 at | Seconds |")
    for name in options.cases:
        torch.manual_seed(options.seed)
        before, after, make, end = CASES[name]
        at_first = after if isinstance(after, Operator) else after(0)
        model, times = first_state(before, at_first, options.units, options), np.linspace(0, end, 21)
        expected, start = exact(model, after, observable := make(at_first.space), times), time.perf_counter()
        sampler = LatticeSampler(at_first, options.walkers, power="auto", seed=options.seed)
        found = evolve(model, after, sampler, times, observables={"A": observable}, n_batches=options.batches)
        errors = abs(found.observables["A"].mean.numpy() - expected[: len(found.times)])
        if options.verbose:
            print(np.column_stack([found.times, errors, found.residual, found.energy_drift]).round(4), found.stopped)
        drift, wrong = found.energy_drift.abs().max() / at_first.n_sites, found.times[errors > 0.05]
        cells = f"{errors.max():.4f}", f"{drift:.1e}", f"{found.trusted_until:g}", f"{min(wrong, default=np.inf):g}"
        print("|", " | ".join([name, *cells, f"{time.perf_counter() - start:.0f}"]), "|", flush=True)


if __name__ == "__main__":
    main()
