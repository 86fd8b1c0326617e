"""Models that cannot reach the ground state are named, and the others are left in peace."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.cli.test_run import TINY, result
from tests.helpers import Custom, Opaque, flat, random_electrons, random_rbm, small_ferminet
from torch_prime_sr import Lattice, Molecule, estimate_energy
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, Heisenberg, TransverseFieldIsing
from torch_prime_sr.models import SymmetricRBM, Symmetrized
from torch_prime_sr.samplers import ElectronSampler, SpinSampler

chain = Lattice.chain
TRIPLET = ElectronicHamiltonian(Molecule.named("He", multiplicity=3))


def convolution(_):
    layer = nn.Conv1d(1, 2, 3, padding=1, padding_mode="circular")
    return Custom(lambda m, x: torch.complex(*m.layer(x[:, None]).tanh().sum(2).T), layer=layer)


SYMMETRIC = [
    lambda lattice: SymmetricRBM(lattice, 1, torch.complex128),
    lambda lattice: Symmetrized(random_rbm(lattice.n_sites, 1, dtype=torch.complex128), lattice),
    convolution,
]


def look(hamiltonian, make):
    model = make(hamiltonian.lattice)
    return hamiltonian.local_energy(model, SpinSampler(hamiltonian, 8, burn_in=0).sample(model))


@pytest.mark.parametrize("hamiltonian", [Heisenberg(chain(7)), Heisenberg(chain(6), sign_rule=False)])
def test_a_sector_without_the_ground_state_is_named_with_its_lowest_level(hamiltonian):
    states, matrix = hamiltonian.basis_states(), hamiltonian.to_sparse().toarray()
    shift = (states.roll(1, 1)[:, None] == states).all(2).double().numpy()
    lowest = np.linalg.eigvalsh(matrix + 100 * (2 * np.eye(len(states)) - shift - shift.T))[0]
    for make in (SYMMETRIC[0], convolution):
        with pytest.warns(UserWarning, match=f"zero momentum.*lowest energy is {lowest:.6g}.*RBM"):
            look(hamiltonian, make)


@pytest.mark.parametrize("make", SYMMETRIC)
def test_a_frustrated_lattice_that_is_too_large_to_check_gets_the_doubt(make):
    with pytest.warns(UserWarning, match="No theorem"):
        look(Heisenberg(chain(25)), make)


@pytest.mark.parametrize("make", SYMMETRIC)
@pytest.mark.parametrize(
    "hamiltonian",
    [
        Heisenberg(chain(30)),
        Heisenberg(chain(32), sign_rule=False),
        TransverseFieldIsing(chain(25), -1, -1),
        Heisenberg(chain(8), j2=0.3),
    ],
)
def test_no_warning_where_a_theorem_or_diagonalisation_says_all_is_well(hamiltonian, make):
    assert look(hamiltonian, make).isfinite().all()


@pytest.mark.filterwarnings("default")
def test_a_run_says_so_before_it_starts_and_in_its_result(cli):
    _, output, errors = cli(f"run heisenberg --lattice chain:7 --model symmetric-rbm --complex --out run {TINY}")
    assert "one sector" in errors.splitlines()[0]
    assert result("run")["caveat"] in output


def radii(x):
    return x.norm(dim=-1)


@pytest.mark.parametrize(
    "log_psi",
    [
        lambda x: -radii(x).sum(1),
        lambda x: -2 * radii(x)[:, 0] - radii(x)[:, 1] / 2,
        lambda x: radii(x[:, 0] - x[:, 1]).log() - radii(x).sum(1),
        lambda x: 2 * (x[:, 0, 2] - x[:, 1, 2]).abs().log() - radii(x).sum(1),
    ],
    ids=["symmetric", "a product of orbitals", "a node without a sign", "a square"],
)
def test_a_model_that_is_not_antisymmetric_is_named_once_in_a_loop_and_again_in_an_estimate(log_psi):
    model, x = Custom(lambda _, x: log_psi(x)), random_electrons(8, TRIPLET.molecule)
    with pytest.warns(UserWarning, match="not antisymmetric"):
        TRIPLET.local_energy(model, x)
    TRIPLET.local_energy(model, x)
    with pytest.warns(UserWarning, match="not antisymmetric"):
        estimate_energy(model, TRIPLET, ElectronSampler(TRIPLET, 8, burn_in=0), 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["Li", "C"])
def test_the_check_passes_determinants_and_changes_nothing(name, dtype):
    molecule = Molecule.named(name)
    model, x = Opaque(small_ferminet(molecule, dtype)), random_electrons(5, molecule, dtype)
    before, state = flat(model), torch.get_rng_state()
    ElectronicHamiltonian(molecule).local_energy(model, x)
    assert torch.equal(flat(model), before)
    assert torch.equal(torch.get_rng_state(), state)
