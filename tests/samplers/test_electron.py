import pytest
import scipy.stats
import torch

from tests.helpers import Custom
from torch_prime_sr import Lattice, Molecule, estimate_energy
from torch_prime_sr._molecules.electron_start import home_atoms
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, Heisenberg
from torch_prime_sr.models import OrbitalNet
from torch_prime_sr.samplers import ElectronSampler, SpinSampler

HELIUM = ElectronicHamiltonian(Molecule.named("He"))


def hydrogenic(decay):
    return Custom(lambda _, x: -decay * x.norm(dim=-1).sum(1))


@pytest.mark.slow
@pytest.mark.parametrize("decay", [0.5, 10.0])
def test_radii_follow_the_exact_distribution_at_half_acceptance(decay):
    sampler = ElectronSampler(HELIUM, 3000, seed=0)
    radii = sampler.sample(hydrogenic(decay)).norm(dim=-1).flatten()
    quantiles = scipy.stats.gamma(3, scale=0.5 / decay).cdf(radii.numpy())
    assert scipy.stats.chisquare(torch.from_numpy(quantiles).histc(20, 0, 1).numpy()).pvalue > 1e-3
    assert sampler.acceptance == pytest.approx(0.5, abs=0.02)


def test_the_width_is_frozen_during_an_estimate_of_a_textbook_energy():
    sampler, model = ElectronSampler(HELIUM, 1000, burn_in=300, seed=0), hydrogenic(27 / 16)
    sampler.sample(model)
    width = sampler.width
    estimate = estimate_energy(model, HELIUM, sampler, 50)
    assert abs(estimate.mean + (27 / 16) ** 2) < 3.5 * estimate.error < 0.03
    assert sampler.width == width
    sampler.sample(model)
    assert sampler.width != width


@pytest.mark.parametrize(
    ("atoms", "options", "spins", "counts"),
    [
        ({0: "N", 20: "N"}, {}, [3, -3], [7, 7]),
        ({0: "N", 20: "N"}, {"multiplicity": 7}, [3, 3], [7, 7]),
        ({0: "Li", 20: "H"}, {}, [1, -1], [3, 1]),
        ({0: "H", 20: "Li"}, {"charge": 1}, [1, 0], [1, 2]),
        ({0: "He", 20: "F"}, {"charge": -1}, [0, 0], [2, 10]),
        ({0: "H", 20: "O", 40: "H"}, {}, [1, -2, 1], [1, 8, 1]),
        ({0: "C"}, {"multiplicity": 1}, [0], [6]),
        ({0: "He"}, {"multiplicity": 3}, [2], [2]),
    ],
)
def test_electrons_start_on_atoms_with_sensible_spins(atoms, options, spins, counts):
    molecule = Molecule([(symbol, (0, 0, z)) for z, symbol in atoms.items()], unit="bohr", **options)
    homes = torch.tensor(home_atoms(molecule))
    up, down = (part.bincount(minlength=len(atoms)) for part in homes.tensor_split([molecule.n_up]))
    assert (up + down).tolist() == counts
    assert spins in ((up - down).tolist(), (down - up).tolist())
    start = ElectronSampler(ElectronicHamiltonian(molecule), 400, burn_in=0, n_proposals=1).sample(hydrogenic(0))
    torch.testing.assert_close(start.mean(0), molecule.positions[homes], atol=0.3, rtol=0)


def test_distant_molecules_each_start_as_a_singlet():
    homes = home_atoms(Molecule([("H", (0, 0, z)) for z in (0, 1.4, 30, 31.4)], unit="bohr"))
    assert [atom // 2 for atom in homes] == [0, 1, 0, 1]


def test_a_sampler_of_the_wrong_kind_names_the_right_one():
    with pytest.raises(TypeError, match="take SpinSampler"):
        ElectronSampler(Heisenberg(Lattice.chain(4)))
    with pytest.raises(TypeError, match="take ElectronSampler"):
        SpinSampler(HELIUM)


@pytest.mark.slow
def test_electrons_cross_between_distant_atoms_and_exchange_spins_with_detailed_balance():
    molecule = Molecule([("H", (0, 0, 0)), ("Li", (0, 0, 30))], unit="bohr", charge=2)
    shares = torch.tensor([[0.05, 0.15], [0.7, 0.1]], dtype=torch.float64)  # By the atom of each electron.

    def log_psi(_, x):
        distances, atoms = (x[:, :, None] - molecule.positions).norm(dim=-1).min(2)
        return shares[atoms[:, 0], atoms[:, 1]].log() / 2 - distances.sum(1)

    sampler = ElectronSampler(ElectronicHamiltonian(molecule), 4000, burn_in=600, seed=0)
    atoms = (sampler.sample(Custom(log_psi))[..., 2] > 15).long()
    assert scipy.stats.chisquare((2 * atoms[:, 0] + atoms[:, 1]).bincount(), 4000 * shares.flatten()).pvalue > 1e-3


def test_a_proton_far_from_neon_starts_as_hydrogen_only_if_that_is_lower():
    for symbol, on_hydrogen in (("Ne", 0), ("Na", 1)):
        homes = home_atoms(Molecule([(symbol, (0, 0, 0)), ("H", (0, 0, 10))], unit="bohr", charge=1))
        assert homes.count(1) == on_hydrogen


@pytest.mark.usefixtures("no_scratch_files")
def test_a_single_electron_steps_at_half_acceptance_under_a_model_with_sweeps():
    hydrogen = Molecule.named("H")
    model = OrbitalNet(hydrogen, width=2, jastrow=False, backflow=False, dtype=torch.float64)
    sampler = ElectronSampler(ElectronicHamiltonian(hydrogen), 1000, burn_in=120, seed=0)
    assert sampler.sample(model).norm(dim=-1).mean() == pytest.approx(1.5, abs=0.1)
    assert sampler.acceptance == pytest.approx(0.5, abs=0.1)
