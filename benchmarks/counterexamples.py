"""The paper's two wavefunctions on which momentum 1 diverges.

Both depend on their parameters through `A θ` alone, so no gradient ever acts on the kernel of `A`. Momentum that has
once entered it moves the parameters by `Σ ηₖ μᵏ` times that momentum: without bound at μ = 1.
"""

import warnings

import harness
import torch
from torch import nn

from torch_prime_sr import SPRING, Lattice, Molecule, log_derivatives
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, TransverseFieldIsing
from torch_prime_sr.samplers import DirectSampler
from torch_prime_sr.training import inverse_time_schedule

MOMENTA = (0.9, 0.99, 0.999, 1.0)
N_PARAMETERS, N_SAMPLES = 8, 64


class Degenerate(nn.Module):
    def __init__(self, n_outputs):
        super().__init__()
        self.register_buffer("matrix", torch.randn(n_outputs, N_PARAMETERS, dtype=torch.float64) / N_PARAMETERS**0.5)
        self.theta = nn.Parameter(0.1 * torch.randn(N_PARAMETERS, dtype=torch.float64))

    def kernel_part(self):
        theta = self.theta.detach()
        return theta - torch.linalg.pinv(self.matrix) @ (self.matrix @ theta)


class Gaussian(Degenerate):
    """`ψ = exp(−|x − A θ|² / 4)` for the electron of a hydrogen atom."""

    def __init__(self):
        super().__init__(3)
        self.hamiltonian = ElectronicHamiltonian(Molecule.named("H"))

    def forward(self, electrons):
        return -(electrons - self.matrix @ self.theta).square().sum((1, 2)) / 4

    def draw(self):
        return self.matrix @ self.theta.detach() + torch.randn(N_SAMPLES, 1, 3).to(self.matrix)


class Phase(Degenerate):
    """`ψ = exp(i xᵀ A θ)` on an Ising ring of four."""

    def __init__(self):
        super().__init__(4)
        self.hamiltonian = TransverseFieldIsing(Lattice.chain(4))
        self.sampler = DirectSampler(self.hamiltonian, N_SAMPLES)

    def forward(self, spins):
        return 1j * (spins @ self.matrix @ self.theta)

    def draw(self):
        return self.sampler.sample(self)


def kernel_drift(model_class, momentum, steps, device="cpu"):
    """Return, after each step, the sum of the step sizes and the distance travelled inside the kernel."""
    torch.manual_seed(0)
    model = model_class().to(device)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SPRING warns of exactly what this shows.
        optimizer = SPRING(model.parameters(), momentum=momentum, norm_constraint=None)
    schedule = inverse_time_schedule(optimizer)
    # The theorem starts from momentum that has a part in the kernel. One step on unrelated numbers provides it.
    unrelated = torch.randn(N_SAMPLES, N_PARAMETERS + 1).to(model.matrix)
    optimizer.step(jacobian=unrelated[:, 1:], local_energies=unrelated[:, 0])
    start, rates, distances = model.kernel_part(), [], []
    for _ in range(steps):
        schedule.step()
        samples = model.draw()
        energies = model.hamiltonian.local_energy(model, samples)
        optimizer.step(jacobian=log_derivatives(model, samples), local_energies=energies)
        rates.append(optimizer.param_groups[0]["lr"])
        distances.append(float((model.kernel_part() - start).norm()))
    return torch.tensor(rates, dtype=torch.float64).cumsum(0), torch.tensor(distances, dtype=torch.float64)


if __name__ == "__main__":
    options = harness.parser(__doc__, plot="counterexamples.png", steps=3000).parse_args()
    figure, panels = harness.figure(1, 2)
    for axes, model_class in zip(panels, (Gaussian, Phase), strict=True):
        for momentum in MOMENTA:
            total, distance = kernel_drift(model_class, momentum, options.steps, options.device)
            axes.loglog(total, distance, label=f"momentum {momentum:g}")
            print(f"{model_class.__name__}, momentum {momentum:g}: {distance[-1]:.3f} at Ση = {total[-1]:.1f}")
        axes.set(title=model_class.__name__, xlabel="sum of the step sizes", ylabel="distance inside the kernel")
        axes.legend()
    figure.savefig(options.plot)
