"""The dipole moment of a molecule, and the forces on its nuclei."""

from torch import Tensor, nn

from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._molecules.molecule import Molecule, checked_molecule
from torch_prime_sr._wavefunctions.samples import Batch, configurations_of
from torch_prime_sr.hamiltonians._electronic import ElectronicHamiltonian, checked_electrons
from torch_prime_sr.hamiltonians._forces import core_forces, coulomb_forces, pulay_forces
from torch_prime_sr.observables._arguments import axis_letters


class DipoleMoment:
    """The dipole moment `Σ Z R − Σ r` along `axis`, in e·Bohr (2.5417 debye). For an ion it depends on the origin."""

    unit = "e Bohr"

    def __init__(self, molecule: Molecule, axis: str = "z") -> None:
        self._axis = "XYZ".index(axis_letters(axis, most=1))
        self._nuclear = float(checked_molecule(molecule).charges @ molecule.positions[:, self._axis])

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return each sample's dipole moment, `(n,)`."""
        return self._nuclear - configurations_of(samples)[:, :, self._axis].sum(1)


class Forces:
    """The forces on the nuclei, `(n_atoms, 3)`, in Hartree/Bohr, from an estimator of finite variance.

    It works for any model, and includes pseudopotentials and the Pulay correction for a ψ that is not exact.
    """

    unit = "Hartree/Bohr"

    def __init__(self, hamiltonian: ElectronicHamiltonian) -> None:
        self.hamiltonian = getattr(hamiltonian, "unpenalised", hamiltonian)
        if not isinstance(self.hamiltonian, ElectronicHamiltonian):
            raise TypeError(f"Forces takes an ElectronicHamiltonian, got {type(self.hamiltonian).__name__}.")
        self.shape = len(self.hamiltonian.molecule.symbols), 3

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the force estimator at each sample, `(n, n_atoms, 3)`, in Hartree/Bohr."""
        molecule = self.hamiltonian.molecule
        samples = checked_electrons(molecule, model, samples)
        energies, gradient = self.hamiltonian.energy_and_gradient(model, samples)
        with full_precision(samples.device):
            forces = coulomb_forces(molecule, samples, gradient) + pulay_forces(molecule, samples, gradient, energies)
            return forces + core_forces(molecule, model, samples) if any(molecule.pseudopotentials) else forces
