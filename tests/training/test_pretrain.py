import pytest
import torch
from lightning.pytorch import Trainer
from pyscf import gto, scf

from tests.helpers import small_ferminet
from tests.training.test_vmc import QUIET
from torch_prime_sr import Molecule, estimate_energy
from torch_prime_sr.hamiltonians import ElectronicHamiltonian
from torch_prime_sr.samplers import ElectronSampler
from torch_prime_sr.training import VMC, pretrain
from torch_prime_sr.training._hartree_fock import HartreeFock


@pytest.mark.slow
@pytest.mark.parametrize(("atom", "spin"), [("H 0 0 0", 1), ("H 0 0 0; H 0 0 0.74", 0), ("H 0 0 0; H 0 0 1", 2)])
def test_pretraining_reaches_the_hartree_fock_energy(atom, spin):
    mole = gto.M(atom=atom, spin=spin, basis="def2-svp", verbose=0)
    hamiltonian = ElectronicHamiltonian(Molecule.from_pyscf(mole))
    model = small_ferminet(hamiltonian.molecule, torch.float32, n_layers=2, n_determinants=1)
    state = torch.get_rng_state()
    assert pretrain(model, 600, n_walkers=128, lr=0.03) < 5e-4
    assert torch.equal(state, torch.get_rng_state())
    estimate = estimate_energy(model, hamiltonian, ElectronSampler(hamiltonian, 500, n_proposals=20, burn_in=100), 12)
    assert estimate.mean == pytest.approx(scf.UHF(mole).kernel(), abs=0.04)


@pytest.mark.slow
def test_pretraining_also_fits_states_with_an_empty_core():
    model = small_ferminet(Molecule.named("Li"), torch.float32, width=16, n_determinants=1)
    pretrain(model, 400, n_walkers=128, lr=0.03)
    outside = 2.5 * torch.nn.functional.normalize(torch.randn(200, 3, 3), dim=-1)
    # The 1s orbital is 2.5 at the nucleus, and 0.005 at this distance.
    assert model.orbital_matrices(outside)[:, 0, :2, 0].abs().mean() < 0.02


def test_molecules_are_clipped_by_the_mean_absolute_deviation():
    hamiltonian, trainer = ElectronicHamiltonian(Molecule.named("H")), Trainer(max_steps=1, **QUIET)
    trainer.fit(VMC(small_ferminet(hamiltonian.molecule), hamiltonian, ElectronSampler(hamiltonian, 8, burn_in=0)))
    assert trainer.optimizers[0].param_groups[0]["clip_scale"] == "mad"


@pytest.mark.slow
def test_pretraining_leaves_the_charge_on_the_right_fragment():
    molecule = Molecule([("He", (0, 0, 0)), ("H", (0, 0, 10))], unit="bohr", charge=1)
    model = small_ferminet(molecule, torch.float32, n_layers=2, n_determinants=1)
    pretrain(model, 200, n_walkers=64)
    electrons = ElectronSampler(ElectronicHamiltonian(molecule), 200, burn_in=200, seed=0).sample(model)
    assert (electrons[..., 2] > 5).float().mean() < 0.02


def test_a_basis_without_empty_orbitals_serves():
    assert pretrain(small_ferminet(Molecule.named("He")), 2, n_walkers=8, basis="sto-3g") < 1


def test_the_start_for_heliums_second_excited_state_is_round_and_wide():
    x = torch.randn(50, 2, 3, dtype=torch.float64)
    excited, ground = (HartreeFock(Molecule.named("He"), "def2-svp", level) for level in (2, 0))
    # The 2P levels lie just above, and would not be the same under inversion of one electron.
    torch.testing.assert_close(excited(x * torch.tensor([[1], [-1]])), excited(x))
    assert excited.decays().min() == pytest.approx((2 * 0.146) ** 0.5, rel=0.05)
    assert ground.decays().min() > 1.3
