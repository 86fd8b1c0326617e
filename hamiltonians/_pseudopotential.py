"""The energy of electrons in the pseudopotentials of a molecule."""

import math
from collections.abc import Callable
from itertools import product

import torch
from torch import Tensor

from torch_prime_sr._devices.constants import placed
from torch_prime_sr._devices.precision import widest_float
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._molecules.pseudopotentials import Pseudopotential, Radial

Signed = Callable[[Tensor], tuple[Tensor | None, Tensor]]
"""From electrons to the sign of ψ, if it has one, and the logarithm of the rest."""
Ratios = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
"""From all samples, and for each term its row, its electron and where that goes, `(terms, m, 3)`, to `ψ'/ψ`."""

# In Hartree. A weaker non-local term is computed for only that share of the electrons, and weighted up.
_WEAK = 2e-3


def radial(terms: Radial, distances: Tensor) -> Tensor:
    """Return `Σ c rⁿ exp(−a r²)`."""
    squares = distances.square()
    return sum((c * distances**n * (-a * squares).exp() for n, a, c in terms), torch.zeros_like(distances))


def core_energies(molecule: Molecule, ratios: Ratios, electrons: Tensor, nuclei: Tensor) -> Tensor:
    """Return `(Vψ) / ψ`, `(n,)`, for all of the pseudopotentials but their `−Z / r`.

    It is differentiable in `nuclei`, `(n, n_atoms, 3)`, at a fixed ψ.
    """
    total, cores = torch.zeros_like(electrons[:, 0, 0]), dict(enumerate(molecule.pseudopotentials))
    for atom, core in cores.items():
        if core is not None:
            total = total + radial(core.local, (electrons - nuclei[:, atom, None]).norm(dim=-1)).sum(1)
    if not (non_local := {atom: core for atom, core in cores.items() if core and core.channels}):
        return total
    centres = torch.stack([nuclei[:, atom] for atom in non_local])
    rows, moved, points, weights = _quadrature(list(non_local.values()), electrons, centres)
    if not len(rows):
        return total
    values = (weights * ratios(electrons, rows, moved, points)).flatten()
    return total.to(values.dtype).index_put((rows.repeat_interleave(points.shape[1]),), values, accumulate=True)


def forward_ratios(signed: Signed, electrons: Tensor, rows: Tensor, moved: Tensor, points: Tensor) -> Tensor:
    """Be `Ratios`, by a forward pass for each point, once `signed` is given."""
    is_moved = moved[:, None] == torch.arange(electrons.shape[1], device=electrons.device)
    others = torch.where(is_moved[:, None, :, None], points[:, :, None], electrons[rows, None])
    signs, logs = signed(torch.cat([electrons, others.flatten(0, 1)]))
    ratios = (logs[len(electrons) :].view(len(rows), -1) - logs[rows, None]).exp()
    return ratios if signs is None else ratios * signs[len(electrons) :].view(len(rows), -1) * signs[rows, None]


def _quadrature(
    cores: list[Pseudopotential], electrons: Tensor, nuclei: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the terms of `Σᵢ Σₗ vₗ(rᵢ) (2l + 1) ⟨Pₗ(cos θ) ψ(rᵢ turned by θ)⟩`, a mean over a sphere.

    Each has the row of its sample, its electron, the points on its sphere, and the weights of their amplitudes. The
    `nuclei` of all `cores`, `(n_cores, n, 3)`, are taken together, since a GPU must stop to count the terms.
    """
    offsets, n_channels = electrons - nuclei[:, :, None], max(len(core.channels) for core in cores)
    distances = offsets.norm(dim=-1)
    strengths = torch.stack([_strengths(core, own, n_channels) for core, own in zip(cores, distances, strict=True)])
    chances, draws = (strengths.detach().abs().sum(-1) / _WEAK).clamp(max=1), _draws(electrons)
    picked = atoms, rows, moved = (draws[..., 3] < chances).nonzero(as_tuple=True)
    directions = _rotated(placed(_icosahedron, electrons), draws[rows, moved])
    cosines = (directions * (offsets[picked] / distances[picked][:, None])[:, None]).sum(-1)
    weights = (strengths[picked][:, None] * _legendre(cosines, n_channels)).sum(-1)
    points = nuclei[atoms, rows, None] + distances[picked][:, None, None] * directions
    return rows, moved, points, weights / (directions.shape[1] * chances[picked][:, None])


def _strengths(core: Pseudopotential, distances: Tensor, n_channels: int) -> Tensor:
    """Return `(2l + 1) vₗ(r)` along a new last axis, with zeros for the channels that this core lacks."""
    own = [(2 * momentum + 1) * radial(terms, distances) for momentum, terms in enumerate(core.channels)]
    return torch.nn.functional.pad(torch.stack(own, -1), (0, n_channels - len(own)))


def _draws(electrons: Tensor) -> Tensor:
    """Return four uniform random numbers for each electron, from the low digits of its position.

    So they come from the sampler's own stream, and resume and split over ranks as that does. And a batch has the same
    ones on every call, as the probes of `lr="auto"` need.
    """
    wide = electrons.detach().to(widest_float(electrons.device))
    return (wide @ placed(_frequencies, wide)).remainder(1).to(electrons.dtype)


def _frequencies() -> list[list[float]]:
    """Return `(3, 4)` numbers of a few thousand for each Bohr, among which no whole multiples cancel."""
    primes = (2, 31, 11, 23), (37, 3, 19, 13), (17, 29, 5, 7)
    return [[(-1) ** (row * column) * 2000 * math.sqrt(primes[row][column]) for column in range(4)] for row in range(3)]


def _icosahedron() -> list[list[float]]:
    """Return its 12 corners, whose mean is exact for spherical harmonics up to l = 5."""
    golden = (1 + math.sqrt(5)) / 2
    corners = [[0, first, second * golden] for first, second in product((1, -1), repeat=2)]
    return [[each[axis - turn] / math.hypot(1, golden) for axis in range(3)] for each in corners for turn in range(3)]


def _rotated(points: Tensor, draws: Tensor) -> Tensor:
    """Turn `points`, `(m, 3)`, by a uniformly random rotation for each row of `draws`, into `(rows, m, 3)`."""
    x, y, z = points.T
    spin, azimuth, height = 2 * math.pi * draws[:, :1], 2 * math.pi * draws[:, 1:2], 2 * draws[:, 2:3] - 1
    x, y = _turned(x, y, spin.cos(), spin.sin())
    z, x = _turned(z, x, height, (1 - height.square()).sqrt())
    return torch.stack([*_turned(x, y, azimuth.cos(), azimuth.sin()), z], dim=-1)


def _turned(first: Tensor, second: Tensor, cosine: Tensor, sine: Tensor) -> tuple[Tensor, Tensor]:
    return cosine * first - sine * second, sine * first + cosine * second


def _legendre(x: Tensor, count: int) -> Tensor:
    """Return the first `count` Legendre polynomials along a new last axis."""
    values = [torch.ones_like(x), x]
    for n in range(1, count - 1):
        values.append(((2 * n + 1) * x * values[n] - n * values[n - 1]) / (n + 1))
    return torch.stack(values[:count], dim=-1)
