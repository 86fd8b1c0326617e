"""Whether a model of electrons is antisymmetric, as far as log|ψ| can show it."""

import math

import torch
from torch import Tensor, nn

from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._wavefunctions import fast_paths, wavefunction

_N_SAMPLES = 15
# In Bohr: short enough for ψ to be linear, and long enough for float32.
_SEPARATION = 4e-3
# Orthonormal axes that lie in no coordinate plane, where a hand-made orbital is likely to have its node.
_AXES = (2 / 7, 3 / 7, 6 / 7), (3 / 7, -6 / 7, 2 / 7)


def lack_of_antisymmetry(molecule: Molecule, model: nn.Module, generator: torch.Generator) -> str | None:
    """Return a warning unless |ψ| is symmetric in two electrons of one spin, and ψ is odd in their separation."""
    neighbours = [index for index in range(molecule.n_electrons - 1) if index != molecule.n_up - 1]
    if not neighbours or fast_paths.method(model, "orbital_matrices") is not None:
        return None
    dtype, device = wavefunction.placement(model)
    homes = torch.multinomial(molecule.charges, _N_SAMPLES * molecule.n_electrons, True, generator=generator)
    noise = torch.randn(len(homes), 3, generator=generator, dtype=torch.float64, device="cpu")
    electrons = (molecule.positions[homes] + noise).unflatten(0, (_N_SAMPLES, -1)).to(dtype).to(device)
    values = wavefunction.evaluate(model, electrons)
    for first in neighbours:
        order = [*range(first), first + 1, first, *range(first + 2, molecule.n_electrons)]
        ratios = (wavefunction.evaluate(model, electrons[:, order]) - values).exp()
        # Medians spare the samples that lie near a node. Where none is finite, nothing is known.
        tolerance = 30 * torch.finfo(dtype).eps ** 0.5
        if (ratios.abs() - 1).abs().nanmedian() > tolerance:
            return _message(first, "|ψ| changes when they change places")
        has_sign = (ratios + 1).abs().nanmedian() < tolerance
        # Once |ψ| is symmetric, one pair of each spin stands for all.
        if first in (0, molecule.n_up) and not has_sign and not _is_odd(model, electrons, first):
            return _message(first, "ψ does not change sign where they meet")
    return None


def gives_signs(molecule: Molecule, model: nn.Module, electrons: Tensor) -> bool:
    """Return whether a model's amplitudes have their signs, or need none."""
    return molecule.n_up < 2 or wavefunction.can_change_sign(model, electrons)


def require_sign(molecule: Molecule, model: nn.Module, electrons: Tensor, needer: str) -> None:
    """Refuse a model that must change sign, and gives only log|ψ|."""
    if not gives_signs(molecule, model, electrons):
        raise ValueError(
            f"{needer} needs ratios of amplitudes with their signs, and this model gives only log|ψ|. Give it a method "
            "signed(electrons) that returns (sign, log|ψ|), or return a complex log ψ."
        )


def _is_odd(model: nn.Module, electrons: Tensor, first: int) -> bool:
    """Return whether ψ vanishes on a plane through the point where electrons `first` and `first + 1` meet."""

    def at(*direction: float) -> Tensor:
        moved, half = electrons.clone(), _SEPARATION / 2 * electrons.new_tensor(direction) @ electrons.new_tensor(_AXES)
        moved[:, first], moved[:, first + 1] = electrons[:, first] + half, electrons[:, first] - half
        return wavefunction.evaluate(model, moved).real

    along = at(1, 0)
    order = float((at(2, 0) - along).nanmedian()) / math.log(2)
    if not abs(order - 1) < 0.3:
        return not abs(order % 2 - 1) >= 0.3
    # For ψ = g·r, the two diagonals' squares add up as for |r|, but their product is |(g·x)² − (g·y)²|.
    across, up, down = ((at(*direction) - along).exp() for direction in ((0, 1), (1, 1), (1, -1)))
    return not ((up * down - (1 - across.square()).abs()).abs() / (1 + across.square())).nanmedian() > 0.3


def _message(first: int, finding: str) -> str:
    return (
        f"The model is not antisymmetric: electrons {first} and {first + 1} have the same spin, but {finding}. Its "
        "energy is not that of fermions, and can lie far below the exact one. End the model in determinants of "
        "orbitals that treat all electrons of a spin alike, as FermiNet does. Spin-up electrons come first."
    )
