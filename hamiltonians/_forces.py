"""Estimators of the forces on the nuclei whose variance is finite.

`F = −⟨∂V/∂R⟩ − 2 ⟨(E_loc − E) ∂ log ψ/∂R⟩`. The first term is Hellmann and Feynman's, and the second Pulay's, which
vanishes for an eigenstate and otherwise removes most of the first one's error.
"""

from functools import partial

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import memory
from torch_prime_sr._molecules.molecule import Molecule, nuclei_of
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.modules import eagerly
from torch_prime_sr.hamiltonians._pseudopotential import Ratios, core_energies, forward_ratios

# In Bohr, and less in proportion for a heavy atom. The bias of smoothing within this of a node goes as its cube.
_NODE_WIDTH = 0.05


def coulomb_forces(molecule: Molecule, electrons: Tensor, gradient: Tensor) -> Tensor:
    """Return local values, `(n, n_atoms, 3)`, for the other nuclei's force and the singular part of the electrons'.

    The bare `Z r / r³` has infinite variance. Integrating by parts gives `Z (g − r̂ (r̂·g)) / r` with the same mean,
    where `g` is the gradient of log|ψ| (Assaraf and Caffarel, J. Chem. Phys. 113, 4028).
    """
    nuclei, charges = nuclei_of(molecule, electrons)
    apart = nuclei[:, None] - nuclei
    repulsion = (charges[:, None] * charges / apart.norm(dim=-1) ** 3)[..., None] * apart
    offsets = electrons[:, :, None] - nuclei
    distances, slopes = offsets.norm(dim=-1, keepdim=True), gradient.real[:, :, None]
    across = slopes - offsets * (offsets * slopes).sum(-1, keepdim=True) / distances.square()
    attraction: Tensor = _singular_charges(molecule, charges)[:, None] * (across / distances).sum(1)
    return attraction + torch.nan_to_num(repulsion, 0, 0, 0).sum(1)


def _singular_charges(molecule: Molecule, charges: Tensor) -> Tensor:
    """Return what is left of each `Z / r` at the nucleus. Most pseudopotentials cancel all of it."""
    cancelled = [sum(c for n, _, c in core.local if n == -1) if core else 0 for core in molecule.pseudopotentials]
    return charges - charges.new_tensor(cancelled) if cancelled else charges


def core_forces(molecule: Molecule, model: nn.Module, electrons: Tensor) -> Tensor:
    """Return the same for all that pseudopotentials add. It has no singularity, and is differentiated as it stands."""
    nuclei, charges = nuclei_of(molecule, electrons)
    smooth_charges = charges - _singular_charges(molecule, charges)
    ratios: Ratios
    if shortcuts := wavefunction.electron_shortcuts(model):
        ratios, point_bytes = shortcuts.ratios, shortcuts.bytes_per_ratio
    else:
        ratios = partial(forward_ratios, partial(wavefunction.signed, model))
        point_bytes = wavefunction.profile(model, electrons).bytes_per_sample
    pieces, row_bytes = [], 12 * electrons.shape[1] * point_bytes
    for chunk in memory.chunks(len(electrons), row_bytes, electrons.device):
        some = electrons[chunk]
        with torch.enable_grad(), eagerly():
            moved = nuclei.expand(len(some), -1, -1).clone().requires_grad_()
            energies = core_energies(molecule, ratios, some, moved).real
            attraction = smooth_charges / (some[:, :, None] - moved[:, None]).norm(dim=-1)
            pieces.append(torch.autograd.grad(attraction.sum() - energies.sum(), moved)[0])
    return torch.cat(pieces)


def pulay_forces(molecule: Molecule, electrons: Tensor, gradient: Tensor, energies: Tensor) -> Tensor:
    """Return Pulay's term, for a ψ in which each nucleus drags the electrons near it along.

    That is the space warp of Umrigar (Int. J. Quantum Chem. 36, 217). It asks nothing of how a model holds its nuclei.
    The warp keeps the norm, so `∂ log ψ/∂R` has mean zero, and any `E` that does not depend on the sample will do.
    """
    nuclei, charges = nuclei_of(molecule, electrons)
    offsets = electrons[:, :, None] - nuclei
    squares = offsets.square().sum(-1, keepdim=True)
    # Each nucleus's share of an electron goes as 1 / r⁴.
    shares, log_slopes = (-2 * squares.log()).softmax(2), -4 * offsets / squares
    share_slopes = shares * (log_slopes - (shares * log_slopes).sum(2, keepdim=True))
    response = -(shares * gradient[:, :, None] + share_slopes / 2).sum(1)

    finite = energies.isfinite()
    others = (torch.where(finite, energies, 0).sum() - energies) / (finite.sum() - 1)
    deviations = energies - torch.where(finite.sum() > 1, others, energies)
    weights = _near_nodes(gradient.abs().square().sum((1, 2)).rsqrt() * charges.max().sqrt() / _NODE_WIDTH)
    return -2 * ((weights * deviations.conj())[:, None, None] * response).real


def _near_nodes(distances: Tensor) -> Tensor:
    """Return the weights of Pathak and Wagner (AIP Advances 10, 085213), for distances from a node in widths."""
    squares = distances.square()
    return torch.where(squares < 1, squares * (9 + squares * (7 * squares - 15)), 1)
