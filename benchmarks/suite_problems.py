"""The problems of `suite.py`: small, varied, and each with an exact energy.

No default was chosen on the second set, which is `held_out`. A problem that is used for tuning must leave it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import nn

from torch_prime_sr import Lattice, estimate_energy
from torch_prime_sr.hamiltonians import Heisenberg, TransverseFieldIsing
from torch_prime_sr.models import RBM, SymmetricRBM
from torch_prime_sr.samplers import FullSum, LatticeSampler, SpinSampler

COMPLEX = torch.complex128
MOST_SUMMED_SITES = 16


@dataclass(frozen=True)
class Problem:
    """`model` is built from the Hamiltonian's lattice."""

    description: str
    hamiltonian: Callable
    model: Callable
    walkers: int = 200
    steps: int = 500
    proposals: int | None = None
    held_out: bool = False

    def build(self, seed, is_flat=False):
        """Return the model, the Hamiltonian and the sampler. All optimizers start alike from one seed."""
        torch.manual_seed(seed)
        hamiltonian = self.hamiltonian()
        kind = partial(LatticeSampler, power="auto") if is_flat else SpinSampler
        sampler = kind(hamiltonian, self.walkers, n_proposals=self.proposals, seed=seed)
        return self.model(hamiltonian.lattice), hamiltonian, sampler


def final_error(model, hamiltonian):
    """Return the relative error of the energy and its error bar, from a full sum or from new walkers."""
    is_small = hamiltonian.n_sites <= MOST_SUMMED_SITES
    sampler = FullSum(hamiltonian) if is_small else SpinSampler(hamiltonian, 1000, seed=0)
    estimate, exact = estimate_energy(model, hamiltonian, sampler, 80), hamiltonian.reference_energy().energy
    return (estimate.mean - exact) / abs(exact), estimate.error / abs(exact)


class Perceptron(nn.Module):
    def __init__(self, lattice, dtype=torch.float64):
        super().__init__()
        width = 2 * lattice.n_sites
        hidden = nn.Linear(lattice.n_sites, width), nn.GELU(), nn.Linear(width, width), nn.GELU()
        self.layers = nn.Sequential(*hidden, nn.Linear(width, 1, bias=False)).to(dtype)

    def forward(self, spins):
        return self.layers(spins).squeeze(-1)


class RingCNN(nn.Module):
    """Real parameters, and a complex output."""

    def __init__(self, lattice, channels=6):
        super().__init__()
        self.first = nn.Conv1d(1, channels, 5, padding=2, padding_mode="circular")
        self.second = nn.Conv1d(channels, channels, 5, padding=2, padding_mode="circular")
        self.head = nn.Linear(channels, 2, bias=False)
        nn.init.normal_(self.head.weight, std=0.05)

    def forward(self, spins):
        features = nn.functional.silu(self.second(nn.functional.silu(self.first(spins[:, None]))))
        return torch.complex(*self.head(features.sum(2)).unbind(1))


class ProjectedRBM(nn.Module):
    """A complex RBM with the translations built in, summed as amplitudes over the point group.

    This is `Symmetrized(SymmetricRBM(...))` without biases, in real arithmetic, which is several times as fast.
    """

    def __init__(self, lattice, n_filters=2):
        super().__init__()
        self.filters = nn.Parameter(0.05 * torch.randn(2, n_filters, lattice.n_sites, dtype=torch.float64))
        self.images = lattice.translations()[:, lattice.point_group()].transpose(0, 1)

    def forward(self, spins):
        real, imaginary = torch.einsum("ni,cfpti->cnpft", spins, self.filters[:, :, self.images]).flatten(3)
        growth = real.exp()
        coshes = torch.complex((growth + 1 / growth) * imaginary.cos(), (growth - 1 / growth) * imaginary.sin())
        return coshes.prod(2).sum(1).log()


def rbm(alpha, dtype=torch.float64):
    return lambda lattice: RBM(lattice.n_sites, alpha, dtype)


def symmetric_rbm(alpha, dtype=torch.float64):
    return lambda lattice: SymmetricRBM(lattice, alpha, dtype)


def ising(lattice, field, coupling=1.0):
    return lambda: TransverseFieldIsing(lattice, field, coupling)


