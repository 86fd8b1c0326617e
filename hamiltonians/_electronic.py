"""The Coulomb Hamiltonian of electrons among fixed nuclei."""

import warnings
from functools import partial

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import memory
from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._laplacian.forward import forward_laplacian
from torch_prime_sr._molecules.antisymmetry import lack_of_antisymmetry, require_sign
from torch_prime_sr._molecules.molecule import Molecule, checked_molecule, nuclei_of
from torch_prime_sr._wavefunctions import fast_paths, wavefunction
from torch_prime_sr._wavefunctions.caveats import Caveats
from torch_prime_sr._wavefunctions.modules import uncompiled
from torch_prime_sr._wavefunctions.samples import Batch, from_samples
from torch_prime_sr.hamiltonians._pseudopotential import Ratios, core_energies, forward_ratios
from torch_prime_sr.hamiltonians._references import Reference, published_molecule_energy

_RELU_AND_RELATIVES = {
    *("relu", "relu6", "leaky_relu", "prelu", "rrelu", "selu", "threshold", "_threshold"),
    *("hardtanh", "hardswish", "hardsigmoid", "hardshrink", "softshrink"),
}


class ElectronicHamiltonian(Caveats):
    """The Coulomb Hamiltonian of a molecule's electrons at positions `r`, among fixed nuclei of charge `Z` at `R`.

    `H = −½ Σ ∇² − Σ Z/|r − R| + Σ 1/|r − r'| + Σ Z Z'/|R − R'|`, in Hartree and Bohr. Any pseudopotentials are added,
    with their non-local parts integrated on 12 points at a random orientation. The model must be antisymmetric in the
    electrons of each spin. That is checked once, with a warning if it is not.
    """

    def __init__(self, molecule: Molecule) -> None:
        self.molecule = checked_molecule(molecule)
        nuclei, charges = molecule.positions, molecule.charges
        pairs = zip(molecule.symbols, molecule.pseudopotentials, strict=False)
        if singular := [symbol for symbol, core in pairs if core and core.is_singular]:
            warnings.warn(
                f"The pseudopotential of {singular[0]} diverges at its nucleus, so local energies have a huge variance "
                "and error bars cannot be trusted. Use one that is made for Monte Carlo: ccecp or bfd.",
                stacklevel=2,
            )
        first, second = torch.triu_indices(len(nuclei), len(nuclei), 1, device="cpu")
        distances = (nuclei[first] - nuclei[second]).norm(dim=-1)
        self._nuclear_repulsion = float((charges[first] * charges[second] / distances).sum())

    def local_energy(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the local energies in Hartree, `(n,)`, for positions `(n, n_electrons, 3)`. They diverge on a node."""
        return from_samples(self.energy_and_gradient(model, samples)[0], samples)

    def energy_and_gradient(self, model: nn.Module, samples: Batch) -> tuple[Tensor, Tensor]:
        """Return the local energies in Hartree, `(n,)`, and the gradient of log ψ, `(n, n_electrons, 3)`."""
        samples = checked_electrons(self.molecule, model, samples)
        with full_precision(samples.device):
            gradient, laplacian = _derivatives(model, samples)
            energies = self._potential(samples) - 0.5 * (laplacian + gradient.square().sum((1, 2)))
            if any(self.molecule.pseudopotentials):
                energies = energies + self._core_energies(model, samples)
        self.find_caveat(model, warn=True)
        return energies, gradient

    def reference_energy(self) -> Reference | None:
        """Return the published energy in Hartree for this geometry, charge and multiplicity, or else None."""
        return published_molecule_energy(self.molecule)

    def _doubts_of_symmetry(self, model: nn.Module, generator: torch.Generator) -> str | None:
        return lack_of_antisymmetry(self.molecule, model, generator)

    def _potential(self, electrons: Tensor) -> Tensor:
        nuclei, charges = nuclei_of(self.molecule, electrons)
        first, second = torch.triu_indices(electrons.shape[1], electrons.shape[1], 1, device=electrons.device)
        values = []
        for chunk in memory.chunks(
            len(electrons), electrons[0].nbytes * 2 * (len(nuclei) + electrons.shape[1]), electrons.device
        ):
            some = electrons[chunk]
            attraction = (charges / (some[:, :, None] - nuclei).norm(dim=-1)).sum((1, 2))
            values.append((1 / (some[:, first] - some[:, second]).norm(dim=-1)).sum(1) - attraction)
        return torch.cat(values) + self._nuclear_repulsion

    def _core_energies(self, model: nn.Module, electrons: Tensor) -> Tensor:
        if any(core and core.channels for core in self.molecule.pseudopotentials):
            require_sign(self.molecule, model, electrons, "A pseudopotential")
        nuclei, shortcuts = nuclei_of(self.molecule, electrons)[0], wavefunction.electron_shortcuts(model)
        # Each electron may be moved to 12 places around each atom, and those samples are copied a few times.
        row_bytes = 48 * electrons[0].nbytes * (1 if shortcuts else electrons.shape[1]) * len(nuclei)
        ratios: Ratios = (
            shortcuts.ratios if shortcuts else partial(forward_ratios, partial(wavefunction.evaluate_signed, model))
        )
        pieces = (electrons[chunk] for chunk in memory.chunks(len(electrons), row_bytes, electrons.device))
        return torch.cat(
            [core_energies(self.molecule, ratios, each, nuclei.expand(len(each), -1, -1)) for each in pieces]
        )


def checked_electrons(molecule: Molecule, model: nn.Module, samples: Batch) -> Tensor:
    """Return `samples`, if they and the model are this molecule's."""
    samples = wavefunction.checked_samples(model, samples)
    if samples.shape[1:] != (molecule.n_electrons, 3) or not samples.is_floating_point():
        raise ValueError(
            f"Electrons must be floating-point with shape (n, {molecule.n_electrons}, 3), got {samples.dtype} "
            f"with shape {tuple(samples.shape)}. Does the sampler belong to this Hamiltonian?"
        )
    other = getattr(uncompiled(model), "molecule", None)
    if isinstance(other, Molecule) and other.n_up != molecule.n_up:
        raise ValueError(f"The model is for {other}, but the Hamiltonian for {molecule}. Use one molecule.")
    return samples


def _derivatives(model: nn.Module, electrons: Tensor) -> tuple[Tensor, Tensor]:
    if (own := fast_paths.method(model, "gradient_and_laplacian")) is not None:
        return own(electrons)  # type: ignore[no-any-return]
    if kinked := wavefunction.profile(model, electrons).functions & _RELU_AND_RELATIVES:
        raise ValueError(
            f"The model calls {min(kinked)}, whose kinks hold kinetic energy that autograd misses, so the energy "
            "could fall below the true one. Use a smooth function such as tanh or silu."
        )
    return forward_laplacian(model, electrons)
