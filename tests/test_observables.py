import math

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer

from tests.helpers import Custom, kronecker_matrix, random_rbm, state_indices
from tests.training.test_vmc import QUIET
from torch_prime_sr import Lattice, Molecule
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, Heisenberg, TransverseFieldIsing
from torch_prime_sr.observables import (
    DipoleMoment,
    Magnetization,
    PauliObservable,
    SpinCorrelation,
    StructureFactor,
    VScore,
    estimate_observables,
)
from torch_prime_sr.samplers import DirectSampler, ElectronSampler, FullSum, SpinSampler
from torch_prime_sr.training import VMC

RING = Lattice.chain(6)
HAMILTONIANS = [Heisenberg(RING), TransverseFieldIsing(RING, field=-1.0), Heisenberg(RING, magnetization=2)]
TERMS = [(0.7, "XZY", (0, 2, 3)), (1.0, "XX", (1, 4)), (0.2, "Y", (5,))]


def observables_and_exact_values(model, hamiltonian):
    """Expectations in the full, unrotated space, where the state is zero outside its sector."""
    states = hamiltonian.basis_states()
    rotated = torch.nn.functional.normalize(model(states).detach().exp(), dim=0).numpy()
    psi = np.zeros(64, dtype=complex)
    psi[state_indices(states)] = rotated * states[:, sorted(hamiltonian.rotated_sites)].prod(1).numpy()

    def mean(terms):
        return (psi.conj() @ kronecker_matrix(6, terms) @ psi).real

    waves = [
        kronecker_matrix(6, [(np.exp(2j * math.pi / 3 * site), axis, (site,)) for site in range(6)]) for axis in "XYZ"
    ]
    image = hamiltonian.to_sparse() @ rotated
    energy = (rotated.conj() @ image).real
    return {
        "sum": (PauliObservable(hamiltonian, TERMS), mean(TERMS)),
        "along x": (Magnetization(hamiltonian, "x"), mean([(1 / 6, "X", (site,)) for site in range(6)])),
        "along z": (Magnetization(hamiltonian), mean([(1 / 6, "Z", (site,)) for site in range(6)])),
        "neighbours": (SpinCorrelation(hamiltonian, 0, 1), mean([(1, 2 * axis, (0, 1)) for axis in "XYZ"])),
        "one site": (SpinCorrelation(hamiltonian, 2, 2, "xz"), 2),
        "structure": (
            StructureFactor(hamiltonian, 2 * math.pi / 3),
            sum(np.linalg.norm(each @ psi) ** 2 for wave in waves for each in (wave, wave.conj().T)) / 12,
        ),
        "v-score": (VScore(hamiltonian), 6 * (np.linalg.norm(image) ** 2 - energy**2) / energy**2),
    }


@pytest.mark.parametrize("hamiltonian", HAMILTONIANS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("make", [FullSum, SpinSampler])
def test_observables_match_exact_ones_under_the_sign_rule(hamiltonian, dtype, make):
    model = random_rbm(6, scale=0.12, dtype=dtype)
    cases = observables_and_exact_values(model, hamiltonian)
    found = estimate_observables(model, {name: case[0] for name, case in cases.items()}, make(hamiltonian), 20)
    for name, (_, exact) in cases.items():
        assert abs(found[name].mean - exact) < 4 * found[name].error + 1e-10 < 0.1 * max(2, abs(exact)), name


def test_the_v_scores_error_bar_is_its_scatter():
    hamiltonian, model = HAMILTONIANS[1], random_rbm(6, scale=0.12)
    sampler = DirectSampler(hamiltonian, 500, seed=0)
    found = [estimate_observables(model, {"v": VScore(hamiltonian)}, sampler, 1)["v"] for _ in range(150)]
    assert np.std([each.mean for each in found]) == pytest.approx(np.mean([each.error for each in found]), rel=0.2)


def test_the_dipole_of_a_displaced_cloud():
    molecule = Molecule([("He", (0, 0, 1.0))], unit="bohr")
    model = Custom(lambda _, x: -(x - x.new_tensor([0, 0.3, 0.5])).square().sum((1, 2)))
    sampler = ElectronSampler(ElectronicHamiltonian(molecule), 500, burn_in=100, seed=0)
    found = estimate_observables(model, {axis: DipoleMoment(molecule, axis) for axis in "xyz"}, sampler, 50)
    for axis, exact in zip("xyz", (0, -0.6, 1), strict=True):
        assert abs(found[axis].mean - exact) < 4 * found[axis].error < 0.05


def test_observables_are_logged_during_training():
    hamiltonian, model = HAMILTONIANS[0], random_rbm(6)
    cases = observables_and_exact_values(model, hamiltonian)
    module = VMC(model, hamiltonian, FullSum(hamiltonian), observables={name: case[0] for name, case in cases.items()})
    trainer = Trainer(max_steps=1, **QUIET)
    trainer.fit(module)
    for name, (_, exact) in cases.items():
        assert trainer.callback_metrics[f"observables/{name}"].item() == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Magnetization(RING), "Hamiltonian first"),
        (lambda: Magnetization(HAMILTONIANS[0], "xy"), "one of the axes"),
        (lambda: StructureFactor(HAMILTONIANS[0], (1, 1)), "2 components"),
        (lambda: SpinCorrelation(HAMILTONIANS[0], 0, 6), "out of range"),
        (lambda: estimate_observables(random_rbm(6), [Magnetization(HAMILTONIANS[0])], None), "dict from names"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
