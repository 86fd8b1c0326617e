"""Nothing but the optimizer: a quartic oscillator, with the sampler and derivatives written in plain torch."""

import argparse

import torch
from torch.func import grad, vmap

from torch_prime_sr import PrimeSR

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--walkers", type=int, default=1000)
options = parser.parse_args()

torch.manual_seed(0)
parameters = {
    name: torch.randn(8, dtype=torch.float64).div(2).requires_grad_() for name in ("slope", "shift", "height")
}


def log_psi(parameters, x):
    return parameters["height"] @ torch.tanh(parameters["slope"] * x + parameters["shift"]) - x**2


def local_energy(parameters, x):
    """For H = −½ d²/dx² + x⁴."""
    slope = grad(log_psi, argnums=1)
    return -0.5 * (grad(slope, argnums=1)(parameters, x) + slope(parameters, x) ** 2) + x**4


def over_walkers(function, walkers):
    return vmap(function, in_dims=(None, 0))({name: value.detach() for name, value in parameters.items()}, walkers)


def metropolis(walkers):
    for _ in range(10):
        proposed = walkers + torch.randn_like(walkers)
        ratio = (2 * (over_walkers(log_psi, proposed) - over_walkers(log_psi, walkers))).exp()
        walkers = torch.where(torch.rand_like(ratio) < ratio, proposed, walkers)
    return walkers


# With names, the optimizer matches the dict that vmap(grad(...)) returns whatever its order.
optimizer = PrimeSR(parameters.items())
walkers = torch.randn(options.walkers, dtype=torch.float64)
for _ in range(options.steps):
    walkers = metropolis(walkers)
    optimizer.step(jacobian=over_walkers(grad(log_psi), walkers), local_energies=over_walkers(local_energy, walkers))

energies = over_walkers(local_energy, metropolis(walkers))
print(f"Energy {energies.mean():.5f} ± {energies.std() / len(energies) ** 0.5:.5f}")

grid = torch.linspace(-4, 4, 801, dtype=torch.float64)
hopping = torch.diag(torch.full((800,), -0.5 / 0.01**2, dtype=torch.float64), 1)
print(f"Grid   {torch.linalg.eigvalsh(torch.diag(grid**4 + 1 / 0.01**2) + hopping + hopping.T)[0]:.5f}")
