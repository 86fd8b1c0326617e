import pickle
from functools import cache, partial

import numpy as np
import pytest
import torch
from pyscf import gto, scf
from scipy.integrate import lebedev_rule
from scipy.special import eval_legendre
from torch import nn

from tests.helpers import Custom, Opaque, random_electrons, small_ferminet
from torch_prime_sr import Molecule, estimate_energy
from torch_prime_sr._molecules.electron_start import home_atoms
from torch_prime_sr.hamiltonians import ElectronicHamiltonian
from torch_prime_sr.hamiltonians._pseudopotential import core_energies, forward_ratios
from torch_prime_sr.samplers import ElectronSampler


class Gaussians(nn.Module):
    """PySCF's determinant in a basis of s and p functions, written again in torch."""

    def __init__(self, solver):
        super().__init__()
        mole, self.n_up = solver.mol, solver.mol.nelec[0]
        self.shells = [
            (torch.tensor(mole.bas_coord(each)), mole.bas_angular(each), float(mole.bas_exp(each)[0]))
            for each in range(mole.nbas)
        ]
        point = torch.tensor([[[0.1, 0.2, 0.3]]], dtype=torch.float64)
        norms = torch.tensor(mole.eval_gto("GTOval", point[0].numpy())) / self.basis(point)[0]
        self.orbitals = [
            norms.T * torch.tensor(c[:, n > 0]) for c, n in zip(solver.mo_coeff, solver.mo_occ, strict=True)
        ]

    def basis(self, x):
        radial = [(-a * (x - centre).square().sum(-1, keepdim=True)).exp() for centre, _, a in self.shells]
        return torch.cat(
            [each * (x - shell[0]) if shell[1] else each for each, shell in zip(radial, self.shells, strict=True)], -1
        )

    def signed(self, x):
        spins = self.basis(x).tensor_split([self.n_up], 1)
        up, down = ((each @ orbitals).slogdet() for each, orbitals in zip(spins, self.orbitals, strict=True))
        return up[0] * down[0], up[1] + down[1]

    def forward(self, x):
        return self.signed(x)[1]


@cache
def solved(atoms, spin):
    basis = [[momentum, [exponent, 1]] for momentum in (0, 1) for exponent in (0.1, 0.35)]
    solver = scf.UHF(gto.M(atom=atoms, unit="bohr", basis={"default": basis}, ecp="ccecp", spin=spin, verbose=0))
    return solver.run(chkfile=None)


@pytest.mark.slow
def test_a_hartree_fock_determinant_has_pyscfs_energy():
    solver = solved("Al 0 0 0; H 0.5 1 2.8", 0)
    hamiltonian = ElectronicHamiltonian(Molecule.from_pyscf(solver.mol))
    sampler = ElectronSampler(hamiltonian, 1000, burn_in=100, n_proposals=5, seed=0)
    estimate = estimate_energy(Gaussians(solver), hamiltonian, sampler, 30)
    assert abs(estimate.mean - solver.e_tot) < 3 * estimate.error < 0.03


def test_the_mean_over_rotations_is_the_integral_which_one_grid_misses():
    molecule = Molecule.named("Al", charge=2, ecp="ccecp")
    (core,), centre = molecule.pseudopotentials, torch.tensor([0.3, -0.9, 0.6], dtype=torch.float64)

    def signed(x):
        values = (4 * (x[:, 0] @ centre)).sin() + 0.3
        return values.sign(), values.abs().log()

    for r in (1.0, 2.6):  # At the second the potential is weak, and only some electrons are looked at.
        start = r * torch.tensor([0.6, 0.0, 0.8], dtype=torch.float64)
        x = start + 1e-3 * torch.randn(20_000, 1, 3, dtype=torch.float64)
        values = core_energies(
            molecule, partial(forward_ratios, signed), x, torch.zeros(len(x), 1, 3, dtype=torch.float64)
        )
        points, weights = lebedev_rule(41)
        ratios = (np.sin(4 * r * centre.numpy() @ points) + 0.3) / (np.sin(4 * float(start @ centre)) + 0.3)
        local, *channels = (
            sum(c * r**n * np.exp(-a * r * r) for n, a, c in each) for each in (core.local, *core.channels)
        )
        exact = local + sum(
            strength
            * (2 * each + 1)
            * weights
            @ (eval_legendre(each, start.numpy() / r @ points) * ratios)
            / (4 * np.pi)
            for each, strength in enumerate(channels)
        )
        assert abs(values.mean() - exact) < 4 * values.std() / len(x) ** 0.5
        assert values.std() > 0.1 * abs(exact)


def test_a_batch_has_one_energy_and_a_model_without_a_sign_is_refused():
    molecule = Molecule.named("C", ecp="ccecp")
    model, x, hamiltonian = small_ferminet(molecule), random_electrons(8, molecule), ElectronicHamiltonian(molecule)
    energies = hamiltonian.local_energy(model, x)
    torch.testing.assert_close(hamiltonian.local_energy(model, x[3:]), energies[3:])
    as_complex = Custom(lambda m, x: m.inner(x) + 1j * torch.pi * (m.inner.signed(x)[0] < 0).double(), inner=model)
    torch.testing.assert_close(hamiltonian.local_energy(as_complex, x), energies + 0j)
    with pytest.raises(ValueError, match="signed"):
        hamiltonian.local_energy(Opaque(model), x)


