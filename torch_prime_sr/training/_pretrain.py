"""Fitting a network's orbitals to those of Hartree-Fock."""

from collections.abc import Iterable
from typing import cast

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._input import checks
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._output.progress import progress_bar
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.modules import uncompiled
from torch_prime_sr.hamiltonians import ElectronicHamiltonian
from torch_prime_sr.models._determinants import DeterminantNetwork, OrbitalLayer
from torch_prime_sr.samplers import ElectronSampler
from torch_prime_sr.samplers._electron_moves import ElectronMoves
from torch_prime_sr.training._hartree_fock import HartreeFock

PYSCF_HINT = "Hartree-Fock pretraining needs PySCF: install it with 'pip install pyscf', or the extra 'chem'."
_LEAST_POPULATION = 1e-3
_SMALLEST_ROW = 1e-3


@torch.no_grad()
def _shape_envelopes(model: DeterminantNetwork, target: HartreeFock) -> None:
    """Give each orbital its size and its atoms. Adam would need thousands of steps to shrink one to a core."""
    decays = target.decays()
    heights = (decays**3 / torch.pi * target.populations().clamp(min=_LEAST_POPULATION)).sqrt()
    for orbitals in cast(Iterable[OrbitalLayer], model.orbitals):
        orbitals.envelope_decay.copy_(decays.repeat(model.n_determinants))
        orbitals.envelope_weight.copy_(heights.repeat(1, model.n_determinants))


def _scatter(electrons: Tensor, molecule: Molecule, generator: torch.Generator) -> Tensor:
    """Move a quarter of the electrons by a Bohr or several, and in a quarter of the samples one to any nucleus.

    Hartree-Fock hardly ever empties a core orbital, or goes far out or to a bare nucleus. A network fitted on its
    samples alone keeps spurious weight there, which shows later as walkers with far too high an energy.
    """
    some, rest = electrons.tensor_split([len(electrons) // 4])
    moves = ElectronMoves(molecule, some, generator)
    electrons = torch.cat([moves.jump(some, *moves.draw("jump", len(some)))[0], rest])
    draws = torch.rand(*electrons.shape[:2], 1, generator=generator, dtype=electrons.dtype, device="cpu")
    lengths = (draws < 0.25) + 3 * (draws < 0.05)
    return electrons + lengths * torch.randn(electrons.shape, generator=generator, dtype=electrons.dtype, device="cpu")


def pretrain(
    model: DeterminantNetwork,
    steps: int = 1000,
    *,
    n_walkers: int = 256,
    lr: float = 0.01,
    basis: str = "def2-svp",
    seed: int = 0,
    level: int = 0,
    progress: bool = False,
) -> float:
    """Fit a network's orbitals, in every determinant, to unrestricted Hartree-Fock. Return the last mean squared error.

    Args:
        model: A `FermiNet` or a `Psiformer`. Its parameters are changed in place.
        steps: The number of Adam steps.
        n_walkers: The samples in each step. They are drawn from Hartree-Fock, and some electrons are then displaced.
        lr: Adam's initial learning rate, which falls to zero along a cosine.
        basis: The basis set of the Hartree-Fock calculation, by its name in PySCF.
        seed: The random seed of the samples.
        level: For an excited state, the number of states below it. That many single excitations are mixed in.
        progress: Whether to show a progress bar.

    Raises:
        ImportError: PySCF is not installed.
    """
    model = cast(DeterminantNetwork, uncompiled(model)) if isinstance(model, nn.Module) else model
    if not isinstance(model, DeterminantNetwork):
        raise TypeError(f"Only a FermiNet or a Psiformer can be pretrained, got {type(model).__name__}.")
    steps, progress = checks.integer("steps", steps), checks.flag("progress", progress)
    try:
        from pyscf import lib
    except ImportError as error:
        raise ImportError(PYSCF_HINT) from error

    dtype, device = wavefunction.placement(model)
    sampler = ElectronSampler(ElectronicHamiltonian(model.molecule), n_walkers, n_proposals=2, burn_in=300, seed=seed)
    generator = torch.Generator("cpu").manual_seed(seed)
    optimizer = torch.optim.Adam(model.parameters(), checks.positive("lr", lr))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    # One thread keeps PySCF's sums repeatable, and its pool from competing with torch's.
    with lib.with_omp_threads(1), full_precision(device):
        target = HartreeFock(model.molecule, basis, checks.integer("level", level, 0))
        _shape_envelopes(model, target)
        for _ in progress_bar(range(steps), "Pretraining" if progress else None, "step"):
            electrons = _scatter(sampler.sample(target), model.molecule, generator)
            wanted = target.matrices(electrons)[:, None].to(dtype).to(device)
            with torch.enable_grad():
                errors = (model.orbital_matrices(electrons.to(dtype).to(device)) - wanted).square()
                # A determinant feels each electron's relative error, and a core electron's values are far the largest.
                loss = (errors / (wanted.square().sum(-1, keepdim=True) + _SMALLEST_ROW)).mean()
                loss.backward()
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
    return float(errors.detach().mean())