def heisenberg(lattice, coupling=1.0, j2=0.0, delta=1.0):
    return lambda: Heisenberg(lattice, coupling, j2, delta=delta)


chain, square = Lattice.chain, Lattice.square
PROBLEMS = {
    "ising-ring": Problem("Critical Ising ring of 12, RBM", ising(chain(12), 1), rbm(2)),
    "ising-many": Problem("Ising ring of 10 at h=0.8, RBM, 1,000 walkers", ising(chain(10), 0.8), rbm(1), 1000),
    "ising-few": Problem("4×4 Ising at h=3, RBM, 50 walkers", ising(square(4), 3), rbm(2), 50),
    "ising-lagging": Problem("6×6 Ising at h=3, RBM, 4 proposals", ising(square(6), 3), rbm(2), proposals=4),
    "ring": Problem("Heisenberg ring of 16, RBM", heisenberg(chain(16)), rbm(2)),
    "ring-deep": Problem("Heisenberg ring of 12, perceptron", heisenberg(chain(12)), Perceptron),
    "square": Problem("4×4 Heisenberg, RBM", heisenberg(square(4)), rbm(4)),
    "square-units": Problem("4×4 Heisenberg in spin-½ units, RBM", heisenberg(square(4), 0.25), rbm(2), 100),
    "square-symmetric": Problem("6×6 Heisenberg, symmetric RBM", heisenberg(square(6)), symmetric_rbm(4)),
    "j1j2": Problem("4×4 J1-J2, complex symmetric RBM", heisenberg(square(4), j2=0.5), symmetric_rbm(6, COMPLEX)),
    "j1j2-projected": Problem("4×4 J1-J2, projected RBM", heisenberg(square(4), j2=0.5), ProjectedRBM, 100, 400),
    "j1j2-ring": Problem("J1-J2 ring of 12 at j2=0.3, complex CNN", heisenberg(chain(12), j2=0.3), RingCNN, 100),
    "open-units": Problem(
        "Open 3×4 Heisenberg at J=10, RBM, 400 walkers", heisenberg(square(3, 4, periodic=False), 10), rbm(1), 400
    ),
    "triangular": Problem(
        "3×4 triangular Heisenberg, complex RBM",
        heisenberg(Lattice.triangular(3, 4)),
        rbm(2, COMPLEX),
        150,
    ),
    "ising-long": Problem("Critical Ising ring of 32, symmetric RBM", ising(chain(32), 1), symmetric_rbm(1)),
    "ising-deep": Problem(
        "3×4 Ising at h=2, perceptron in float32",
        ising(square(3, 4), 2),
        lambda lattice: Perceptron(lattice, torch.float32),
    ),
    "ising-open": Problem("Open Ising chain of 14 at h=1.5, RBM", ising(chain(14, periodic=False), 1.5), rbm(1), 100),
    "honeycomb": Problem("2×3 honeycomb Heisenberg, perceptron", heisenberg(Lattice.honeycomb(2, 3)), Perceptron, 150),
    "odd-ring": Problem("Heisenberg ring of 9, complex RBM", heisenberg(chain(9)), rbm(2, COMPLEX), 100),
}
SECOND_SET = {
    "ordered": ("Ising ring of 14 at h=0.7, RBM", ising(chain(14), 0.7), rbm(2)),
    "ordered-square": ("3×4 Ising at h=1.5, perceptron", ising(square(3, 4), 1.5), Perceptron),
    "easy-axis": ("XXZ ring of 14 at Δ=2, RBM", heisenberg(chain(14), delta=2), rbm(3)),
    "ladder": ("Open 2×6 Heisenberg ladder, RBM", heisenberg(square(2, 6, periodic=False)), rbm(3)),
    "xy": ("XY ring of 16, symmetric RBM", heisenberg(chain(16), delta=0), symmetric_rbm(6)),
    "odd-eleven": ("Heisenberg ring of 11, complex RBM", heisenberg(chain(11)), rbm(2, COMPLEX)),
    "dimers": ("J1-J2 ring of 10 at j2=0.45, complex RBM", heisenberg(chain(10), j2=0.45), rbm(2, COMPLEX)),
}
PROBLEMS |= {name: Problem(*each, walkers=100, steps=400, held_out=True) for name, each in SECOND_SET.items()}