def test_there_is_no_cusp_at_a_pseudopotential():
    molecule = Molecule.named("Be", ecp="ccecp")
    x = random_electrons(1, molecule).repeat(2, 1, 1)
    x[:, 0] *= torch.tensor([[1e-4], [1e-6]])
    near, nearer = ElectronicHamiltonian(molecule).local_energy(small_ferminet(molecule), x)
    assert near == pytest.approx(nearer, abs=0.5)


def test_pseudopotential_change_the_charges_the_electrons_the_start_and_the_reference():
    def reference(molecule):
        found = ElectronicHamiltonian(molecule).reference_energy()
        return found and found.energy

    silicon = Molecule.named("Si", ecp="ccECP")
    assert (silicon.charges.tolist(), silicon.n_up, silicon.n_down, reference(silicon)) == ([4], 3, 1, -3.76207)
    assert pickle.loads(pickle.dumps(silicon)) == silicon != Molecule.named("Si", ecp="bfd")
    assert Molecule.from_pyscf(gto.M(atom="Si", ecp={"Si": "ccecp"}, spin=2, verbose=0)) == silicon
    assert reference(Molecule.from_pyscf(gto.M(atom="C", ecp={"C": "ccecp"}, spin=2, verbose=0))) == -5.4175
    for name, ecp in [("C", "bfd"), ("Li", "ccecp"), ("H", "ccecp"), ("H2", "ccecp"), ("LiH", {"Li": "ccecp"})]:
        assert reference(Molecule.named(name, ecp=ecp)) is None
    water = Molecule.named("H2O", charge=1, ecp={"o": "ccecp"})
    assert (water.charges.tolist(), water.n_electrons, len(home_atoms(water))) == ([6, 1, 1], 7, 7)
    labelled = gto.M(atom="C1 0 0 0; C2 0 0 1.3", ecp={"C1": "bfd"}, verbose=0)
    assert Molecule.from_pyscf(labelled).charges.tolist() == [4, 6]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("C", {"ecp": "ccepc"}, "no pseudopotential 'ccepc'"),
        ("LiH", {"ecp": "stuttgart"}, "does not cover H.*--ecp Li=stuttgart"),
        ("C", {"ecp": {"Si": "ccecp"}}, "does not have"),
        ("C", {"ecp": True}, "must be a name"),
        ("Li", {"ecp": "ccecp", "charge": 1}, "needs an atom and an electron"),
        ("Be", {"ecp": "ccecp", "multiplicity": 5}, "cannot go together"),
    ],
)
def test_bad_input_names_its_cure(name, options, message):
    with pytest.raises(ValueError, match=message):
        Molecule.named(name, **options)


SODIUM = "Na nelec 10\nNa ul\n1 4.3 1.0\n3 1.9 4.3\n2 1.5 -2.1\nNa S\n2 5.4 6.2\n2 1.4 9.1\n"
LITHIUM = "li nelec 2\nli ul\n1 15 1.0\n3 15 15\n2 1.8 -1.2\nli S\n2 1.3 6.8\n"


def test_a_table_serves_only_its_own_element(tmp_path):
    (file := tmp_path / "cores.ecp").write_bytes(f"ECP\n{LITHIUM}{SODIUM}END".replace("\n", "\r\n").encode("utf-8-sig"))
    for source in (SODIUM, file, str(file)):
        assert Molecule.named("Na", ecp=source).n_electrons == 1
        with pytest.raises(ValueError, match="no table for Mg"):
            Molecule.named("Mg", ecp=source)
    assert [
        each.n_core for each in Molecule([("Na", (0, 0, 0)), ("Li", (0, 0, 5))], unit="bohr", ecp=file).pseudopotentials
    ] == [10, 2]


def test_a_potential_without_a_nucleus_is_refused():
    table = gto.basis.parse_ecp("X nelec 0\nX ul\n2 0.5 3.0\n")
    mole = gto.M(atom="He 0 0 0; X 0 0 1.5", basis={"He": "sto-3g"}, ecp={"X": table}, verbose=0)
    with pytest.raises(ValueError, match="Atom 2 .* a potential but no charge"):
        Molecule.from_pyscf(mole)


@pytest.mark.parametrize("name", ["lanl2dz", "sbkjc", "crenbl"])
def test_a_table_that_diverges_is_named(name):
    with pytest.warns(UserWarning, match="Si diverges"):
        ElectronicHamiltonian(Molecule.named("Si", ecp=name))


def test_an_element_beyond_krypton_needs_a_pseudopotential():
    atoms = [("I", (0, 0, 0)), ("H", (0, 0, 1.61))]
    assert Molecule(atoms, unit="angstrom", ecp="ccecp").n_electrons == 8
    assert Molecule([("Te", (0, 0, 0))], unit="bohr", ecp="ccecp").multiplicity == 3
    with pytest.raises(ValueError, match="I is beyond Kr.*--ecp ccecp"):
        Molecule(atoms, unit="angstrom")


def test_a_mean_field_stands_for_its_mole(no_scratch_files):
    assert Molecule.from_pyscf(scf.RHF(gto.M(atom="He 0 0 0", verbose=0))) == Molecule.named("He")
    with pytest.raises(TypeError, match="Mole or a mean field"):
        Molecule.from_pyscf("He")
