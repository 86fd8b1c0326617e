"""The Coulomb Hamiltonian of electrons among fixed nuclei."""

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_prime_sr._estimates import caveats
from torch_prime_sr._estimates.antisymmetry import lack_of_antisymmetry
from torch_prime_sr._geometry.molecule import Molecule, checked_molecule
from torch_prime_sr._runtime import memory, wavefunction
from torch_prime_sr._runtime.modules import eagerly, uncompiled
from torch_prime_sr._runtime.precision import full_precision
from torch_prime_sr.hamiltonians._references import Reference, published_molecule_energy
from torch_prime_sr.protocols import ForwardLaplacian, HasMolecule

# Two backward passes keep about this many times what a forward pass allocates.
_GRAPH_FACTOR = 4
_RELU_AND_RELATIVES = (
    *("relu", "relu6", "leaky_relu", "prelu", "rrelu", "selu", "threshold", "_threshold"),
    *("hardtanh", "hardswish", "hardsigmoid", "hardshrink", "softshrink"),
)
_KINKED = (
    "whose kinks hold kinetic energy that autograd misses, so the energy could fall below the true one. "
    "Use a smooth function such as tanh or silu"
)
_WITHOUT_LAPLACIAN = dict.fromkeys(_RELU_AND_RELATIVES, _KINKED) | {
    "cdist": "which has no second derivative in torch. Use (a[:, :, None] - b).norm(dim=-1)"
}


class ElectronicHamiltonian:
    """`H = −½ Σ ∇² − Σ Z/|r − R| + Σ 1/|r − r'| + Σ Z Z'/|R − R'|`, in Hartree and Bohr.

    The model must be antisymmetric in the electrons of each spin. That is checked once, with a warning if it is not.
    """

    def __init__(self, molecule: Molecule) -> None:
        self.molecule = checked_molecule(molecule)
        self._nuclei, self._charges = molecule.positions, molecule.charges
        first, second = torch.triu_indices(len(self._nuclei), len(self._nuclei), 1, device="cpu")
        distances = (self._nuclei[first] - self._nuclei[second]).norm(dim=-1)
        self._nuclear_repulsion = float((self._charges[first] * self._charges[second] / distances).sum())

    def local_energy(self, model: nn.Module, samples: Tensor) -> Tensor:
        """Return `(Hψ)(x) / ψ(x)`, `(n,)`, for electrons `(n, n_electrons, 3)`. On a node it is not finite."""
        samples = self._checked(model, samples)
        with full_precision(samples.device):
            if (own := wavefunction.fast_path(model, ForwardLaplacian)) is None:
                gradient, laplacian = gradient_and_laplacian(model, samples)
            else:
                gradient, laplacian = own.gradient_and_laplacian(samples)
            kinetic: Tensor = -0.5 * (laplacian + gradient.square().sum((1, 2)))
        self.find_caveat(model, warn=True)
        return kinetic + self._potential(samples)

    def reference_energy(self) -> Reference | None:
        """Return the published energy for this geometry, charge and multiplicity, if there is one."""
        return published_molecule_energy(self.molecule)

    def find_caveat(self, model: nn.Module, warn: bool = False) -> str | None:
        return caveats.find(self.molecule, model, lack_of_antisymmetry, warn)

    def _potential(self, electrons: Tensor) -> Tensor:
        nuclei, charges = (each.to(electrons.dtype).to(electrons.device) for each in (self._nuclei, self._charges))
        first, second = torch.triu_indices(electrons.shape[1], electrons.shape[1], 1, device=electrons.device)
        values = []
        for chunk in memory.chunks(
            len(electrons), electrons[0].nbytes * 2 * (len(nuclei) + electrons.shape[1]), electrons.device
        ):
            some = electrons[chunk]
            attraction = (charges / (some[:, :, None] - nuclei).norm(dim=-1)).sum((1, 2))
            values.append((1 / (some[:, first] - some[:, second]).norm(dim=-1)).sum(1) - attraction)
        return torch.cat(values) + self._nuclear_repulsion

    def _checked(self, model: nn.Module, samples: Tensor) -> Tensor:
        samples = wavefunction.checked_samples(model, samples)
        if samples.shape[1:] != (self.molecule.n_electrons, 3) or not samples.is_floating_point():
            raise ValueError(
                f"Electrons must be floating-point with shape (n, {self.molecule.n_electrons}, 3), got {samples.dtype} "
                f"with shape {tuple(samples.shape)}. Does the sampler belong to this Hamiltonian?"
            )
        other = inner.molecule if isinstance(inner := uncompiled(model), HasMolecule) else None
        if isinstance(other, Molecule) and other.n_up != self.molecule.n_up:
            raise ValueError(f"The model is for {other}, but the Hamiltonian for {self.molecule}. Use one molecule.")
        return samples


def gradient_and_laplacian(model: nn.Module, electrons: Tensor) -> tuple[Tensor, Tensor]:
    """Return the gradient and Laplacian of any model's log ψ, with one more backward pass for each coordinate.

    Both passes are in reverse mode on purpose. Forward-mode second derivatives of `torch.linalg.slogdet`, and with them
    `torch.func.hessian` under `vmap`, are silently wrong.
    """
    profile = wavefunction.profile(model, electrons)
    if refused := profile.functions & _WITHOUT_LAPLACIAN.keys():
        name = min(refused)
        raise ValueError(f"The model calls {name}, {_WITHOUT_LAPLACIAN[name]}.")
    row_bytes = _GRAPH_FACTOR * profile.bytes_per_sample
    chunks = memory.chunks(len(electrons), row_bytes, electrons.device)
    return _joined([_derivatives(model, electrons[chunk]) for chunk in chunks])


def _joined(pieces: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    return torch.cat([gradient for gradient, _ in pieces]), torch.cat([laplacian for _, laplacian in pieces])


def _derivatives(model: nn.Module, electrons: Tensor) -> tuple[Tensor, Tensor]:
    try:
        # The fused attention kernels have no second derivative.
        with torch.enable_grad(), sdpa_kernel(SDPBackend.MATH), eagerly():
            positions = electrons.clone().requires_grad_()
            log_psi = model(positions)
            if not log_psi.requires_grad:
                raise ValueError("The model's output cannot be differentiated for the electrons. Is it detached?")
            gradient, laplacian = _real_derivatives(log_psi.real, positions)
            if log_psi.is_complex():
                phase = _real_derivatives(log_psi.imag, positions)
                gradient, laplacian = torch.complex(gradient, phase[0]), torch.complex(laplacian, phase[1])
        return gradient, laplacian
    except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
        # One singular determinant makes torch raise for the whole batch. Halving finds the walker that has it.
        if len(electrons) == 1:
            return torch.full_like(electrons, torch.nan), electrons.new_full((1,), torch.nan)
        return _joined([_derivatives(model, half) for half in electrons.tensor_split(2)])


def _real_derivatives(values: Tensor, positions: Tensor) -> tuple[Tensor, Tensor]:
    # Samples do not mix, so the derivative of their sum holds each one's own.
    (gradient,) = torch.autograd.grad(values.sum(), positions, create_graph=True)
    laplacian = positions.new_zeros(len(positions))
    if gradient.requires_grad:
        for index, column in enumerate(gradient.flatten(1).unbind(1)):
            (second,) = torch.autograd.grad(column.sum(), positions, retain_graph=True, materialize_grads=True)
            laplacian += second.flatten(1)[:, index]
    return gradient.detach(), laplacian
