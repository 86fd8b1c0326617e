"""The smallest exact gradient that SPRING reaches on the Ising ring of 10, with the full sum and with n samples.

The paper bounds the sampled floor by sqrt(b/n + c/n²). Samples are drawn directly, so that no Markov chain blurs it.
"""

import harness
import ising_ring
import numpy as np
import torch
from scipy.optimize import least_squares

from torch_prime_sr.samplers import DirectSampler, FullSum

SAMPLES = (30, 100, 300, 1000, 3000)


def smallest_gradients(hamiltonian, n_samples, momentum, steps, device="cpu", alpha=5):
    """Return the running minimum of the exact gradient's norm. `n_samples=None` trains on the full sum."""
    exact, norms = FullSum(hamiltonian), []
    sampler = FullSum(hamiltonian) if n_samples is None else DirectSampler(hamiltonian, n_samples, seed=0)
    for model, _ in ising_ring.training(hamiltonian, sampler, momentum, steps, device, alpha):
        states = exact.sample(model)
        energies = hamiltonian.local_energy(model, states)
        forces = 2 * exact.weights * (energies - exact.weights @ energies)
        gradient = torch.autograd.grad(forces @ model(states), list(model.parameters()))
        norms.append(float(torch.nn.utils.get_total_norm(gradient)))
    return np.minimum.accumulate(norms)


def fit(sizes, floors):
    """Return b ≥ 0 and c ≥ 0, and the fitted floors. The floors span decades, so their logarithms are fitted."""
    terms, squares = np.array([[1 / n, 1 / n**2] for n in sizes]), np.square(floors)
    unit = (squares[:, None] / terms).min(0)
    best = least_squares(lambda x: np.log(terms @ (x * unit) / squares), np.ones(2), bounds=(0, np.inf))
    coefficients = best.x * unit
    return *coefficients, np.sqrt(terms @ coefficients)


if __name__ == "__main__":
    options = harness.parser(__doc__, plot="gradient_floor.png", steps=2000).parse_args()
    figure, panels = harness.figure(2, 2)
    for (left, right), momentum in zip(panels, (0, 0.99), strict=True):
        floors = {}
        for n in (*SAMPLES, None):
            curve = smallest_gradients(ising_ring.ring(), n, momentum, options.steps, options.device)
            left.semilogy(curve, label=f"n = {n}" if n else "full sum", color=None if n else "k")
            floors[n] = curve[-1]
            print(f"momentum {momentum}, {f'n = {n}' if n else 'full sum'}: {curve[-1]:.2e}", flush=True)
        right.axhline(floors.pop(None), color="k", label="full sum")
        b, c, fitted = fit(SAMPLES, measured := list(floors.values()))
        print(
            f"  b = {b:.2e}, c = {c:.2e}, worst misfit by a factor {np.exp(abs(np.log(fitted / measured)).max()):.2f}"
        )
        right.loglog(SAMPLES, measured, "o", label="sampled")
        right.loglog(SAMPLES, fitted, ":", label="sqrt(b/n + c/n²)")
        left.set(title=f"momentum {momentum}", xlabel="step", ylabel="smallest gradient norm so far")
        right.set(xlabel="samples n", ylabel=f"smallest norm in {options.steps} steps")
        left.legend(loc="lower left", fontsize="small"), right.legend()
    figure.savefig(options.plot)
