"""Fitting a FermiNet's orbitals to those of Hartree-Fock."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torch_prime_sr import _checks, _wavefunction
from torch_prime_sr._chemistry.molecule import Molecule
from torch_prime_sr._precision import full_precision
from torch_prime_sr.hamiltonians import ElectronicHamiltonian
from torch_prime_sr.models import FermiNet
from torch_prime_sr.samplers import ElectronSampler

PYSCF_HINT = "Hartree-Fock pretraining needs PySCF: install it with 'pip install pyscf', or the extra 'chem'."


class _HartreeFock(nn.Module):
    """The unrestricted Hartree-Fock determinant, as a wavefunction that can be sampled."""

    def __init__(self, molecule: Molecule, basis: str) -> None:
        super().__init__()
        from pyscf import gto, scf

        atoms = list(zip(molecule.symbols, molecule.positions.tolist(), strict=True))
        spin = molecule.multiplicity - 1
        self._mole = gto.M(atom=atoms, unit="Bohr", charge=molecule.charge, spin=spin, basis=basis, verbose=0)
        solver: Any = scf.UHF(self._mole)
        solver.chkfile = None
        solver.kernel()
        if molecule.n_down and molecule.n_electrons > 1:
            # A stretched bond has a lower solution with the spins apart, which the symmetric guess cannot reach.
            orbitals, _, stable, _ = solver.stability(return_status=True)
            if not stable:
                solver.kernel(solver.make_rdm1(orbitals, solver.mo_occ))
        if not solver.converged:
            warnings.warn("Hartree-Fock did not converge, so pretraining starts from rough orbitals.", stacklevel=3)
        self._occupied = [each[:, filled > 0] for each, filled in zip(solver.mo_coeff, solver.mo_occ, strict=True)]

    def matrices(self, electrons: Tensor) -> Tensor:
        """Return the block-diagonal Slater matrices, `(n, electron, orbital)`."""
        values = self._mole.eval_gto("GTOval_sph", electrons.reshape(-1, 3).numpy()).reshape(*electrons.shape[:2], -1)
        matrices = electrons.new_zeros(len(electrons), electrons.shape[1], electrons.shape[1])
        n_up = self._occupied[0].shape[1]
        for spin, orbitals in zip((slice(0, n_up), slice(n_up, None)), self._occupied, strict=True):
            matrices[:, spin, spin] = torch.from_numpy(values[:, spin]) @ torch.from_numpy(orbitals)
        return matrices

    def forward(self, electrons: Tensor) -> Tensor:
        log_psi: Tensor = torch.linalg.slogdet(self.matrices(electrons)).logabsdet
        return log_psi


def _scatter(electrons: Tensor, generator: torch.Generator) -> Tensor:
    """Move about a quarter of the electrons by a Bohr or two.

    Hartree-Fock hardly ever empties a core orbital. A network fitted on its samples alone keeps spurious weight there,
    which training seldom sees, and which shows later as rare walkers with energies many Hartree too high.
    """
    moved = torch.rand(*electrons.shape[:2], 1, generator=generator, device="cpu") < 0.25
    return electrons + moved * torch.randn(electrons.shape, generator=generator, dtype=electrons.dtype, device="cpu")


def pretrain(
    model: FermiNet,
    steps: int = 1000,
    *,
    n_walkers: int = 256,
    lr: float = 0.01,
    basis: str = "def2-svp",
    seed: int = 0,
) -> float:
    """Fit every determinant's orbitals to unrestricted Hartree-Fock, and return the last mean squared error.

    Args:
        model: Its parameters are changed in place.
        steps: Steps of Adam.
        n_walkers: Samples in each step, drawn from the Hartree-Fock wavefunction and partly scattered.
        lr: Adam's first learning rate, which falls to zero along a cosine.
        basis: A basis set that PySCF knows.
        seed: Seeds the samples.

    Raises:
        ImportError: PySCF is not installed.
    """
    if not isinstance(model, FermiNet):
        raise TypeError(f"Only a FermiNet can be pretrained, got {type(model).__name__}.")
    steps = _checks.integer("steps", steps)
    try:
        from pyscf import lib
    except ImportError as error:
        raise ImportError(PYSCF_HINT) from error

    dtype, device = _wavefunction.placement(model)
    sampler = ElectronSampler(ElectronicHamiltonian(model.molecule), n_walkers, n_proposals=2, burn_in=300, seed=seed)
    generator = torch.Generator("cpu").manual_seed(seed)
    optimizer = torch.optim.Adam(model.parameters(), _checks.positive("lr", lr))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    # One thread keeps PySCF's sums repeatable, and its pool from competing with torch's.
    with lib.with_omp_threads(1), full_precision(device):
        target = _HartreeFock(model.molecule, basis)
        for _ in range(steps):
            electrons = _scatter(sampler.sample(target), generator)
            wanted = target.matrices(electrons).to(dtype).to(device)
            with torch.enable_grad():
                loss = (model.orbital_matrices(electrons.to(dtype).to(device)) - wanted[:, None]).square().mean()
                loss.backward()
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
    return float(loss.detach())
